"""The kernels of `feedback` also run `definitions.stretched_feedback`."""

from torchdfe.ops.cpu.feedback import backward, forward

__all__ = ["backward", "forward"]
