"""What a key signs with, and how gates learn of revocations: proofs, tokens and notices."""
