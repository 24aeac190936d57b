"""Compiled loops, hashing, and the memory that they fill."""
