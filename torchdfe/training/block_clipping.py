"""Gradient clipping for each block.

In a block whose errors run away, the feedback loop is chaotic, and its gradient is noise that
can be a billion times the others. Clipping the batch's gradient would keep only that noise.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn

from torchdfe.calibration.learned_tuning import Weights
from torchdfe.prediction.perceptron import Perceptron


@contextmanager
def clip_each_block(module: nn.Module, limit: float) -> Iterator[None]:
    """Limit what each block sends back into the networks that run within the `with` block."""

    def clip(gradient: Tensor) -> Tensor:
        scale = (limit / gradient.norm(dim=0)).clamp(max=1)
        return (gradient * scale).nan_to_num(0.0, 0.0, 0.0)

    def watch(_module: nn.Module, _inputs: object, output: Tensor) -> None:
        if output.requires_grad:
            output.register_hook(clip)

    with ExitStack() as hooks:
        for network in module.modules():
            if isinstance(network, Perceptron | Weights):
                watched = network.per_block if isinstance(network, Weights) else network
                hooks.enter_context(watched.register_forward_hook(watch))
        yield
