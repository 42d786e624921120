"""What the canceller adds to a reception, on the amplifier link of docs/nonlinear.md."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.simulation.link_trial import draw_batch

_LINK = {"modulation": "16qam", "code": "133,171", "rate": "3/4", "channel": "0.8,0.4-0.4j,0.2j"}
_LINK |= {"amplifier": "saleh:3", "esn0": "16"}


def measure(case: Case) -> Iterator[Measurement]:
    """The points are moved, which changes the equalizer's work. Trained weights would not."""
    link = case.trial(**_LINK)[0].link
    canceller = NeuralCanceller(link.frame.constellation)
    canceller.fit_points(link.frame, draw_batch(link, 256, 100.0, 0, 0))
    with tempfile.TemporaryDirectory() as folder:
        canceller.save(path := Path(folder, "canceller.safetensors"))
        for receiver in ("list-dfe", "iv-dfe-ep"):
            receiving = partial(case.receiving, **_LINK, receiver=receiver)
            calls = {"alone": receiving(), "with the canceller": receiving(canceller=path)}
            yield from case.against_first(f"{receiver}, amplifier", calls)
