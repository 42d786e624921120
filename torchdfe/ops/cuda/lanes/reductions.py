"""Finds the reductions that Triton 3.7 compiles wrongly.

It reduces within a warp as if the bits of a lane's number that run along the axis were
neighbours. After a reshape they need not be, and the result then mixes rows.
"""

import json
import re

_REDUCTION = re.compile(
    r'"tt\.reduce"\(.*?axis = (\d+).*?\}\) : \(tensor<\w+, '
    r"((?:#ttg\.slice<\{dim = \d+, parent = )*)(#\w+)",
    re.DOTALL,
)


def mixes_lanes(ttgir: str) -> bool:
    """Whether a kernel, in Triton's GPU dialect, has such a reduction."""
    # Only linear layouts can be like that. Each lists where a lane's bits lead in the tile.
    lanes = dict(re.findall(r"(#\w+) = #ttg\.linear<.*?lane = (\[\[.*?\]\])", ttgir))
    for text, slices, layout in _REDUCTION.findall(ttgir):
        axis = int(text)
        for removed in map(int, re.findall(r"\d+", slices)):
            axis += axis >= removed
        bits = [bit for bit, step in enumerate(json.loads(lanes.get(layout, "[]"))) if step[axis]]
        if bits and bits[-1] - bits[0] >= len(bits):
            return True
    return False
