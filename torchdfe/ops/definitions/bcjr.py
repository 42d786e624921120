"""The BCJR algorithm on the trellis of a shift register that starts and ends at zero.

Branch r of the 2S is the register with its newest bit on top: it leaves state r % S and
enters state r // 2.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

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
    zero = only_state(branch_bits.new_zeros(len(llr)), branch_bits.shape[0] // 2, llr)
    *coded, info = (
        bit_llr(paths, max_log).T for paths in paths_by_bit(llr, branch_bits, zero, max_log)
    )
    return info[:, : llr.shape[1] - memory(branch_bits)].contiguous(), torch.stack(coded, dim=-1)


def only_state(state: Tensor, states: int, like: Tensor) -> Tensor:
    """Return the metrics [S, B] of being in `state` [B] for certain."""
    others = torch.arange(states, device=like.device)[:, None] != state
    return others.to(like.dtype) * IMPOSSIBLE


def paths_by_bit(
    llr: Tensor, branch_bits: Tensor, ends: Tensor, max_log: bool, keep_scale: bool = False
) -> Iterator[Tensor]:
    """Yield, for each column of `branch_bits`, the metrics [2, S, T, B] of its zeros and ones.

    Each is that of all paths through one branch, without the bit's own LLR. `ends` [S, B] are the
    states' metrics at both ends. Unless `keep_scale`, each step drops a constant.
    """
    blocks, _, width = llr.shape
    states, observed = branch_bits.shape[0] // 2, branch_bits[:, :width]
    metrics = bit_metrics(llr.permute(2, 1, 0))
    branches = label_metrics(metrics, observed).unbind(1)

    def combine(a: Tensor, b: Tensor) -> Tensor:
        total = torch.maximum(a, b) if max_log else torch.logaddexp(a, b)
        return total if keep_scale else total - total.detach().amax(0)

    alphas, betas = [ends], [ends]
    for early, late in zip(branches[:-1], branches[:0:-1], strict=True):
        entering = (early.view(2, states, blocks) + alphas[-1]).view(states, 2, blocks)
        alphas.append(combine(*entering.unbind(1)))
        leaving = (late.view(states, 2, blocks) + betas[-1][:, None]).view(2, states, blocks)
        betas.append(combine(*leaving.unbind(0)))
    alpha, beta = torch.stack(alphas, 1), torch.stack(betas[::-1], 1)

    for j in range(width + 1):
        order = split_by_bit(branch_bits[:, j])
        paths = alpha.index_select(0, order % states) + beta.index_select(0, order // 2)
        paths = paths + label_metrics(metrics, observed[order], without=j)
        yield paths.unflatten(0, (2, states))


def memory(branch_bits: Tensor) -> int:
    """log2 S: the length of the register, and of the tail."""
    return int(branch_bits.shape[0]).bit_length() - 2


def outputs(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    info = llr.new_empty(llr.shape[0], llr.shape[1] - memory(branch_bits))
    return info, llr.new_empty(*llr.shape)
