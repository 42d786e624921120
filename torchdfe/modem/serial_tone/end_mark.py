"""Finds the end of a message among decoded bits."""

import numpy as np

MARK_BITS = 32
_WRONG = 3  # bits of the mark and the 32 zeros after it that may be wrong
_STRAY = 0.15  # the share of ones that the rest of the block may have


def find_mark(bits: np.ndarray, mark: np.ndarray, block_bits: int) -> int | None:
    """Return where the mark starts, in bits that end with a whole block.

    Zeros must follow it up to the end of its block. Alone, 32 bits would turn up by chance in one
    of 25 five-hour messages, and in every file that quotes them.
    """
    if len(bits) < MARK_BITS:
        return None
    agreement = np.correlate(1 - 2 * bits.astype(np.float32), 1 - 2 * mark.astype(np.float32))
    for start in np.flatnonzero(agreement >= MARK_BITS - 2 * _WRONG).tolist():
        after = start + MARK_BITS
        zeros = bits[after : after + (len(bits) - after) % block_bits]
        wrong = (MARK_BITS - agreement[start]) / 2 + zeros[:MARK_BITS].sum()
        allowed = _WRONG * min(len(zeros), MARK_BITS) // MARK_BITS
        if wrong <= allowed and zeros[MARK_BITS:].sum() <= _STRAY * len(zeros):
            return start
    return None
