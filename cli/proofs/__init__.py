"""The commands that make and check proofs."""
