"""A demand becomes signals, then byte ranges; XOR encoding and decoding."""
