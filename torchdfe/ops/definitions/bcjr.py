"""The BCJR algorithm on the trellis of a shift register that starts and ends at zero.

Branch r of the 2S is the register with its newest bit on top: it leaves state r % S and
enters state r // 2.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.definitions.metrics import (
    IMPOSSIBLE,
    bit_llr,
    bit_metrics,
    label_metrics,
    split_by_bit,
)


def bcjr(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    """Return the information bits' posterior LLRs [B, T - log2 S] and extrinsic LLRs [B, T, n].

    `llr` [B, T, n] observes n bits a step. `branch_bits` (int64, [2S, n+1]) gives those bits on
    each branch, then the information bit. Each of its columns is half zeros and half ones.
    """
    blocks, steps, width = llr.shape
    states, observed = branch_bits.shape[0] // 2, branch_bits[:, :width]
    metrics = bit_metrics(llr.permute(2, 1, 0))
    branches = label_metrics(metrics, observed).unbind(1)
    combine = torch.maximum if max_log else torch.logaddexp

    zero_state = pad(llr.new_zeros(1, blocks), (0, 0, 0, states - 1), value=IMPOSSIBLE)
    alphas, betas = [zero_state], [zero_state]
    for early, late in zip(branches[:-1], branches[:0:-1], strict=True):
        entering = (early.view(2, states, blocks) + alphas[-1]).view(states, 2, blocks)
        alphas.append(_normalized(combine(*entering.unbind(1))))
        leaving = (late.view(states, 2, blocks) + betas[-1][:, None]).view(2, states, blocks)
        betas.append(_normalized(combine(*leaving.unbind(0))))
    alpha, beta = torch.stack(alphas, 1), torch.stack(betas[::-1], 1)

    llrs = []
    for j in range(width + 1):
        order = split_by_bit(branch_bits[:, j])
        paths = alpha.index_select(0, order % states) + beta.index_select(0, order // 2)
        paths = paths + label_metrics(metrics, observed[order], without=j)
        llrs.append(bit_llr(paths.unflatten(0, (2, states)), max_log).T)
    return llrs[-1][:, : steps - memory(branch_bits)].contiguous(), torch.stack(llrs[:-1], dim=-1)


def _normalized(metrics: Tensor) -> Tensor:
    return metrics - metrics.detach().amax(0)


def memory(branch_bits: Tensor) -> int:
    """log2 S: the length of the register, and of the tail."""
    return int(branch_bits.shape[0]).bit_length() - 2


def outputs(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    info = llr.new_empty(llr.shape[0], llr.shape[1] - memory(branch_bits))
    return info, llr.new_empty(llr.shape)
