"""`definitions.tail_biting` on a backend's BCJR, with a row for each word and start state.

    decode(rows, branch_bits, max_log, outs, ends)
    differentiate(rows, branch_bits, max_log, gradients, ends) -> the rows' gradient

`outs` and `gradients` are those of the log weights of the information bits' and the coded bits'
zeros, and then of their ones. `ends` [rows, 2, S] has the states' metrics at both ends.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.definitions.bcjr import only_state
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT, bit_llr
from torchdfe.ops.definitions.tail_biting import outputs, words_in_a_part


def _parts(llr: Tensor, branch_bits: Tensor) -> list[slice]:
    # A CPU's parts should fit its cache, and a GPU's should fill it.
    size = words_in_a_part(llr, len(branch_bits) * branch_bits.shape[1]) * (1 if llr.is_cpu else 8)
    return [slice(first, first + size) for first in range(0, len(llr), size)]


def _by_origin(
    decode: Callable[..., Any], llr: Tensor, branch_bits: Tensor, max_log: bool
) -> tuple[Tensor, Tensor, Any]:
    """Return the rows, their ends, and the log weights [2, S, B, ...] behind both outputs."""
    states = len(branch_bits) // 2
    origins = torch.arange(states * len(llr), device=llr.device) // len(llr)
    rows = llr.contiguous().repeat(states, 1, 1)
    ends = only_state(origins, states, llr).T[:, None].repeat(1, 2, 1)
    info, coded = rows.new_empty(2, *rows.shape[:2]), rows.new_empty(2, *rows.shape)
    decode(rows, branch_bits, max_log, (info[0], coded[0], info[1], coded[1]), ends)
    return rows, ends, [sums.unflatten(1, (states, -1)) for sums in (info, coded)]


def forward(
    decode: Callable[..., Any], llr: Tensor, branch_bits: Tensor, max_log: bool
) -> tuple[Tensor, Tensor]:
    outs = outputs(llr)
    for part in _parts(llr, branch_bits):
        for out, sums in zip(
            outs, _by_origin(decode, llr[part], branch_bits, max_log)[2], strict=True
        ):
            out[part] = bit_llr(sums, max_log)
    return outs


def backward(
    decode: Callable[..., Any],
    differentiate: Callable[..., Tensor],
    gradients: list[Tensor],
    results: list[Tensor],
    llr: Tensor,
    branch_bits: Tensor,
    max_log: bool,
) -> list[Tensor]:
    out = torch.empty_like(llr)
    for part in _parts(llr, branch_bits):
        rows, ends, both = _by_origin(decode, llr[part], branch_bits, max_log)
        zeros_bar, ones_bar = [], []
        for gradient, result, sums in zip(gradients, results, both, strict=True):
            gaps = sums - sums.amax(1, keepdim=True)
            weights = (gaps == 0).to(llr.dtype) if max_log else gaps.exp()
            pull = gradient[part] * (result[part].abs() < OUTPUT_LIMIT)
            zeros, ones = (pull * weights / weights.sum(1, keepdim=True)).flatten(1, 2).contiguous()
            zeros_bar.append(zeros)
            ones_bar.append(-ones)
        rows_bar = differentiate(rows, branch_bits, max_log, zeros_bar + ones_bar, ends)
        out[part] = rows_bar.unflatten(0, (len(branch_bits) // 2, -1)).sum(0)
    return [out]
