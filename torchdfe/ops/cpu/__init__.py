"""Numba kernels. A value in a kernel is `Lanes`: one number for each of 16 blocks.

So a kernel reads as scalar code for one block, and is SIMD code by construction.
"""
