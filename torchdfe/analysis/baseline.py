"""The best that constants can do: the fair baseline of a calibration."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from torchdfe.link.link import Link, random_stream
from torchdfe.runs.tally import block_errors
from torchdfe.settings.groups import ReceiverSettings
from torchdfe.simulation.counting import hear

_PURPOSE = 12  # no sweep, comparison or training draws from it
_SCALES: dict[str, Sequence[Any]] = {"llr_scale": (1.0, 1.2, 0.85, 0.7, 0.55)}
#: The values to try for each receiver. None is the default β, which adapts to the link.
_FLOORS = _SCALES | {"beta": (None, *((x,) for x in (0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)))}
CHOICES: dict[str, dict[str, Sequence[Any]]] = {
    "iv-dfe-ep": _FLOORS,
    "iv-dfe-app": _FLOORS,
    "list-dfe": _SCALES,
    "fd-ep": {"damping": (0.5, 0.2, 0.3, 0.4, 0.6, 0.7), **_SCALES},
}
_NEAR = 50  # an error rate that is more times the target says little of the best settings there


@torch.inference_mode()
def tune(
    build: Callable[[ReceiverSettings], nn.Module],
    start: ReceiverSettings,
    choices: dict[str, Sequence[Any]],
    link: Link,
    esn0_db: Sequence[float],
    metric: str,
    target: float,
    batches: Sequence[int],
    seed: int,
) -> ReceiverSettings:
    """Return the settings with the lowest `metric` at the SNR where that is nearest to `target`.

    The SNR rises until the target is met. At each, one option after the other takes its best value,
    twice over, on `batches` of so many blocks.
    """

    @functools.cache
    def rate(snr: float, settings: ReceiverSettings) -> float:
        receiver, errors = build(settings), 0
        for index, blocks in enumerate(batches):
            sent = link(
                blocks, snr, random_stream(link.frame.block_index.device, seed, _PURPOSE, index)
            )
            wrong = block_errors(hear(receiver, sent).llr[:, -1], sent.bits)
            errors += int((wrong if metric == "ber" else wrong > 0).sum())
        return errors / sum(batches) / (link.frame.info_bits if metric == "ber" else 1)

    best = dataclasses.replace(start, **{key: values[0] for key, values in choices.items()})
    found = [(math.inf, best)]
    for snr in sorted(esn0_db):
        if rate(snr, best) > _NEAR * target and snr < max(esn0_db):
            continue
        for key, values in [*choices.items()] * 2:
            trials = [best, *(dataclasses.replace(best, **{key: value}) for value in values)]
            best = min(trials, key=functools.partial(rate, snr))
        found.append((abs(math.log(max(rate(snr, best), 1e-30) / target)), best))
        if rate(snr, best) <= target:
            break
    return min(found, key=lambda one: one[0])[1]
