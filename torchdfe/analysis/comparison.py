"""Predicted against measured feedback variance in running receivers, and the gain in dB."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.arithmetic import squared
from torchdfe.link.link import Link
from torchdfe.receiver.turbo_receiver import TurboReceiver, arguments
from torchdfe.report.crossing import snr_at_ber
from torchdfe.runs.tally import block_errors
from torchdfe.simulation.link_trial import draw_batch

_GROUPS, _RESAMPLES = 1024, 1000


class Prediction(NamedTuple):
    """A row of `prediction.csv`: means over the blocks."""

    predictor: str
    esn0_db: float
    iteration: int
    predicted_var: float  #: vc as the filters used it, after the floor β
    measured_var: float  #: |feedback - sent symbol|² in that same receiver
    ber: float
    bler: float


class Gain(NamedTuple):
    """A row of `gain.csv`. The SNRs are None where the sweep does not cross the target."""

    target_ber: float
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


class Comparison:
    """Runs every receiver on the same blocks at every SNR."""

    def __init__(
        self, link: Link, receivers: dict[str, TurboReceiver], esn0_db: list[float]
    ) -> None:
        self.link, self.receivers, self.esn0_db = link, receivers, esn0_db
        self.rows: list[Prediction] = []
        # Errors and blocks in fixed groups, so that memory does not grow with the run.
        self._errors = {name: np.zeros((len(esn0_db), _GROUPS)) for name in receivers}
        self._blocks: np.ndarray = np.zeros(_GROUPS)

    @torch.inference_mode()
    def run(self, blocks: int, batch_size: int, seed: int, watch: Callable[[float], None]) -> None:
        self._blocks = blocks // _GROUPS + (np.arange(_GROUPS) < blocks % _GROUPS)
        for point, esn0_db in enumerate(self.esn0_db):
            sums = {name: np.zeros((one.iterations + 1, 4)) for name, one in self.receivers.items()}
            for index, first in enumerate(range(0, blocks, batch_size)):
                sent = draw_batch(self.link, min(batch_size, blocks - first), esn0_db, seed, index)
                data = self.link.frame.data(sent.symbols)
                for name, receiver in self.receivers.items():
                    received = receiver.blocks(*arguments(receiver, sent))
                    for i, found in enumerate(receiver.passes(received)):
                        detection, errors = found.detection, block_errors(found.info_llr, sent.bits)
                        measured = squared(detection.feedback - data).mean(1)
                        values = (
                            detection.feedback_var,
                            measured,
                            errors / sent.bits.shape[1],
                            errors > 0,
                        )
                        sums[name][i] += [value.sum().item() for value in values]
                    groups = (first + np.arange(len(errors))) % _GROUPS
                    np.add.at(self._errors[name][point], groups, errors.cpu().numpy())
                watch((point + first / blocks) / len(self.esn0_db))
            for name, total in sums.items():
                means = enumerate((total / blocks).tolist())
                self.rows += [Prediction(name, esn0_db, i, *values) for i, values in means]

    def gain(self, learned: str, analytic: str, target: float) -> Gain:
        """Return the gain, with a 95 % interval from a bootstrap over the shared blocks."""

        def crossings(groups: np.ndarray) -> list[float]:
            bits = self._blocks[groups].sum() * self.link.frame.info_bits
            curves = (self._errors[name][:, groups].sum(1) / bits for name in (analytic, learned))
            return [snr_at_ber(self.esn0_db, curve, target) for curve in curves]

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
        return Gain(target, *(float(x) if np.isfinite(x) else None for x in figures))
