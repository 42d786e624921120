"""Back-substitution through parity checks."""

from collections.abc import Sequence

from torch import Tensor

from torchdfe.ops.definitions.ldpc import by_layer


def ldpc_encode(words: Tensor, edges: Tensor, layers: Sequence[int]) -> Tensor:
    """Set each check's first bit to the sum of its others, in `words` (uint8, [bits, B]).

    The checks are laid out as for `ldpc`. Those of one layer may share the bits that they read.
    """
    words = words.clone()
    for bits in by_layer(edges, layers):
        words[bits[:, 0]] = words[bits[:, 1:]].sum(1, dtype=words.dtype) & 1
    return words


def outputs(words: Tensor, *_: object) -> Tensor:
    return words.new_empty(words.shape)
