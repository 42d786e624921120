"""Kernels that spread a block over a warp's lanes, for the sizes that do not fit one thread.

A program takes ROWS blocks, on contiguous memory. A tile is [ROWS, alternatives]: trellis branches,
survivors or taps. Each sum over a tile is a chain of shuffles, which makes these the slower kind.
"""
