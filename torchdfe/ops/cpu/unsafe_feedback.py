"""`definitions.unsafe_feedback`, designing only the filters on which the answer can depend."""

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu import filters
from torchdfe.ops.definitions.unsafe_feedback import FLOORED_VAR, LEAST_MARGIN, is_safe


def forward(taps: Tensor, noise_var: Tensor, spacing: Tensor, *window: int) -> Tensor:
    def margin(share: float) -> Tensor:
        va = torch.full_like(noise_var, 1 if taps.is_complex() else 2)
        return spacing / (4 * filters.forward(taps, noise_var, share * va, va, *window)[2])

    # No filter beats the matched one, whose ve is σ²/‖h‖².
    parts = (torch.view_as_real(taps).flatten(1) if taps.is_complex() else taps).detach().numpy()
    best = float(spacing) / 4 * np.einsum("bl,bl->b", parts, parts)
    hopeful = (best > LEAST_MARGIN * noise_var.detach().numpy()).any()
    if hopeful and ((perfect := margin(0.0)) > LEAST_MARGIN).any():
        return (~is_safe(perfect, margin(FLOORED_VAR))).to(noise_var.dtype)
    return torch.ones_like(noise_var)
