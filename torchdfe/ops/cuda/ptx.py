"""A thread's loads and stores, written in PTX.

Triton cannot index shared memory. It also searches the whole kernel for each `tl.load` and
`tl.store`, which takes minutes in an unrolled one. Off NVIDIA's GPUs these are the plain ones.
A value that several lanes hold needs `tl.store`, which lets only one of them write.
"""

import triton
import triton.language as tl

from torchdfe.ops.cuda.numbers import IS_PTX


@triton.constexpr_function
def _text(is_load: bool, is_global: bool, bits: int) -> tuple[str, str]:
    """Return the instruction, and its operands: a result, the address, the mask and any value."""
    kind, value = (
        f"{'global' if is_global else 'shared'}.b{bits}",
        {16: "h", 32: "r", 64: "l"}[bits],
    )
    access = f"ld.{kind} $0, [$1]" if is_load else f"st.{kind} [$1], $3"
    operands = f"={value},{'l' if is_global else 'r'},r" + ("" if is_load else f",{value}")
    return f"{{ .reg .pred p; setp.ne.s32 p, $2, 0; mov.b{bits} $0, 0; @p {access}; }}", operands


@triton.constexpr_function
def _declaration(size: int) -> str:
    return f"{{ .shared .align 4 .b8 cells[{4 * size}]; mov.u32 $0, cells; }}"


@triton.jit
def shared_array(thread, SIZE: tl.constexpr):
    """Return the address of SIZE floats, which `load` and `store` take in place of a pointer."""
    return tl.inline_asm_elementwise(_declaration(SIZE), "=r,r", [thread], tl.int32, False, 1)


@triton.jit
def _access(array, index, mask, values):
    GLOBAL: tl.constexpr = array.dtype.is_ptr()
    KIND: tl.constexpr = array.dtype.element_ty if GLOBAL else tl.float32
    WORD: tl.constexpr = tl.core.get_int_dtype(KIND.primitive_bitwidth, True)
    TEXT: tl.constexpr = _text(len(values) == 0, GLOBAL, KIND.primitive_bitwidth)
    operands = [array + (index if GLOBAL else 4 * index), tl.where(mask, 1, 0).to(tl.int32)]
    operands = operands + [x.to(KIND).to(WORD, bitcast=True) for x in values]
    found = tl.inline_asm_elementwise(
        TEXT[0], TEXT[1], operands, tl.full([], 0, WORD).dtype, False, 1
    )
    return found.to(KIND, bitcast=True)


@triton.jit
def load(array, index, mask=True):
    return _access(array, index, mask, []) if IS_PTX else tl.load(array + index, mask, 0)


@triton.jit
def store(array, index, value, mask=True):
    if IS_PTX:
        _access(array, index, mask, [value])
    else:
        tl.store(array + index, value, mask)
