"""A demand becomes signals, then byte ranges; XOR encoding and decoding.

`delivery` is the way in. The paper's Algorithm 1 is in `algorithm1`. For the demands that the paper
leaves out, `scheduling` weighs its signals against those of `matching` and `program`.
"""
