"""Builds the channel that the settings of a link describe."""

import logging
import math
import re
from collections.abc import Iterable
from typing import Any

from torchdfe.build.links import build_channel, build_frame, is_file
from torchdfe.errors import InputError, choose, squash
from torchdfe.io.profiles import read_profile, read_snapshots
from torchdfe.limits import MAX_LONG_TAPS
from torchdfe.link.amplifiers import RappAmplifier, SalehAmplifier
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.channel import Channel
from torchdfe.link.converter import Converter
from torchdfe.link.fading_channel import HF_CONDITIONS, FadingChannel
from torchdfe.link.frame import Frame
from torchdfe.link.link import Link
from torchdfe.link.measured_channel import MeasuredChannel
from torchdfe.settings.amplifier import parse_amplifier
from torchdfe.settings.groups import LinkSettings
from torchdfe.settings.values import number, several
from torchdfe.settings.waveforms import refuse_changed

FADING = ("doppler", "doppler_spectrum", "rician_k", "samples_per_symbol")
# An estimator listens for a whole number of these, so the true length stays unknown to it.
_WINDOW = 16
# Probes must be less than half a period of the Doppler apart. Data get at least so many symbols.
_PROBE_PERIOD, _LEAST_DATA = 0.45, 8
_AMPLIFIERS = {"saleh": SalehAmplifier, "rapp": RappAmplifier}

log = logging.getLogger("torchdfe")


def build_link(settings: LinkSettings) -> Link:
    channel = build_any_channel(settings)
    length = listening_length(settings, channel.length)
    frame = build_link_frame(settings, length, getattr(channel, "doppler", 0.0))
    return Link(frame, channel, length=length, **build_impairments(settings))


def build_impairments(settings: LinkSettings) -> dict[str, Any]:
    """Return the arguments that give a `Link` its amplifier and its converter."""
    found: dict[str, Any] = {"converter": Converter(settings.adc_bits)} if settings.adc_bits else {}
    if not settings.amplifier:
        refuse_changed(settings, ["roll_off"], "needs an --amplifier")
        return found
    name, numbers = parse_amplifier(settings.amplifier)
    return found | {"amplifier": _AMPLIFIERS[name](*numbers), "roll_off": settings.roll_off}


def listening_length(settings: LinkSettings, taps: int) -> int:
    if settings.channel_length and settings.channel_length < taps:
        raise InputError(f"--channel-length must be at least the channel's {taps} taps")
    whole = min(-(-taps // _WINDOW) * _WINDOW, MAX_LONG_TAPS)
    return settings.channel_length or (whole if settings.csi == "estimated" else taps)


def build_link_frame(settings: LinkSettings, length: int, doppler: float = 0.0) -> Frame:
    def build(**pilots: Any) -> Frame:
        layout = {"blocks": settings.codeword_blocks, "scrambler": settings.scrambler}
        return build_frame(settings, settings.termination, None, **layout, **pilots)

    if settings.pilots is not None or settings.csi != "estimated":
        return build(pilots=settings.pilots)
    frame = build(pilots=(probe := max(2 * length - 1, 8)))
    period, data = frame.prefixed_size // frame.blocks, frame.prefixed_size
    if doppler * (period + probe) <= _PROBE_PERIOD:
        return frame
    gaps = frame.blocks * math.ceil(period / max(_PROBE_PERIOD / doppler - probe, _LEAST_DATA))
    log.info("For this Doppler, %d pilots follow every %.0f symbols", probe, data / gaps)
    starts = [gap * probe + gap * data // gaps for gap in range(gaps + 1)]
    return build(pilot_positions=[start + place for start in starts for place in range(probe)])


def build_any_channel(settings: LinkSettings) -> Channel | ChangingChannel:
    spec = settings.channel
    shared = {
        name: getattr(settings, name) for name in ("antennas", "samples_per_symbol", "rician_k")
    }
    fading: dict[str, Any] = shared | {
        "doppler": settings.doppler,
        "spectrum": settings.doppler_spectrum,
    }
    if settings.snapshot_spacing:
        refuse(settings, (*FADING, "antennas"), "a response over time, which has its own")
        if not is_file(spec):
            raise InputError(
                f"--snapshot-spacing needs a file as --channel, and there is no {spec}"
            )
        measured = MeasuredChannel(read_snapshots(spec), spacing=settings.snapshot_spacing)
        log.info(
            "Read %d taps over time, on %d branch(es), from %s",
            measured.length,
            measured.branches,
            spec,
        )
        return measured
    if is_file(spec) and (profile := read_profile(spec)):
        log.info("Read the delays and powers of %d paths from %s", len(profile.delays), spec)
        delays = profile.delays * (settings.symbol_rate if profile.in_seconds else 1)
        if profile.in_seconds:
            log.info(
                "At %g Bd they span %.3g symbols", settings.symbol_rate, delays.max() - delays.min()
            )
        if profile.rician_k is not None:
            refuse(settings, ["rician_k"], "a profile that has its own")
            fading["rician_k"] = profile.rician_k
        return FadingChannel(profile.powers_db, delays, **fading)
    if not is_file(spec) and (condition := watterson_condition(spec)):
        refuse(settings, FADING[:2], f"{spec}, which has its own Doppler spread")
        return FadingChannel.watterson(*condition, symbol_rate=settings.symbol_rate, **shared)
    channel = build_channel(spec, settings.antennas)
    if not channel.fading:
        refuse(settings, FADING, "fixed taps; use rayleigh:L, or a file of delays and powers")
    elif settings.doppler or settings.rician_k or settings.samples_per_symbol > 1:
        return FadingChannel([0.0] * channel.length, **fading)
    return channel


def refuse(settings: LinkSettings, names: Iterable[str], what: str) -> None:
    """Refuse the settings among `names` that are not at their defaults."""
    refuse_changed(settings, names, f"does not apply to {what}")


def watterson_condition(spec: str) -> tuple[float, float] | None:
    if re.fullmatch("hf[a-z]*", squash(spec)):
        return HF_CONDITIONS[choose("channel", spec, HF_CONDITIONS)]
    name, _, values = spec.partition(":")
    if squash(name) != "watterson":
        return None
    try:
        delay_ms, spread_hz = several(number(0))(values)
    except ValueError:
        raise InputError(
            f"--channel {spec}: give the delay in ms and the spread in Hz, as in watterson:2,1"
        ) from None
    return delay_ms, spread_hz
