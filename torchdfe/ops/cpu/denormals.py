"""Lets a kernel count denormal numbers as zero.

The odds and gradients of confident LLRs pass through that range on their way to zero, and x86
processors are slow there. The setting belongs to the thread, so a kernel must restore it, and
must allocate nothing in between: that could fail.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_FLUSH_RESULTS_AND_INPUTS = 0x8040


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    """Load (`ld`) or store (`st`) MXCSR. Other processors have no such register, and no need."""
    place = cgutils.alloca_once_value(builder, value)
    if builder.module.triple.startswith("x86_64"):
        kind = ir.FunctionType(ir.VoidType(), [place.type])
        name = f"llvm.x86.sse.{instruction}mxcsr"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [place])
    return builder.load(place)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Return the setting to restore."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        before = _control_register(builder, "st", cgutils.int32_t(0))
        _control_register(
            builder, "ld", builder.or_(before, before.type(_FLUSH_RESULTS_AND_INPUTS))
        )
        return before

    return types.int32(), generate


@intrinsic
def restore(_: Any, setting: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _control_register(builder, "ld", values[0])
        return context.get_dummy_value()

    return types.none(types.int32), generate
