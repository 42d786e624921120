"""Builds modules from settings: from names, files or typed-in values."""

import dataclasses
import logging
import os
import re
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchdfe.build.codes import build_code
from torchdfe.calibration.calibration import Calibration
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.errors import InputError, printable, squash
from torchdfe.io.arrays import split_variable
from torchdfe.io.spelling import parse_number
from torchdfe.io.text import plain
from torchdfe.io.vectors import describe, load_taps, read_points, too_long
from torchdfe.limits import MAX_LONG_TAPS
from torchdfe.link.channel import CHANNELS, Channel
from torchdfe.link.constellation import CONSTELLATIONS, Constellation
from torchdfe.link.fading_channel import HF_CONDITIONS
from torchdfe.link.frame import Frame
from torchdfe.settings.base import Settings
from torchdfe.settings.groups import (
    FILE_KEYS,
    FrameSettings,
    LinkSettings,
    SweepSettings,
    names_matrix,
)

AnySettings = TypeVar("AnySettings", bound=Settings)

log = logging.getLogger("torchdfe")

_NAMES = {squash(name) for name in [*CHANNELS, *CONSTELLATIONS, *HF_CONDITIONS, "5g", "none"]}

_SHOWN = {
    "termination": "termination {}",
    "codeword_blocks": "{} blocks a codeword",
    "cyclic_prefix": "prefix {}",
    "pilots": "{} pilots",
    "doppler": "Doppler {:g}",
    "doppler_spectrum": "{} spectrum",
    "rician_k": "Rician K = {:g}",
    "antennas": "{} antennas",
    "samples_per_symbol": "{} samples a symbol",
    "csi": "channel {}",
    "amplifier": "amplifier {}",
    "roll_off": "roll-off {:g}",
    "adc_bits": "{}-bit converter",
}


def is_file(spec: str) -> bool:
    """Whether `spec` names a file that exists. A built-in name wins over a file of that name."""
    is_name = squash(spec) in _NAMES or re.fullmatch(r"rayleigh:[0-9]+", squash(spec))
    return not is_name and os.path.isfile(split_variable(spec)[0])


def with_absolute_paths(settings: AnySettings) -> AnySettings:
    """Make the settings mean the same from any working folder."""
    specs = {name: getattr(settings, name, None) for name in FILE_KEYS}
    paths = {name: spec for name, spec in specs.items() if spec and is_file(spec)}
    return dataclasses.replace(
        settings, **{name: str(Path(spec).expanduser().absolute()) for name, spec in paths.items()}
    )


def given_values(spec: str, what: str) -> np.ndarray | None:
    """Return the values of a channel or modulation that is a file or a list; None for a name."""
    if is_file(spec):
        values = load_taps(spec) if what == "channel" else read_points(spec)
        if what == "channel" and values.shape[-1] > MAX_LONG_TAPS:
            raise InputError(too_long(values, spec))
        log.info("Read %s from %s", describe(values, "tap" if what == "channel" else "point"), spec)
        return values
    items = re.sub(r"[\[\]()]", "", plain(spec)).strip(" ,;")
    fields = re.split("[,;]", items) if re.search("[,;]", items) else items.split()
    numbers = [parse_number(re.sub(r"\s*([+-])\s*", r"\1", field.strip())) for field in fields]
    if numbers and None not in numbers:
        return np.array(numbers)
    if re.search(r"[/\\]|\.[a-z]\w*(:.+)?$", spec, re.IGNORECASE):
        raise InputError(f"--{what}: there is no file {split_variable(spec)[0]}")
    if any(number is not None for number in numbers):
        raise InputError(f"--{what}: {fields[numbers.index(None)].strip()!r} is not a number")
    return None


def build_channel(spec: str, antennas: int = 1) -> Channel:
    taps = given_values(spec, "channel")
    return Channel(spec if taps is None else taps, antennas=antennas)


def build_constellation(spec: str) -> Constellation:
    if spec.endswith(".safetensors"):  # points that were learned with a calibration
        first, *others = Calibration.load(spec).constellations
        if others:
            raise InputError(f"--modulation: {spec} holds several modulations; name one")
        return first
    points = given_values(spec, "modulation")
    return Constellation(spec if points is None else points)


def build_frame(
    settings: FrameSettings,
    termination: str = "zero",
    points: Constellation | None = None,
    **layout: Any,
) -> Frame:
    points, size = points or build_constellation(settings.modulation), settings.block_size
    if not (size or names_matrix(settings.code)):
        raise InputError("--block-size must be at least 1, unless --code is a file")
    across = points.bits_per_symbol * layout.get("blocks", 1)
    code = build_code(settings, termination, size * across)
    if isinstance(code, LDPCCode):
        settings, size = (
            dataclasses.replace(settings, rate=None, puncture=None),
            size or -(-code.coded_bits // across),
        )
    return Frame(
        points,
        code,
        rate=settings.rate,
        puncture=settings.puncture,
        block_size=size,
        seed=settings.interleaver_seed,
        cyclic_prefix=settings.cyclic_prefix,
        **layout,
    )


def esn0_values(settings: SweepSettings, frame: Frame) -> list[float]:
    return list(settings.esn0 or map(frame.esn0_db, settings.ebn0 or ()))


def title(settings: LinkSettings) -> str:
    """Describe the link in one line, for a plot."""
    if waveform := getattr(settings, "waveform", None):  # which has its own frame
        return printable(f"{waveform}, {settings.channel}")
    channel, modulation = (Path(spec).name[:40] for spec in (settings.channel, settings.modulation))
    parts = [channel, modulation, f"code {Path(settings.code).name[:40]}"]
    parts += [f"rate {settings.rate}"] * bool(settings.rate)
    parts += [f"punctured {settings.puncture}"] * bool(settings.puncture)
    parts += [f"K = {settings.block_size}"] * bool(settings.block_size)
    for name, shown in _SHOWN.items():
        if (value := getattr(settings, name)) != getattr(LinkSettings, name):
            parts.append(shown.format(value))
    return printable(", ".join(parts))
