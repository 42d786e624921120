"""The receivers by name. A new receiver is one new file and one line in `EQUALIZERS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import nn

from torchdfe.errors import choose
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.receiver.iv_dfe import IVDFE
from torchdfe.receiver.iv_le import IVLE
from torchdfe.receiver.predictor import BitPredictor, SymbolPredictor
from torchdfe.receiver.turbo_receiver import TurboReceiver

PREDICTORS: dict[str, Callable[[Constellation], nn.Module]] = {
    "symbol": SymbolPredictor,
    "bit": BitPredictor,
}


@dataclass(frozen=True)
class ReceiverOptions:
    """The settings of a named receiver. Each receiver reads those that apply to it."""

    iterations: int = 4
    beta: float | Sequence[float] | None = None
    predictor: str = "symbol"
    prediction_steps: int = 3


def _iv_dfe(constellation: Constellation, options: ReceiverOptions, feedback: str) -> IVDFE:
    return IVDFE(
        constellation,
        feedback=feedback,
        beta=options.beta,
        predictor=PREDICTORS[choose("predictor", options.predictor, PREDICTORS)](constellation),
        prediction_steps=options.prediction_steps,
    )


EQUALIZERS: dict[str, Callable[[Constellation, ReceiverOptions], nn.Module]] = {
    "iv-dfe-ep": lambda points, options: _iv_dfe(points, options, "ep"),
    "iv-dfe-app": lambda points, options: _iv_dfe(points, options, "app"),
    "iv-le": lambda points, _: IVLE(points),
}


def build_receiver(name: str, frame: Frame, options: ReceiverOptions) -> TurboReceiver:
    """Return the turbo receiver that `--receiver name` stands for."""
    equalizer = EQUALIZERS[choose("receiver", name, EQUALIZERS)](frame.constellation, options)
    return TurboReceiver(frame, equalizer, iterations=options.iterations)
