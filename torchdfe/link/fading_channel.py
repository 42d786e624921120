"""Paths that fade within a frame."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdfe.checks import as_generator, as_real, broadcast, check_finite, shape
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, check_number, choose
from torchdfe.limits import MAX_BRANCHES, MAX_DOPPLER, MAX_FRAME_SIZE, MAX_PATHS, MAX_TAPS
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.doppler import SPECTRA, fading_gains
from torchdfe.link.pulses import path_responses
from torchdfe.link.response import ChannelResponse
from torchdfe.link.trainable import hold

# The delay in ms and the Doppler spread in Hz of CCIR Recommendation 520's conditions.
HF_CONDITIONS = {
    "hf-good": (0.5, 0.1),
    "hf-moderate": (1.0, 0.5),
    "hf-poor": (2.0, 1.0),
    "hf-flutter": (0.5, 10.0),
}


class FadingChannel(ChangingChannel):
    """Independent Rayleigh or Rician paths, of unit mean energy on each antenna.

    Args:
        powers_db: Each path's mean power [paths]. An `nn.Parameter` trains.
        delays: In symbols, whole or not; by default 0, 1, 2 and so on.
        doppler: In cycles a symbol: the largest shift for `"jakes"`, and twice the standard
            deviation for `"gaussian"`. With 0, the taps are constant within a frame.
        spectrum: `"jakes"` or `"gaussian"`.
        rician_k: The steady power over the fading one: of the first path, or of each [paths].
            The steady part has no Doppler shift, and a random phase in each frame and antenna.
        antennas: Branches that fade independently.
        samples_per_symbol: 1 or 2. With 2, each antenna gives two branches: the phases.
        rolloff: Of the pulse that spreads a path over the samples.

    >>> FadingChannel([0, -3], [0, 2], doppler=1e-3, antennas=2)(5, symbols=100).taps.shape
    torch.Size([5, 2, 102, 3])
    """

    def __init__(
        self,
        powers_db: Any,
        delays: Any = None,
        *,
        doppler: float = 0.0,
        spectrum: str = "jakes",
        rician_k: Any = 0.0,
        antennas: int = 1,
        samples_per_symbol: int = 1,
        rolloff: float = 0.35,
    ) -> None:
        super().__init__()
        self.doppler = check_number("doppler, in cycles a symbol,", doppler, 0, MAX_DOPPLER)
        self.spectrum = choose("spectrum", spectrum, SPECTRA)
        phases = check_count("samples_per_symbol", samples_per_symbol, 1, 2)
        self.antennas = check_count("antennas", antennas, 1, MAX_BRANCHES // phases)
        powers = _for_each_path("powers_db", powers_db)
        count = check_count("the number of paths", len(powers), 1, MAX_PATHS)
        delays = _for_each_path("delays", range(count) if delays is None else delays, count)
        span = float(delays.max() - delays.min())
        check_number("the span of the delays, in symbols,", span, 0, MAX_TAPS - 1)
        responses = path_responses(delays, phases, check_number("rolloff", rolloff, 0, 1))
        self.length = check_count("the number of taps", responses.shape[2], 1, MAX_TAPS)
        self.branches = self.antennas * phases
        self.amplitudes, self.responses = hold(powers_db, powers, _amplitudes), Constant(responses)

        factor = as_real("rician_k", rician_k).detach().double().cpu()
        if not (factor >= 0).all():
            raise InputError("rician_k must not be negative or NaN; it is a ratio, not in dB")
        factor = factor * (torch.arange(count) == 0) if not factor.dim() else factor
        fading = 1 / (1 + broadcast("rician_k", factor.nan_to_num(0.0, math.inf), (count,)))
        self.is_rician = bool((fading < 1).any())
        self.shares = Constant(torch.stack([fading, 1 - fading]).sqrt()[..., None])

    @classmethod
    def watterson(
        cls,
        delay_ms: float | str,
        spread_hz: float | None = None,
        *,
        symbol_rate: float = 2400,
        **options: Any,
    ) -> "FadingChannel":
        """Return the HF channel of MIL-STD-188-110C, Appendix E: two equal Gaussian paths.

        Give their delay and Doppler spread; or `"hf-good"`, `"hf-moderate"`, `"hf-poor"` or
        `"hf-flutter"`. As there, the delay is rounded to a quarter of a symbol. The `options` are
        those of the class.
        """
        if isinstance(delay_ms, str) and spread_hz is None:
            delay_ms, spread_hz = HF_CONDITIONS[choose("HF condition", delay_ms, HF_CONDITIONS)]
        rate = check_number("symbol_rate", symbol_rate, 1e-3, 1e12)
        delay = round(4e-3 * check_number("delay_ms", delay_ms, 0, 1e6) * rate) / 4
        doppler = check_number("spread_hz", spread_hz, 0, MAX_DOPPLER * rate) / rate
        return cls(
            [0, 0], [0, delay], doppler=min(doppler, MAX_DOPPLER), spectrum="gaussian", **options
        )

    def forward(
        self, blocks: int, generator: torch.Generator | None = None, *, symbols: int = 256
    ) -> ChannelResponse:
        amplitudes, generator = self.amplitudes.value(), as_generator(generator, self.shares.device)
        paths = (check_count("blocks", blocks, 1), self.antennas, len(amplitudes))
        times = check_count("symbols", symbols, 1, MAX_FRAME_SIZE) + self.length - 1
        gains = fading_gains(
            math.prod(paths), times, self.doppler, self.spectrum, amplitudes, generator
        ).unflatten(0, paths)
        if self.is_rician:
            fading, steady = self.shares.value()
            phases = fading_gains(math.prod(paths), 1, 0, "", amplitudes, generator).sgn()
            gains = fading * gains + steady * phases.unflatten(0, paths)
        responses = amplitudes[:, None, None] * self.responses.value()
        taps = torch.einsum("bapn,psl->basnl", gains, responses)
        return ChannelResponse(taps.flatten(1, 2).contiguous())

    def extra_repr(self) -> str:
        return f"{self.length} taps, {self.branches} branches, {self.spectrum} {self.doppler:g}"


def _for_each_path(name: str, value: Any, count: int | None = None) -> Tensor:
    values = as_real(name, value).detach().double()
    check_finite(name, values)
    if values.dim() != 1 or count not in (None, len(values)):
        raise InputError(f"{name} must have a value for each path, got the shape {shape(values)}")
    return values


def _amplitudes(powers_db: Tensor) -> Tensor:
    return (powers_db.real * (math.log(10) / 10)).log_softmax(0).div(2).exp() + 0j
