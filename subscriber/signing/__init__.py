"""Signing by name: which key and period a proof is made with, and the proofs themselves."""
