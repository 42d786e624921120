"""How much faster than real time a recording is decoded, and in how much memory."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.memory import can_measure, peak_memory
from torchdfe.analysis.benchmarks.timing import Measurement, race
from torchdfe.analysis.benchmarks.workloads import Size
from torchdfe.errors import RunError
from torchdfe.runs.plan import StopRule
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation.audio_trial import AudioTrial

# Waveforms, and their SNRs on the Poor channel.
_CASES = {"mil-110c:9600-vl": 27, "mil-110a:2400-long": 18}
_BLOCKS = 64  # for the standard case's block size


def _decoding(name: str, count: int, is_stored: bool, size: Size) -> Callable[[], float]:
    """Return a call that decodes one transmission, and gives its length in seconds."""
    settings = EvalSettings.parse({"waveform": name, "channel": "hf-poor", "snr": _CASES[name]})
    trial = AudioTrial(settings)
    trial.to(torch.device(size.device))
    blocks = max(count * size.block_size // 256, 1)
    send = partial(trial.audio.send, blocks, trial.plan(settings, StopRule(blocks)).esn0_db[0], [0])
    listener = trial.listener(settings.receiver[0])
    stored = send() if is_stored else None
    audio = list(stored.audio) if stored else []

    def decode() -> float:
        aired = stored._replace(audio=iter(audio)) if stored else send()
        if (
            np.sum(trial.audio.errors(aired, listener, settings.iterations + 1)[-1] > 0)
            > blocks / 4
        ):
            raise RunError(f"{name} is not decoded, so it is not timed")
        return blocks * trial.audio.layout.block_seconds

    return decode


def measure(case: Case) -> Iterator[Measurement]:
    for name in _CASES:
        decode = _decoding(name, _BLOCKS, True, case.size)
        taken = race({name: decode}, case.seconds)[name]
        yield Measurement(f"{name}, hf-poor", "decoding", "real time", taken, decode())
    if can_measure(case):
        name = next(iter(_CASES))
        loads = (partial(_decoding, name, count, False) for count in (_BLOCKS // 4, _BLOCKS))
        short, long = (peak_memory(case, load, case.fused) for load in loads)
        yield Measurement(f"{name}: memory", "4× as long", "one recording", long, short, "MiB")
