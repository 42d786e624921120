"""The BCJR algorithm on a trellis that ends in the state where it starts, whichever that is."""

import torch
from torch import Tensor

from torchdfe.ops.definitions.bcjr import only_state, paths_by_bit
from torchdfe.ops.definitions.metrics import bit_llr

_LARGEST_PART = 1 << 22


def tail_biting(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    """Like `bcjr`, with an information bit in each of the T steps. It takes S times the work.

    Each word is decoded once for each state that it may start and end in, and the paths add up.
    """
    states, parts = branch_bits.shape[0] // 2, []
    for words in llr.split(words_in_a_part(llr, states * states)):
        origins = torch.arange(states, device=llr.device).repeat_interleave(len(words))
        copies, ends = words.repeat(states, 1, 1), only_state(origins, states, llr)
        llrs = []
        for paths in paths_by_bit(copies, branch_bits, ends, max_log, keep_scale=True):
            sums = paths.amax(1) if max_log else paths.logsumexp(1)
            llrs.append(bit_llr(sums.unflatten(2, (states, len(words))).movedim(2, 1), max_log).T)
        parts.append(torch.stack(llrs, dim=-1))
    joined = torch.cat(parts)
    return joined[..., -1].contiguous(), joined[..., :-1].contiguous()


def words_in_a_part(llr: Tensor, floats_a_step: int) -> int:
    """How many words to take at a time, so that the copies of a batch need not all fit."""
    return max(_LARGEST_PART // (llr.shape[1] * floats_a_step), 1)


def outputs(llr: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return llr.new_empty(llr.shape[:2]), llr.new_empty(llr.shape)
