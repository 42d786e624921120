"""Puts an amplifier and a converter into a link, and finds the linear model that fits it best."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.arithmetic import squared
from torchdfe.checks import check_finite, check_module, readable, shape, value_checks
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_number
from torchdfe.link.frame import Frame
from torchdfe.link.interleaver import random_bits_of
from torchdfe.link.response import ChannelResponse, Taps, general

ROLL_OFF = 0.2
OVERSAMPLING = 4
_GUARD = 32  # silent symbols, in which the pulses of a frame's two ends die away
_REACH = 8  # symbols on each side, over which the linear model follows an amplifier's memory
_PROBE_SYMBOLS, _PROBE_SEED = 1 << 15, 24


class LinearModel(NamedTuple):
    """All that a linear receiver is told."""

    taps: Taps
    noise_var: Tensor  #: with the distortion, [B]


class Transmitter(nn.Module):
    """Shapes symbols as root raised cosines, amplifies them, and samples the matched filter.

    The amplifier's power and linear response are measured on fixed random frames. That is done on
    each use, so they follow an amplifier or points that train.
    """

    def __init__(self, frame: Frame, amplifier: nn.Module, roll_off: float) -> None:
        super().__init__()
        check_module("amplifier", amplifier)
        self.amplifier, self.roll_off = amplifier, check_number("roll_off", roll_off, 0, 1)
        frames = -(-_PROBE_SYMBOLS // (frame.size + _GUARD))
        bits = random_bits_of(frames * frame.block_bits, _PROBE_SEED).view(frames, -1)
        self.probe_bits = Constant(bits.to(frame.block_index.device), persistent=False)

    def forward(
        self, frame: Frame, symbols: Tensor, taps: Taps, noise_var: Tensor
    ) -> tuple[Tensor, LinearModel]:
        """Return what enters the channel in place of `symbols` [B, K], and the best model."""
        with value_checks(False):
            probe = frame.place(frame.constellation(self.probe_bits.value())).to(symbols.dtype)
        received, energy = self._amplify(probe)
        scale = (squared(probe).sum() / energy).sqrt()
        if readable(scale) and not 0 < scale < math.inf:
            raise InputError(
                "the amplifier's output is all zero, or contains NaN or infinite values"
            )
        model = _through(*_linear_part(probe, scale * received), taps, noise_var)
        return scale * self._amplify(symbols)[0], model

    def _amplify(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """Return the matched filter's samples [B, K], and the energy of all the waveforms."""
        size = symbols.shape[1]
        count = (-(-size // _GUARD) + 1) * _GUARD
        pulse = self._spectrum(count, symbols)
        spectrum = torch.fft.fft(pad(symbols, (_GUARD // 2, 0)), count).repeat(1, OVERSAMPLING)
        waveform = torch.fft.ifft(spectrum * (OVERSAMPLING * pulse))
        amplified = _apply("amplifier", self.amplifier, waveform)
        aliases = (torch.fft.fft(amplified) * pulse).unflatten(1, (OVERSAMPLING, count))
        received = torch.fft.ifft(aliases.mean(1)).narrow(1, _GUARD // 2, size)
        return received, torch.view_as_real(amplified).square().sum() / OVERSAMPLING

    def _spectrum(self, count: int, like: Tensor) -> Tensor:
        """Taken from its spectrum, the pulse meets Nyquist's condition exactly."""
        index = torch.arange(OVERSAMPLING * count, dtype=like.real.dtype, device=like.device)
        past_nyquist = (torch.minimum(index, len(index) - index) - count // 2) / count
        edge = (past_nyquist / max(self.roll_off, 1e-9) + 0.5).clamp(0, 1)
        return (math.pi / 2 * (1 - edge)).sin()


def convert(
    converter: nn.Module, samples: Tensor, model: LinearModel
) -> tuple[Tensor, LinearModel]:
    """Return the converter's output, and the model with each frame's own gain and error."""
    output = _apply("converter", converter, samples)
    check_finite("the converter's output", output)
    power = squared(samples).mean(-1, keepdim=True).clamp(min=torch.finfo(samples.dtype).tiny)
    gain = (output * samples.conj()).mean(-1, keepdim=True) / power
    error = squared(output - gain * samples).flatten(1).mean(1)
    noise_var = squared(gain).flatten(1).mean(1) * model.noise_var + error
    if isinstance(model.taps, ChannelResponse):
        return output, LinearModel(ChannelResponse(gain[..., None] * model.taps.taps), noise_var)
    return output, LinearModel(gain * model.taps, noise_var)


def _apply(name: str, module: nn.Module, signal: Tensor) -> Tensor:
    output = module(signal)
    if not isinstance(output, Tensor) or output.shape != signal.shape:
        found = shape(output) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(f"the {name} must return its input's shape {shape(signal)}, got {found}")
    return output.to(signal.dtype).resolve_conj()


def _linear_part(sent: Tensor, received: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least-squares response, and the autocorrelation of the rest, at lags ±`_REACH`."""
    count, (sent, received) = (
        sent.numel(),
        (pad(x, (_REACH, _REACH)).flatten() for x in (sent, received)),
    )
    sent, received = torch.fft.fft(sent), torch.fft.fft(received)
    lags = torch.arange(-_REACH, _REACH + 1, device=sent.device)
    own, cross = torch.fft.ifft(squared(sent)), torch.fft.ifft(received * sent.conj())
    response = torch.linalg.solve(own[lags[:, None] - lags], cross[lags])
    gains = torch.fft.fft(torch.zeros_like(sent).index_copy(0, lags % len(sent), response))
    return response, torch.fft.ifft(squared(received - gains * sent))[lags] / count


def _through(response: Tensor, correlation: Tensor, taps: Taps, noise_var: Tensor) -> LinearModel:
    """Follow both through the channel. What falls outside its L taps counts as noise."""
    given = general(taps)
    length = given.shape[-1]
    count = length + 2 * _REACH
    spectrum = torch.fft.fft(given, count)
    spread = torch.fft.ifft(spectrum * torch.fft.fft(response, count))
    inside = spread.narrow(-1, _REACH, length).contiguous()
    outside = squared(spread[..., :_REACH]).sum(-1) + squared(spread[..., -_REACH:]).sum(-1)
    density = torch.fft.fft(pad(correlation, (0, length - 1)).roll(-_REACH)).real
    distortion = (squared(spectrum) * density).mean(-1).clamp(min=0) + outside
    best = ChannelResponse(inside) if isinstance(taps, ChannelResponse) else inside[..., 0, 0, :]
    return LinearModel(best, noise_var + distortion.mean((-2, -1)))
