"""Gradients by simultaneous perturbation (SPSA), where backpropagation cannot see the effect.

The list DFE fails when the right path leaves its list. That is a jump, and a gradient with the
survivors held fixed is blind to it: it asks for more and more confidence. So each block is received
twice, with the networks' outputs moved in opposite random directions. The difference of the two
losses, with the share of wrong bits added, estimates their smoothed slope, jumps included.
"""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.link.link import Transmission
from torchdfe.prediction.perceptron import Perceptron
from torchdfe.training.losses import Losses, measure_losses

_SPREAD = 0.1
# The loss hardly minds how badly a block fails, but the BER does. Trials need no smoothness.
_ERROR_WEIGHT = 4.0


def spsa_losses(receiver: nn.Module, sent: Transmission, generator: torch.Generator) -> Losses:
    """Like `measure_losses`, but only the receiver's networks get gradients."""
    calls: list[tuple[nn.Module, Any, Tensor]] = []

    def first(network: nn.Module, inputs: Any, output: Tensor) -> Tensor:
        direction = torch.empty_like(output).normal_(generator=generator)
        calls.append((network, inputs, direction))
        return output + _SPREAD * direction

    ahead = _measure(receiver, sent, first)
    directions = (direction for *_, direction in calls)
    behind = _measure(receiver, sent, lambda _, __, output: output - _SPREAD * next(directions))

    more_errors = ahead.error_rate[:, -1] - behind.error_rate[:, -1]
    slope = (ahead.by_block - behind.by_block + _ERROR_WEIGHT * more_errors) / (2 * _SPREAD)
    moved = torch.cat([network(*inputs) * direction for network, inputs, direction in calls])
    pull = (moved.sum(0) * slope).mean()
    # This has the value of the loss, and the gradient that the trials found.
    loss = (ahead.cross_entropy + behind.cross_entropy) / 2 + (pull - pull.detach())
    return ahead._replace(cross_entropy=loss)


@torch.no_grad()
def _measure(receiver: nn.Module, sent: Transmission, move: Any) -> Losses:
    with ExitStack() as hooks:
        for network in receiver.modules():
            if isinstance(network, Perceptron):
                hooks.enter_context(network.register_forward_hook(move))
        return measure_losses(receiver, sent)
