"""Solves Hermitian positive definite band systems by an LDLᴴ factorisation.

Entry (i, i-d) of the matrix, for d < width, is band[i·width + d].
"""

from typing import Any

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.lanes import conj, dot, real


@subroutine
def factor(band: Any, inverse: Any, row: Any, size: int, width: int) -> None:
    """Replace the band by L, and put 1/D in `inverse`. `row` is scratch for one row of LD."""
    for i in range(size):
        reach = min(i, width - 1)
        pivot = real(band[i * width])
        for d in range(reach, 0, -1):
            entry = band[i * width + d]
            for e in range(reach, d, -1):
                entry -= row[e] * conj(band[(i - d) * width + e - d])
            row[d] = entry
            scaled = entry * inverse[i - d]
            band[i * width + d] = scaled
            pivot -= dot(scaled, entry)
        inverse[i] = 1.0 / pivot


@inline
def eliminate(vector: Any, band: Any, start: int, size: int, width: int) -> None:
    """Multiply `vector`, which is zero before `start`, in place by L⁻¹."""
    for i in range(start, size):
        entry = vector[i]
        for d in range(min(i - start, width - 1), 0, -1):
            entry -= band[i * width + d] * vector[i - d]
        vector[i] = entry


@subroutine
def solve(vector: Any, band: Any, inverse: Any, size: int, width: int) -> None:
    """Multiply `vector` in place by the inverse of the factored matrix."""
    eliminate(vector, band, 0, size, width)
    for i in range(size - 1, -1, -1):
        entry = vector[i] * inverse[i]
        for d in range(min(size - 1 - i, width - 1), 0, -1):
            entry -= conj(band[(i + d) * width + d]) * vector[i + d]
        vector[i] = entry
