"""The kernel for `definitions.ldpc_encode`. A row of bytes holds one bit of every word."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.compiler import kernel


@kernel
def _forward(words: Any, edges: Any, layers: Any) -> None:
    at = 0
    for layer in range(0, len(layers), 2):
        for _ in range(layers[layer]):
            total = words[edges[at]]
            total[:] = 0
            for edge in range(at + 1, at + layers[layer + 1]):
                term = words[edges[edge]]
                for word in range(len(total)):
                    total[word] ^= term[word]
            at += layers[layer + 1]


def forward(words: Tensor, edges: Tensor, layers: Sequence[int]) -> Tensor:
    out = words.clone()
    _forward(out.numpy(), edges.numpy(), np.array(layers, np.int64))
    return out
