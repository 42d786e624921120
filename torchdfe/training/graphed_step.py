"""A training step's forward and backward passes as one CUDA graph.

The optimizer, its schedule and DDP stay outside: they meet the gradients in an ordinary
`backward`, so checkpoints, clipping and accumulation work as without a graph.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.checks import is_autocast
from torchdfe.graphs import Graphed
from torchdfe.link.link import Transmission
from torchdfe.simulation.counting import waits_by_design
from torchdfe.torch_private import tree_leaves

Parts = dict[str, Tensor]  #: of a loss, with their `total`


class GraphedStep:
    def __init__(self) -> None:
        self._graphed = Graphed(_with_gradients, "the training step")

    def __call__(
        self,
        task: nn.Module,
        measure: Callable[..., Parts],
        receiver: nn.Module,
        sent: Transmission,
        *more: Any,
    ) -> Parts:
        """Return `measure(receiver, sent, *more)`, whose total has a gradient."""
        device = sent.samples.device
        # Half precision needs its loss scaled before the backward pass.
        if device.type != "cuda" or is_autocast(device) or self._graphed.has_failed:
            return measure(receiver, sent, *more)
        trained, others = _trained(receiver), tree_leaves([sent, more, *receiver.buffers()])
        reaches_further = len(_trained(task)) > len(trained) or any(
            getattr(x, "requires_grad", False) for x in others
        )
        if reaches_further or waits_by_design(receiver):
            return measure(receiver, sent, *more)
        parts, gradients = self._graphed(measure, receiver, sent, *more)
        used = (trained[index] for index in gradients)
        return parts | {"total": _Known.apply(parts["total"], [*gradients.values()], *used)}


class _Known(torch.autograd.Function):
    """A loss whose gradients have been computed already."""

    @staticmethod
    def forward(context: Any, loss: Tensor, gradients: list[Tensor], *_: Tensor) -> Tensor:
        context.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(scale * gradient for gradient in context.gradients)


def _with_gradients(
    measure: Callable[..., Parts], receiver: nn.Module, *arguments: Any
) -> tuple[Parts, dict[int, Tensor]]:
    """Also return the gradients of those parameters that have one, by their number."""
    trained, gradients = _trained(receiver), dict[int, Tensor]()
    with _fresh_leaves(receiver) as fresh:
        parts = measure(receiver, *arguments)
        # A closure may still lead to a parameter itself.
        found = torch.autograd.grad(parts["total"], [*fresh, *trained], allow_unused=True)
    for index in range(len(trained)):
        if terms := [x for x in found[index :: len(trained)] if x is not None]:
            gradients[index] = sum(terms[1:], terms[0])
    return {name: value.detach() for name, value in parts.items()}, gradients


@contextmanager
def _fresh_leaves(receiver: nn.Module) -> Iterator[list[nn.Parameter]]:
    """Put new parameters on the memory of the trained ones.

    Autograd ties a parameter to the stream of its first use for as long as DDP or the last step's
    loss refers to it, and a capture must not touch that stream.
    """
    fresh = {old: nn.Parameter(old.detach()) for old in _trained(receiver)}
    places = [
        (part, name, old)
        for part in receiver.modules()
        for name, old in part.named_parameters(recurse=False, remove_duplicate=False)
        if old in fresh
    ]
    try:
        for part, name, old in places:
            setattr(part, name, fresh[old])
        yield [*fresh.values()]
    finally:
        for part, name, old in places:
            setattr(part, name, old)


def _trained(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
