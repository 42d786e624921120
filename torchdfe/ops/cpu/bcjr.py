"""Kernels for `definitions.bcjr`: whole words side by side, or windows of long ones."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu import bcjr_windows
from torchdfe.ops.cpu.bcjr_backward import differentiate_rows
from torchdfe.ops.cpu.bcjr_forward import decode_rows
from torchdfe.ops.definitions.bcjr import outputs


def forward(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    if (count := bcjr_windows.windows_in(llr, branch_bits)) > 1:
        return bcjr_windows.decode(llr, branch_bits, max_log, count)
    outs = outputs(llr, branch_bits, max_log)
    decode_rows(llr, branch_bits, max_log, outs)
    return outs


def backward(
    gradients: list[Tensor], _: Any, llr: Tensor, branch_bits: Tensor, max_log: bool
) -> list[Tensor]:
    if (count := bcjr_windows.windows_in(llr, branch_bits)) > 1:
        return [bcjr_windows.differentiate(gradients, llr, branch_bits, max_log, count)]
    return [differentiate_rows(llr, branch_bits, max_log, gradients)]
