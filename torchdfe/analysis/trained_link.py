"""The link that a calibration or a canceller was trained for."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchdfe.build.channels import build_any_channel
from torchdfe.build.links import build_constellation, is_file
from torchdfe.calibration.calibration import Calibration, general_calibration
from torchdfe.calibration.calibration_file import locate
from torchdfe.cancellers.neural_canceller import CANCELLER, NeuralCanceller
from torchdfe.errors import InputError, squash
from torchdfe.io.ldpc_files import read_matrix
from torchdfe.link.constellation import CONSTELLATIONS
from torchdfe.settings.analysis import CompareSettings
from torchdfe.settings.base import flag, read_yaml
from torchdfe.settings.groups import ALTERNATIVES, LinkSettings, names_matrix
from torchdfe.settings.values import interval, text, words

_BUILDERS: dict[str, Callable[[str], object]] = {
    "channel": lambda spec: build_any_channel(LinkSettings(channel=spec)),
    "modulation": build_constellation,
    "code": lambda spec: names_matrix(spec) and read_matrix(Path(spec)),
    "canceller": NeuralCanceller.load,
}
_ALWAYS_SHOWN = ("channel", "modulation", "code", "block_size", "interleaver_seed")

log = logging.getLogger("torchdfe")


def with_trained_link(given: dict[str, Any]) -> dict[str, Any]:
    """Add to `compare`'s values what the calibration says of the link, and tell the user."""
    given, taken = dict(given), dict[str, Any]()
    named = Path(text(given.get("calibration") or "?")).expanduser()
    if named.name == CANCELLER or (named / CANCELLER).is_file():
        given["canceller"] = given.pop("calibration")
    if given.get("canceller") and not given.get("calibration"):
        kind, path = "canceller", Path(source := text(given["canceller"])).expanduser()
        notes, path = NeuralCanceller.load(path).trained_for, path / "_" if path.is_dir() else path
    else:
        source = text(given.get("calibration") or general_calibration(given.get("receiver")))
        kind, calibration, path = "calibration", Calibration.load(source), locate(source)
        notes, given["calibration"] = calibration.trained_for, source
        given.setdefault("receiver", calibration.receiver)
        if calibration.has_learned_points:
            given.setdefault("modulation", str(path))
    decided = set(given)
    for group in ALTERNATIVES:
        decided |= set(group) if decided & set(group) else set()
    if text(given.get("code", "")).lower() in ("none", "uncoded"):
        decided |= {"rate", "puncture"}
    if names_matrix(text(given.get("code", ""))):
        decided |= {"rate", "puncture", "block_size"}

    unknown, keys = [], [*LinkSettings().as_mapping(), "canceller", "receiver", "survivors"]
    for key in (key for key in keys if key not in decided):
        if notes.get(key) is not None and not _is_family(key, text(notes[key])):
            value = text(notes[key])
            taken[key] = _with_folder(key, value, path) if key in _BUILDERS else value
        elif notes.get(key) is not None or (not notes and key in ("channel", "modulation", "code")):
            unknown.append(f"{flag(key)} {getattr(LinkSettings, key) or 'unpunctured'}")
    for key in ("esn0", "ebn0"):
        if key not in decided and notes.get(key):
            low, high = interval(notes[key])
            taken[key] = f"{low:g}:{high:g}:1" if high - low >= 1 else f"{low:g},{high:g}"
    flags = " ".join(
        f"{flag(key)} {value}"
        for key, value in taken.items()
        if key in _ALWAYS_SHOWN or notes[key] != getattr(CompareSettings, key, None)
    )
    if flags:
        log.info("From the %s: %s", kind, flags)
    if unknown:
        log.info("%s is not for one link; using the defaults %s", source, ", ".join(unknown))
    return taken | given


def _is_family(key: str, value: str) -> bool:
    if key == "channel":
        return squash(value) == "random"
    names = key == "rate" or (key == "modulation" and squash(words(value)[0]) in CONSTELLATIONS)
    return names and len(words(value)) > 1


def _with_folder(key: str, name: str, calibration: Path) -> str:
    """A calibration keeps only a file's name. Its training folder knows the path."""
    places = [name, str(calibration.parent / name)]
    with contextlib.suppress(InputError, OSError):
        path = text(read_yaml(calibration.parent / "config.yaml").get(key))
        places = [path] * (Path(path).name == name) + places
    if found := next(filter(is_file, places), None):
        return found
    try:
        _BUILDERS[key](name)
    except InputError:
        raise InputError(
            f"the calibration was trained for the {key} {name}, which is not here; give {flag(key)}"
        ) from None
    return name
