"""Predictors on the same inputs, so that they differ only in themselves."""

import os
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.checks import check_module
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.link.link import Link
from torchdfe.prediction.accuracy import RESOLUTION, Variances, mean_error_db
from torchdfe.prediction.predictor import BitPredictor, SymbolPredictor
from torchdfe.receiver.protocols import inside
from torchdfe.receiver.turbo_receiver import TurboReceiver, arguments
from torchdfe.simulation.link_trial import draw_batch
from torchdfe.simulation.own_sweep import as_trial, decibels, evaluating

_SHOWN = 1500  # dots for each predictor and iteration


class Accuracy(NamedTuple):
    """A row of `predictors.csv`: means over the blocks."""

    predictor: str
    esn0_db: float
    iteration: int
    raw_var: float  #: the prediction itself
    predicted_var: float  #: vc as the filters used it, after the floor β
    measured_var: float  #: |feedback - sent symbol|²
    floored_share: float
    block_error_db: float  #: how far a block's raw prediction lies from its measured variance
    error_db: float  #: how far the mean of the one lies from that of the other


class PredictorComparison(NamedTuple):
    """What `compare_predictors` found."""

    rows: list[Accuracy]
    #: By predictor: the raw, the used and the measured variance, [3, SNRs, passes, blocks].
    blocks: dict[str, Tensor]

    def error_db(self, by_block: bool = False) -> dict[str, float]:
        """Return each predictor's `error_db` or `block_error_db`, over all SNRs and iterations."""
        errors = [(x.predictor, x.block_error_db if by_block else x.error_db) for x in self.rows]
        return {name: fmean(x for own, x in errors if own == name) for name in self.blocks}

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save a scatter plot of the blocks: the raw prediction against the measured variance."""
        from torchdfe.report import style

        last, errors = self.rows[-1].iteration, self.error_db(by_block=True)
        shown = sorted({0, min(1, last), last})
        figure, axes = style.panels(1, len(shown), size=(3.5, 3.9))
        for axis, iteration in zip(axes, shown, strict=True):
            for index, (name, values) in enumerate(self.blocks.items()):
                each = max(_SHOWN // values.shape[1], 1)
                raw, _, measured = values[:, :, iteration, :each].flatten(1) + RESOLUTION
                look = style.series(index, linestyle="", markersize=2, alpha=0.5)
                label = style.literal(f"{name}, {errors[name]:.2f} dB a block")
                axis.loglog(measured, raw, **look, label=label)
            axis.axline((0.1, 0.1), (0.2, 0.2), color="0.3", linewidth=0.8)
            axis.set(title=f"iteration {iteration}", xlabel=f"measured variance + {RESOLUTION}")
            axis.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes[0].set_ylabel(f"raw prediction + {RESOLUTION}")
        style.legend_below(figure, axes)
        style.save(figure, Path(path).expanduser())


@torch.no_grad()
def compare_predictors(
    receiver: TurboReceiver,
    link: Link,
    esn0_db: Any,
    predictors: Mapping[str, nn.Module] | None = None,
    *,
    blocks: int = 1024,
    batch_size: int | None = None,
    seed: int = 0,
) -> PredictorComparison:
    """Set predictions beside the feedback variance that then comes about.

    Each pass of the receiver is repeated with each predictor in the place of its own, on the same
    samples and priors, and with its floor β.

    Args:
        receiver: A `TurboReceiver` with an `IVDFE`, on the link's device.
        link: What sends the blocks.
        esn0_db: The SNRs, as `sweep` takes them.
        predictors: By name. By default the receiver's, as `"learned"`, and the two tables.
        blocks: At each SNR.
        batch_size: By default one that fits.
        seed: The same seed and batch size give the blocks of `sweep`.
    """
    check_module("receiver", receiver, TurboReceiver)
    equalizer: Any = next(iter(inside(receiver.equalizer, IVDFE)), None)
    if equalizer is None:
        raise InputError("the receiver has no IVDFE, and so no predictor")
    own, points = equalizer.predictor, equalizer.constellation
    if predictors is None:
        predictors = {} if type(own) in (SymbolPredictor, BitPredictor) else {"learned": own}
        predictors |= {"symbol-wise": SymbolPredictor(points), "bit-wise": BitPredictor(points)}
    if not (isinstance(predictors, Mapping) and predictors):
        raise wrong_type("predictors", "a dictionary of modules by name", predictors)
    for name, predictor in predictors.items():
        check_module(f"the predictor {name}", predictor)
    batch_size, snrs = as_trial(receiver, link, batch_size, seed)[1], decibels("esn0_db", esn0_db)
    sizes = 3, len(snrs), receiver.iterations + 1, check_count("blocks", blocks, 1)
    found = {name: torch.empty(sizes) for name in predictors}

    def measure(point: int, first: int) -> None:
        count = min(batch_size, blocks - first)
        sent, last = draw_batch(link, count, snrs[point], seed, first // batch_size), None
        received, data = receiver.blocks(*arguments(receiver, sent)), link.frame.data(sent.symbols)
        for i, done in enumerate(receiver.passes(received)):
            for name, predictor in predictors.items():
                try:
                    equalizer.predictor = predictor
                    again = done if predictor is own else receiver.repeat(received, i, last)
                finally:
                    equalizer.predictor = own
                variances: Any = Variances.of(again.detection, data)
                found[name][:, point, i, first : first + count] = torch.stack(variances)
            last = done

    with evaluating(nn.ModuleList([receiver, *predictors.values()])):
        for point in range(len(snrs)):
            for first in range(0, blocks, batch_size):
                measure(point, first)
    rows = [
        Accuracy._make([name, snr, i, *means.tolist(), float(mean_error_db(means))])
        for name, values in found.items()
        for point, snr in enumerate(snrs)
        for i, means in enumerate(Variances(*x).means() for x in values[:, point].unbind(1))
    ]
    return PredictorComparison(rows, found)
