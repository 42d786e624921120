"""Where a constellation's points lie once a link has distorted them."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.arithmetic import squared
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.link.link import Transmission
from torchdfe.link.response import convolve

_ITERATIONS = 12


class MovedConstellation(Constellation):
    """Points that stand for those of `sent`, label by label. They take none of its short cuts."""

    def __init__(self, points: Any, sent: Constellation) -> None:
        super().__init__(points)
        self.name, self.sent = f"moved {sent.name}", sent


def place_points(frame: Frame, bits: Tensor, points: Tensor) -> Tensor:
    """Return the frames [B, size] that carry `bits` on other `points` [M] than the frame's own."""
    labels = frame.constellation.group("bits", frame.encode(bits)).long()
    weights = 2 ** torch.arange(labels.shape[-1] - 1, -1, -1, device=labels.device)
    return frame.place(points[(labels * weights).sum(-1)])


@torch.inference_mode(False)
@torch.enable_grad()
def least_squares_points(frame: Frame, sent: Transmission) -> Tensor:
    """Return the points [M] that explain the samples best. One that was never sent stays.

    Real points stay on their line, where the equalizers gain much from their being real.
    """
    start = frame.constellation.points.detach().to(sent.samples.dtype)
    moves = torch.zeros_like(torch.view_as_real(start), requires_grad=True)
    axis = frame.constellation.axis

    def points() -> Tensor:
        return start + (torch.view_as_complex(moves) if axis is None else moves[:, 0] * axis)

    def misfit() -> Tensor:
        clean = convolve(place_points(frame, sent.bits, points()), sent.taps)
        return squared(sent.samples - clean).mean()

    with torch.no_grad():
        power = squared(sent.samples).mean()

    def slope() -> Tensor:
        # Scaled so that the Hessian is near the identity, and a few iterations do.
        loss = misfit() * (len(start) / 2) / power
        (moves.grad,) = torch.autograd.grad(loss, moves)
        return loss.detach()

    torch.optim.LBFGS([moves], max_iter=_ITERATIONS, tolerance_grad=1e-6).step(slope)
    return points().detach()
