"""`definitions.tail_biting` on the BCJR's kernels, with a row for each word and start state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.bcjr_backward import differentiate_rows
from torchdfe.ops.cpu.bcjr_forward import decode_rows
from torchdfe.ops.definitions.bcjr import only_state
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT, bit_llr
from torchdfe.ops.definitions.tail_biting import outputs, words_in_a_part


def _parts(llr: Tensor, branch_bits: Tensor) -> list[slice]:
    size = words_in_a_part(llr, len(branch_bits) * branch_bits.shape[1])
    return [slice(first, first + size) for first in range(0, len(llr), size)]


def _by_origin(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, np.ndarray, Any]:
    """Return the rows, their ends, and the log weights [2, S, B, ...] behind both outputs."""
    states = len(branch_bits) // 2
    rows, origins = llr.repeat(states, 1, 1), torch.arange(states).repeat_interleave(len(llr))
    ends = only_state(origins, states, llr).T[:, None].repeat(1, 2, 1).numpy()
    info, coded = rows.new_empty(2, *rows.shape[:2]), rows.new_empty(2, *rows.shape)
    decode_rows(rows, branch_bits, max_log, (info[0], coded[0], info[1], coded[1]), ends)
    return rows, ends, [sums.unflatten(1, (states, -1)) for sums in (info, coded)]


def forward(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    outs = outputs(llr)
    for part in _parts(llr, branch_bits):
        for out, sums in zip(outs, _by_origin(llr[part], branch_bits, max_log)[2], strict=True):
            out[part] = bit_llr(sums, max_log)
    return outs


def backward(
    gradients: list[Tensor], results: list[Tensor], llr: Tensor, branch_bits: Tensor, max_log: bool
) -> list[Tensor]:
    out = torch.empty_like(llr)
    for part in _parts(llr, branch_bits):
        rows, ends, both = _by_origin(llr[part], branch_bits, max_log)
        zeros_bar, ones_bar = [], []
        for gradient, result, sums in zip(gradients, results, both, strict=True):
            gaps = sums - sums.amax(1, keepdim=True)
            weights = (gaps == 0).to(llr.dtype) if max_log else gaps.exp()
            pull = gradient[part] * (result[part].abs() < OUTPUT_LIMIT)
            zeros, ones = (pull * weights / weights.sum(1, keepdim=True)).flatten(1, 2).contiguous()
            zeros_bar.append(zeros)
            ones_bar.append(-ones)
        rows_bar = differentiate_rows(rows, branch_bits, max_log, zeros_bar + ones_bar, ends)
        out[part] = rows_bar.unflatten(0, (len(branch_bits) // 2, -1)).sum(0)
    return [out]
