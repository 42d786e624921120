"""The receivers by name. A new receiver is one new file and one line in `EQUALIZERS`."""

from collections.abc import Callable, Iterable

from torch import nn

from torchdfe.calibration.calibration import Calibration
from torchdfe.equalizers.classic_dfe import ClassicDFE
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.equalizers.iv_le import IVLE
from torchdfe.equalizers.lou_dfe import LouDFE
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.equalizers.tao_dfe import TaoDFE
from torchdfe.equalizers.tv_equalizer import TVEqualizer
from torchdfe.errors import InputError, choose
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.prediction.predictor import BitPredictor, SymbolPredictor
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.groups import ReceiverSettings

_PREDICTORS = {"symbol": SymbolPredictor, "bit": BitPredictor}


def _iv_dfe(points: Constellation, settings: ReceiverSettings, feedback: str) -> IVDFE:
    source = settings.calibration if feedback == "ep" else None
    return IVDFE(
        points,
        feedback=feedback,
        beta=settings.beta,
        predictor=_PREDICTORS[settings.predictor](points) if settings.predictor else None,
        prediction_steps=settings.prediction_steps,
        self_iterations=settings.self_iterations if feedback == "ep" else 0,
        calibration=Calibration.load(source) if source else None,
    )


EQUALIZERS: dict[str, Callable[[Constellation, ReceiverSettings], nn.Module]] = {
    "iv-dfe-ep": lambda points, settings: _iv_dfe(points, settings, "ep"),
    "iv-dfe-app": lambda points, settings: _iv_dfe(points, settings, "app"),
    "iv-dfe-perfect": lambda points, _: ClassicDFE(points),
    "iv-dfe-hard": lambda points, _: ClassicDFE(points, hard=True),
    "iv-le": lambda points, _: IVLE(points),
    "tv-le": lambda points, _: TVEqualizer(points, feedback="prior"),
    "tv-dfe-app": lambda points, _: TVEqualizer(points, feedback="app"),
    "tv-dfe-ep": lambda points, _: TVEqualizer(points, feedback="ep"),
    "lou": lambda points, _: LouDFE(points),
    "tao": lambda points, _: TaoDFE(points),
    "map": lambda points, _: MAPEqualizer(points),
}


def build_receivers(
    names: Iterable[str], frame: Frame, settings: ReceiverSettings
) -> dict[str, TurboReceiver]:
    """Return the turbo receivers that `--receiver` names, by their proper names."""
    chosen = list(dict.fromkeys(choose("receiver", name, EQUALIZERS) for name in names))
    if (settings.calibration or settings.self_iterations) and "iv-dfe-ep" not in chosen:
        raise InputError("--calibration and --self-iterations apply only to --receiver iv-dfe-ep")
    return {
        name: TurboReceiver(
            frame,
            EQUALIZERS[name](frame.constellation, settings),
            iterations=settings.iterations,
            llr_scale=settings.llr_scale,
            early_stop=settings.early_stop,
        )
        for name in chosen
    }
