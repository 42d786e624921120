"""Builds the receivers of the table in `settings.receivers`."""

import importlib
from collections.abc import Callable, Iterable
from typing import Any

from torchdfe.build.codes import build_decoder
from torchdfe.build.links import is_file
from torchdfe.calibration.calibration import Calibration
from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.equalizers.circular import CHANGING_TAPS
from torchdfe.equalizers.equalizer import BlockEqualizer
from torchdfe.equalizers.fd_equalizer import FDEqualizer
from torchdfe.errors import InputError, printable
from torchdfe.estimation.channel_tracker import ChannelTracker, check_pilots
from torchdfe.io.vectors import too_long
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.link.link import Link
from torchdfe.prediction.predictor import BitPredictor, SymbolPredictor
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.base import flag
from torchdfe.settings.entries import Entry, parse_entry
from torchdfe.settings.groups import LinkSettings, ReceiverSettings
from torchdfe.settings.receivers import EQUALIZERS, LOOP_OPTIONS

_PREDICTORS = {"symbol": SymbolPredictor, "bit": BitPredictor}
# Options that name a module. All others reach the equalizer as they are.
_MODULES: dict[str, Callable[[str, Constellation], Any]] = {
    "predictor": lambda name, points: _PREDICTORS[name](points),
    "calibration": lambda source, _: Calibration.load(source),
}


def build_receivers(
    names: Iterable[str], frame: Frame, settings: ReceiverSettings, estimated: bool = False
) -> dict[str, TurboReceiver]:
    """Return the turbo receivers of `--receiver`'s entries, under those entries."""
    chosen = {entry.text: entry for entry in map(parse_entry, names)}
    for option in ("calibration", "self_iterations", "survivors", "damping"):
        takers = [name for name, kind in EQUALIZERS.items() if option in kind.options]
        is_given = (
            settings.damping is not None if option == "damping" else getattr(settings, option)
        )
        if is_given and not any(x.name in takers for x in chosen.values()):
            raise InputError(f"{flag(option)} applies only to --receiver {' and '.join(takers)}")
    return {text: _build(entry, frame, settings, estimated) for text, entry in chosen.items()}


def check_link(receiver: TurboReceiver, link: Link, spec: str) -> None:
    """Refuse, before any file is made, a link whose taps the equalizer cannot take."""
    if isinstance(receiver.equalizer, BlockEqualizer):
        if link.channel.length > receiver.equalizer.max_taps and is_file(spec):
            raise InputError(too_long(link.channel.taps.squeeze(0).cpu().numpy(), spec))
        receiver.equalizer.check_taps(link.length)
    changes = getattr(link.channel, "doppler", isinstance(link.channel, ChangingChannel))
    if isinstance(receiver.equalizer, FDEqualizer) and changes:
        raise InputError(CHANGING_TAPS)


def is_estimated(settings: LinkSettings, frame: Frame, length: int) -> bool:
    """Whether receivers are to estimate the channel. Refuse a frame on which they cannot."""
    if settings.csi == "estimated":
        check_pilots(frame.size - frame.prefixed_size, length)
    return settings.csi == "estimated"


def build_canceller(
    source: str | None, sent: Constellation, settings: Any
) -> NeuralCanceller | None:
    """Return the canceller of a `--canceller`, if it suits the link."""
    if not source:
        return None
    canceller = NeuralCanceller.load(source)
    canceller.check_sent(sent)
    _check_amplifier(canceller.trained_for, settings)
    return canceller


def _check_amplifier(notes: dict[str, Any], settings: Any) -> None:
    """Refuse a canceller that `train` made for another amplifier than a simulated link has."""
    if settings.any_amplifier or not isinstance(settings, LinkSettings):
        return
    if notes.get("model") == "canceller" and notes.get("amplifier") != settings.amplifier:
        trained, own = (
            printable(str(x or "none")) for x in (notes.get("amplifier"), settings.amplifier)
        )
        raise InputError(
            f"the canceller was trained for --amplifier {trained}, and this link has {own}; train "
            "another, or give --any-amplifier"
        )


def _build(
    entry: Entry, frame: Frame, settings: ReceiverSettings, estimated: bool
) -> TurboReceiver:
    kind, options, points = EQUALIZERS[entry.name], entry.options(settings), frame.constellation
    if (canceller := build_canceller(options["canceller"], points, settings)) is not None:
        options["canceller"], points = canceller, canceller.constellation
    file, name = kind.equalizer.split(".")
    equalizer = getattr(importlib.import_module(f"torchdfe.equalizers.{file}"), name)
    arguments = {
        key: _MODULES[key](value, points) if key in _MODULES else value
        for key in kind.options
        if (value := options[key]) not in (None, "")
    }
    # fd-ep takes a simulated channel to be static, which `check_link` sees to. A modem's is not.
    static: dict[str, Any] = {"max_spread": 0} if equalizer is FDEqualizer else {}
    if estimated and static and getattr(settings, "csi", None) != "estimated":
        raise InputError(CHANGING_TAPS)
    loop = {key: options[key] for key in LOOP_OPTIONS if options[key] != ""}
    tracker = ChannelTracker(reestimate=loop.pop("reestimate"), **static)
    loop["estimator"] = tracker if estimated else None
    loop["decoder"] = build_decoder(frame.code, options["rounds"], options["check_rule"])
    return TurboReceiver(frame, equalizer(points, **{**kind.fixed, **arguments}), **loop)
