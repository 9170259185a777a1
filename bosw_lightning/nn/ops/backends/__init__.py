"""The code that computes slice costs: plain torch, and compiled kernels."""
