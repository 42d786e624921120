"""Predicted against measured feedback variance in running receivers, and the gain in dB."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdfe.link.link import Link, Transmission
from torchdfe.prediction.accuracy import FIGURES, Variances
from torchdfe.receiver.turbo_receiver import TurboReceiver, arguments
from torchdfe.report.crossing import snr_at_ber
from torchdfe.report.result import Errors, Result
from torchdfe.runs.plan import Lowest
from torchdfe.runs.results import results
from torchdfe.runs.tally import Tally, block_errors, summarize
from torchdfe.simulation.link_trial import LinkTrial, draw_batch

_GROUPS, _RESAMPLES = 1024, 1000


class Prediction(NamedTuple):
    """A row of `prediction.csv`: means over the blocks. A list DFE has no variances."""

    predictor: str
    esn0_db: float
    iteration: int
    predicted_var: float | None  #: vc as the filters used it, after the floor β
    measured_var: float | None  #: |feedback - sent symbol|² in that same receiver
    ber: float
    bler: float
    raw_var: float | None  #: the prediction, before the floor
    floored_share: float | None


class Gain(NamedTuple):
    """A row of `gain.csv`. The SNRs are None where the sweep does not cross the target."""

    target_ber: float | None
    analytic_esn0_db: float | None
    learned_esn0_db: float | None
    gain_db: float | None
    gain_low_db: float | None
    gain_high_db: float | None


class TunedGain(NamedTuple):
    """Further columns of `gain.csv`: the same against the best constants."""

    tuned_esn0_db: float | None
    tuned_gain_db: float | None
    tuned_gain_low_db: float | None
    tuned_gain_high_db: float | None
    tuned_receiver: str  #: as `--receiver` takes it
    target_bler: float | None


class Comparison:
    """Runs every receiver on the same blocks at every SNR."""

    def __init__(
        self, link: Link, receivers: dict[str, TurboReceiver], esn0_db: list[float]
    ) -> None:
        self.link, self.receivers, self.esn0_db = link, receivers, esn0_db
        self.rows: list[Prediction] = []
        self.tallies: dict[str, dict[float, Tally]] = {name: {} for name in receivers}
        # Wrong bits and blocks in fixed groups, so that memory does not grow with the run.
        self._errors = {name: np.zeros((len(esn0_db), _GROUPS, 2)) for name in receivers}
        self._blocks: np.ndarray = np.zeros(_GROUPS)

    @torch.inference_mode()
    def run(self, blocks: int, batch_size: int, seed: int, watch: Callable[[float], None]) -> None:
        self._blocks = blocks // _GROUPS + (np.arange(_GROUPS) < blocks % _GROUPS)
        for point, esn0_db in enumerate(self.esn0_db):
            sums: dict[str, Any] = dict.fromkeys(self.receivers, 0)
            for index, first in enumerate(range(0, blocks, batch_size)):
                sent = draw_batch(self.link, min(batch_size, blocks - first), esn0_db, seed, index)
                for name in self.receivers:
                    sums[name] += self._receive(name, sent, point, first) * len(sent.bits) / blocks
                watch((point + first / blocks) / len(self.esn0_db))
            for name, total in sums.items():
                for i, errors in enumerate(self.tallies[name][esn0_db].errors):
                    raw, used, measured, floored, _ = total[i].tolist() or [None] * len(FIGURES)
                    rates = errors.bits / blocks / sent.bits.shape[1], errors.blocks / blocks
                    self.rows += [
                        Prediction(name, esn0_db, i, used, measured, *rates, raw, floored)
                    ]

    def _receive(self, name: str, sent: Transmission, point: int, first: int) -> np.ndarray:
        """Count a batch's errors, and return the `FIGURES` of each pass, if it has any."""
        receiver, data, start = (
            self.receivers[name],
            self.link.frame.data(sent.symbols),
            time.perf_counter(),
        )
        errors, figures = [], []
        for found in receiver.passes(receiver.blocks(*arguments(receiver, sent))):
            errors.append(block_errors(found.info_llr, sent.bits))
            variances = Variances.of(found.detection, data)
            figures.append([] if variances is None else variances.means().tolist())
        counts = tuple(Errors(*x) for x in summarize(torch.stack(errors)).tolist())
        more = Tally(len(data), first + len(data), time.perf_counter() - start, counts)
        own, snr, last = self.tallies[name], self.esn0_db[point], errors[-1].cpu().numpy()
        own[snr] = (own[snr] if first else Tally()).plus(more)._replace(complete=True)
        groups = (first + np.arange(len(last))) % _GROUPS
        np.add.at(self._errors[name][point], groups, np.stack([last, last > 0], 1))
        return np.array(figures)

    def results(self) -> list[Result]:
        """Return the error rates as a sweep has them."""
        block = LinkTrial(self.link, {}, 0).block
        return [x for k, own in self.tallies.items() for x in results(k, k, own, block, Lowest())]

    def gain(self, learned: str, analytic: str, metric: str, target: float) -> Gain:
        """Return the gain, with a 95 % interval from a bootstrap over the shared blocks."""
        column, size = (0, self.link.frame.info_bits) if metric == "ber" else (1, 1)

        def crossings(groups: np.ndarray) -> list[float]:
            counts = (self._errors[x][:, groups, column].sum(1) for x in (analytic, learned))
            total = self._blocks[groups].sum() * size
            return [snr_at_ber(self.esn0_db, errors / total, target) for errors in counts]

        used = np.flatnonzero(self._blocks)
        before, after = crossings(used)
        draws = np.random.default_rng(0).choice(used, (_RESAMPLES, len(used)))
        gains = np.array([crossings(groups) for groups in draws]) @ [1, -1]
        # A resample that misses the target could have any gain, so it widens both ends.
        ends = [
            np.sort(np.nan_to_num(gains, nan=fill))[round(level * (_RESAMPLES - 1))]
            for fill, level in [(-np.inf, 0.025), (np.inf, 0.975)]
        ]
        figures = before, after, before - after, *ends
        found = (float(x) if np.isfinite(x) else None for x in figures)
        return Gain(target if metric == "ber" else None, *found)
