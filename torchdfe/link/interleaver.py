"""The seeded random interleaver, and the bits of scramblers and pilots."""

import numpy as np
import torch
from torch import Tensor


def random_permutation(size: int, seed: int) -> Tensor:
    """Return the Fisher-Yates shuffle of 0 … size-1 that a seed's low 32 bits stand for.

    Stored recordings depend on it, so it must never change. NumPy has frozen the stream of
    `RandomState`, a Mersenne Twister; PyTorch promises nothing of `randperm`.

    >>> random_permutation(8, 0).tolist()
    [4, 0, 7, 3, 2, 5, 1, 6]
    """
    words, places = _words(size, seed), np.arange(size)
    order = places.tolist()
    for here, there in enumerate((places + words % (size - places)).tolist()):
        order[here], order[there] = order[there], order[here]
    return torch.tensor(order)


def random_bits_of(size: int, seed: int) -> Tensor:
    """Return the zeros and ones that a seed stands for, likewise for good."""
    return torch.from_numpy((_words(size, seed) >> 31).astype(np.uint8))


def _words(size: int, seed: int) -> np.ndarray:
    return np.random.RandomState(seed % 2**32).randint(0, 2**32, size, np.uint32)
