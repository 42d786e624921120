"""Triton kernels. A program takes ROWS blocks or symbols, and every loop over time is inside it.

A tile is [ROWS, alternatives]: constellation points or trellis branches. Complex tensors arrive
as pairs of reals. A name that ends in `_bar` is the gradient with respect to that value.
A constant stands to the right of a tensor, since the interpreter cannot take `constexpr * tensor`.
"""
