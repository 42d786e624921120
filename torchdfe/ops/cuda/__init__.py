"""Triton kernels. A thread takes one block, and every loop over time is inside it: see `threads`.

Sizes that do not fit a thread's registers go to the kernels in `lanes`. Complex tensors arrive as
pairs of reals. A name that ends in `_bar` is the gradient with respect to that value.
A constant stands to the right of a tensor, since the interpreter cannot take `constexpr * tensor`.
"""
