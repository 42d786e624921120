"""Parts of kernels whose loops unroll in the kernel that calls them.

Numba optimizes a part alone before it inlines it. Not knowing the loops' lengths there, LLVM
unrolls them for long runs and marks them as done. They then stay loops where the length turns out
to be 2, and keep what they index out of the registers. It does not do so to a function that is
to be kept small, and that attribute does not pass to the caller.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "torchdfe_small_lowering"
    lowering_class = _Lower


class _Compiler(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if kind is NativeLowering else kind, name) for kind, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def unrolled(function: Callable[..., Any]) -> Any:
    """Like `compiler.inline`, for a part whose loops have lengths that the kernel knows."""
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    return numba.njit(forceinline=True, _nrt=False, pipeline_class=_Compiler, **options)(function)
