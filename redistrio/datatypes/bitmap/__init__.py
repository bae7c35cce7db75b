"""Strings seen as arrays of bits. Bit 0 is the highest bit of the first byte."""
