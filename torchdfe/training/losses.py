"""What training lowers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchdfe.equalizers.equalizer import Detection
from torchdfe.link.link import Transmission
from torchdfe.prediction.accuracy import FIGURES, Variances, mean_error_db
from torchdfe.receiver.turbo_receiver import TurboReceiver, arguments
from torchdfe.simulation.counting import hear, information_llr

# Past this cross-entropy a block counts by its logarithm. Otherwise the blocks that no setting
# could save would outweigh those at the edge of decoding.
_KNEE = 0.01


class Losses(NamedTuple):
    cross_entropy: Tensor
    variance: Tensor
    error_rate: Tensor  #: the share of wrong bits, [B, passes]
    by_block: Tensor  #: the terms of `cross_entropy`, [B]
    prediction: Tensor  #: its `FIGURES`, [passes, 5]; no rows for an equalizer without feedback

    def total(self, variance_weight: float) -> Tensor:
        return self.cross_entropy + variance_weight * self.variance

    def figures(self) -> dict[str, Tensor]:
        """Return the prediction's figures by name, each [passes], if there are any."""
        named = dict(zip(FIGURES, self.prediction.T, strict=True))
        return named | {"error_db": mean_error_db(self.prediction)} if len(self.prediction) else {}


def measure_losses(receiver: nn.Module, sent: Transmission) -> Losses:
    """Run the receiver. The last pass counts most; earlier ones steady the gradient."""
    sign = 2 * sent.bits.to(sent.noise_var.dtype) - 1
    entropies, mismatches, error_rates, figures = [], [], [], []
    data = (
        receiver.frame.data(sent.symbols) if isinstance(receiver, TurboReceiver) else sent.symbols
    )
    with each_pass_as_it_is(receiver):
        passes = list(_passes(receiver, sent))
    for detection, llr in passes:
        against = llr * sign
        entropies.append(0.1 * torch.log1p(softplus(against).mean(1) / _KNEE))
        error_rates.append(((llr < 0) != sent.bits).float().mean(1))
        if (variances := Variances.of(detection, data)) is not None:
            # The raw prediction, which so learns under the floor too. This Gaussian likelihood is
            # best at the mean; a fit of logs would ignore the bursts that make up most of that.
            excess = variances.excess()
            mismatches.append((excess - excess.log()).mean() - 1)
            figures.append(variances.means())
    early = sum(0.2 / 2**back * loss for back, loss in enumerate(entropies[-2::-1]))
    mismatch = torch.stack(mismatches).mean() if mismatches else sign.new_zeros(())
    by_block = entropies[-1] + early
    prediction = torch.stack(figures) if figures else sign.new_zeros(0, len(FIGURES))
    return Losses(by_block.mean(), mismatch, torch.stack(error_rates, dim=1), by_block, prediction)


@contextmanager
def each_pass_as_it_is(receiver: nn.Module) -> Iterator[None]:
    """Switch the choice of the best pass off. It would hide a pass that does harm from the loss."""
    choosing: list[Any] = [x for x in receiver.modules() if getattr(x, "best_pass", False) is True]
    try:
        for loop in choosing:
            loop.best_pass = False
        yield
    finally:
        for loop in choosing:
            loop.best_pass = True


def _passes(receiver: nn.Module, sent: Transmission) -> Iterator[tuple[Detection | None, Tensor]]:
    """Yield each pass's information LLRs. Only the turbo loop shows its detections too."""
    if isinstance(receiver, TurboReceiver) and type(receiver).forward is TurboReceiver.forward:
        passes = receiver.passes(receiver.blocks(*arguments(receiver, sent)))
        return ((detection, decoded.info_llr) for detection, decoded, *_ in passes)
    return (
        (None, llr) for llr in information_llr("the receiver", hear(receiver, sent), sent).unbind(1)
    )
