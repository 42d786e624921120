"""Settings that several commands share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.amplifier import AMPLIFIER_HELP, amplifier
from torchdfe.settings.base import Settings, setting
from torchdfe.settings.values import count, number, one_of, several, sweep, switch, text

# Keys that say one thing in two ways: a flag for one replaces a config file's other.
ALTERNATIVES = [("esn0", "ebn0", "snr", "margin"), ("rate", "puncture")]
# Keys whose value may be a file.
FILE_KEYS = ("channel", "modulation", "code", "calibration", "canceller")

MODULATION_HELP = (
    "bpsk, qpsk, 8psk, 16psk, 16qam, 32qam, 64qam, 256qam, nrz, 4pam, 8pam, 16apsk, 32apsk, or a "
    "file of points"
)
CHANNEL_HELP = (
    "awgn, proakis-a, proakis-b, proakis-c, rayleigh:L, watterson:DELAY_MS,SPREAD_HZ, hf-good, "
    "hf-moderate, hf-poor, hf-flutter, a file of taps or of delays and powers, or taps: 1,0.5-0.2j"
)


def names_matrix(code: str) -> bool:
    return bool(re.search(r"\.(alist|qc|txt|csv|mat|np[yz])(:[^/\\]+)?$", code, re.IGNORECASE))


def overridden(values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` with those `given` in their place, and without any that they outdate."""
    outdated = {name for group in ALTERNATIVES if given.keys() & set(group) for name in group}
    if (code := text(given.get("code", ""))).lower() == "none" or names_matrix(code):
        outdated |= {"rate", "puncture"}
    return {name: x for name, x in values.items() if name not in outdated} | dict(given)


@dataclass(frozen=True, kw_only=True)
class FrameSettings(Settings):
    modulation: str = setting("8psk", text, MODULATION_HELP)
    code: str = setting(
        "7,5", text, "octal generators, rsc:23,33 (recursive), 5g, an LDPC matrix's file, or none"
    )
    rate: str | None = setting(
        None, text, "1/2, 2/3, 3/4 or 5/6 (default: not punctured); for 5g, any fraction (1/2)"
    )
    puncture: str | None = setting(
        None,
        text,
        "a pattern, with a row for each generator: '11;01'; for a matrix, its columns that are not "
        "sent: 1-8,20",
    )
    block_size: int = setting(
        256,
        count(0, limits.MAX_BLOCK_SIZE),
        "symbols in a block; a code from a file makes the default 0: as many as it fills",
    )
    interleaver_seed: int = setting(0, count(0), "chooses the interleaver")
    cyclic_prefix: int = setting(
        0, count(0, limits.MAX_LONG_TAPS), "last symbols of each block that are also sent before it"
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        fitted = {"block_size": 0} if names_matrix(str(values.get("code")).strip()) else {}
        return super().parse({**fitted, **values})


@dataclass(frozen=True, kw_only=True)
class LinkSettings(FrameSettings):
    channel: str = setting("proakis-c", text, CHANNEL_HELP)
    doppler: float = setting(
        0.0,
        number(0, limits.MAX_DOPPLER),
        "for rayleigh:L or a profile: the largest shift, in cycles a symbol",
    )
    doppler_spectrum: str = setting(
        "jakes", one_of("jakes", "gaussian"), "jakes; or gaussian, with --doppler as twice its rms"
    )
    rician_k: float = setting(0.0, number(0), "the first path's steady power over its fading one")
    symbol_rate: float = setting(
        2400.0, number(1e-3, 1e12), "in Bd, for delays and spreads in s and Hz"
    )
    snapshot_spacing: float | None = setting(
        None,
        number(1e-3, 1e9),
        "--channel is a response over time, with rows this many symbols apart",
    )
    antennas: int = setting(
        1, count(1, limits.MAX_BRANCHES), "independent branches; Es/N0 is that of one"
    )
    samples_per_symbol: int = setting(1, count(1, 2), "1, or 2 on a channel of fading paths")
    codeword_blocks: int = setting(
        1, count(1, limits.MAX_FRAME_SIZE), "blocks that a codeword fills"
    )
    pilots: int | None = setting(
        None,
        count(0, limits.MAX_PREAMBLE),
        "known symbols around each block (default: 0; for --csi estimated, 2L-1)",
    )
    scrambler: bool = setting(False, switch, "add pseudo-random bits to the interleaved ones")
    termination: str = setting(
        "zero", one_of("zero", "tail-biting", "none"), "of the code: zero, tail-biting or none"
    )
    csi: str = setting("known", one_of("known", "estimated"), "known, or estimated by the receiver")
    channel_length: int | None = setting(
        None,
        count(1, limits.MAX_LONG_TAPS),
        "taps that the receiver allows for (default: the channel's; estimated, 16, 32, …)",
    )
    amplifier: str | None = setting(None, amplifier, f"acts on the shaped pulse: {AMPLIFIER_HELP}")
    roll_off: float = setting(0.2, number(0, 1), "of the pulse that --amplifier is given")
    adc_bits: int | None = setting(None, count(1, 24), "clip and quantize the samples to this many")


@dataclass(frozen=True, kw_only=True)
class DecoderSettings(Settings):
    rounds: int = setting(20, count(1, limits.MAX_ROUNDS), "of an LDPC decoder, in each pass")
    check_rule: str = setting(
        "sum-product",
        one_of("sum-product", "min-sum"),
        "of an LDPC decoder: sum-product or min-sum",
    )


@dataclass(frozen=True, kw_only=True)
class ReceiverSettings(DecoderSettings):
    """Each receiver reads those that apply to it."""

    iterations: int = setting(4, count(0, limits.MAX_ITERATIONS), "turbo iterations after pass 0")
    beta: tuple[float, ...] | None = setting(
        None,
        several(number(0, 100)),
        "floor on the predicted variance, or one for each iteration (default: 0.2, lower for dense "
        "points; uncoded 0)",
    )
    predictor: str | None = setting(
        None, one_of("symbol", "bit"), "symbol or bit (default: the calibration's, or symbol)"
    )
    prediction_steps: int = setting(3, count(0, limits.MAX_PREDICTION_STEPS), "fixed-point steps")
    calibration: str | None = setting(
        None, text, "for iv-dfe-ep, iv-dfe-app, list-dfe or fd-ep: a trained file or a shipped name"
    )
    canceller: str | None = setting(None, text, "the folder or file of train --model canceller")
    any_amplifier: bool = setting(
        False, switch, "take a --canceller that was trained for another --amplifier"
    )
    self_iterations: int | None = setting(
        None,
        count(0, limits.MAX_SELF_ITERATIONS),
        "for iv-dfe-ep or fd-ep (default: 0 and 3, or the calibration's)",
    )
    damping: float | None = setting(
        None, number(0, 1), "for fd-ep: the share of old estimates that stays (default: rising)"
    )
    survivors: int | None = setting(
        None, count(1, limits.MAX_SURVIVORS), "for list-dfe (default: one a point, from 8 to 128)"
    )
    stretch: int | None = setting(
        None,
        count(1),
        "most symbols that IV filters serve where taps change (default: 32; 8 for points denser "
        "than 16-QAM's)",
    )
    reestimate: bool = setting(
        True, switch, "estimate the channel again from the decoder's symbols"
    )
    llr_scale: float = setting(1.0, number(1e-3, 1e3), "a factor on the equalizer's extrinsic LLRs")
    early_stop: bool = setting(False, switch, "stop iterating on blocks that have converged")
    best_pass: bool = setting(
        True, switch, "report each frame's best pass so far; no gives each pass's own decisions"
    )


@dataclass(frozen=True, kw_only=True)
class ComputeSettings(Settings):
    backend: str = setting(
        "auto", one_of("auto", "torch", "numba", "triton"), "auto, torch, numba or triton"
    )
    device: str = setting("auto", one_of("auto", "cpu", "cuda"), "auto, cpu or cuda")


@dataclass(frozen=True, kw_only=True)
class RunSettings(ComputeSettings):
    seed: int = setting(0, count(0), "the same seed gives the same result")
    out: str | None = setting(
        None, text, "the results' folder (default: runs/COMMAND, or the next free one)"
    )


@dataclass(frozen=True, kw_only=True)
class SweepSettings(Settings):
    esn0: tuple[float, ...] | None = setting(
        None, sweep, "Es/N0 in dB: a value, a list, or start:stop:step with the stop included"
    )
    ebn0: tuple[float, ...] | None = setting(None, sweep, "Eb/N0 in dB, in place of --esn0")

    def __post_init__(self) -> None:
        if (self.esn0 is None) == (self.ebn0 is None):
            raise InputError("give the SNRs as either --esn0 or --ebn0, such as --esn0 12:18:1")
