"""The general form of a channel: taps that may change, on one or more branches."""

from typing import NamedTuple

from torch import Tensor, nn
from torch.fft import fft, ifft
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.limits import MAX_TAPS


class ChannelResponse(NamedTuple):
    """Taps for y[r, n] = Σ_l h[r, n, l]·x[n-l] + w[r, n], in place of a plain tensor of taps.

    A branch r is an antenna, or one phase of an oversampled signal. The samples that go with it
    are [..., R, K+L-1], and the noise of different samples and branches is independent.
    """

    taps: Tensor  #: [..., R, K+L-1, L]; or [..., R, 1, L] if they are constant
    #: What a rotation of the symbols has multiplied these taps by, [..., K+L-1, L].
    rotation: Tensor | None = None
    #: The sizes of a cyclic prefix and of its block, if the symbols are a run of such blocks.
    prefix: tuple[int, int] | None = None
    estimated: bool = (
        False  #: whether an estimator found them, so that they may only seem to change
    )


class BlockTaps(Tensor):
    """Taps [B, L] for any equalizer, which carry a fuller `response` for those that can use it.

    They are its one branch's mean over time. Computing with them gives plain tensors.
    """

    response: ChannelResponse
    __torch_function__ = nn.Parameter.__torch_function__

    @staticmethod
    def of(response: ChannelResponse) -> "BlockTaps":
        taps = response.taps[:, 0].mean(1).contiguous().as_subclass(BlockTaps)
        taps.response = response
        return taps


Taps = Tensor | ChannelResponse


def general(taps: Taps) -> Tensor:
    """Return any taps as [..., R, 1 or K+L-1, L]."""
    return taps.taps if isinstance(taps, ChannelResponse) else taps[..., None, None, :]


def padded(taps: Taps, later: int) -> Taps:
    """Add `later` taps that are zero."""
    if isinstance(taps, ChannelResponse):
        return ChannelResponse(pad(taps.taps, (0, later))) if later else taps
    return pad(taps, (0, later)) if later else taps


def convolve(symbols: Tensor, taps: Taps, direct: int = MAX_TAPS) -> Tensor:
    """Return the noiseless samples of symbols [B, K]: [B, K+L-1], or [B, R, K+L-1].

    More than `direct` constant taps go through the FFT.
    """
    blocks, size = symbols.shape
    if (full := general(taps)).shape[-1] > direct and full.shape[-2] == 1:
        count = size + full.shape[-1] - 1
        points = 1 << (count - 1).bit_length()
        samples = ifft(fft(symbols, points)[:, None] * fft(full[..., 0, :], points))[..., :count]
        return samples if isinstance(taps, ChannelResponse) else samples[:, 0]
    if isinstance(taps, ChannelResponse):
        return ops.convolve(symbols, taps.taps.expand(blocks, -1, -1, -1))
    delay = taps.shape[-1] - 1
    return ops.correlate(symbols, taps.flip(-1).conj().expand(blocks, -1), delay, size + delay)
