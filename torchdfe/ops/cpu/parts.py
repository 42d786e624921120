"""Compiles the parts of kernels no further than LLVM's input.

Numba would optimize each part alone, and make machine code that nobody calls. That takes time, and
harms: not knowing a loop's length there, LLVM unrolls it for long runs and marks it as done. It
then stays a loop where the length turns out to be 2.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    """Code that exists only to be linked into kernels."""

    def add_ir_module(self, module: Any) -> None:
        # Before it is optimized, any part looks small enough to inline.
        for function in module.functions:
            is_ours = "torchdfe" in function.name and not function.is_declaration
            if is_ours and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)


class PartCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *others: Any) -> None:
        super().__init__(typing, target, _Library(target.codegen(), "part"), *others)
