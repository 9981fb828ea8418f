"""The paper's revocable IBE, and the KEM on top of it. No I/O, no clock, no names."""
