"""Follows the clock and the carrier through a capture, outwards from where it was found.

Each block of samples is compared with what the symbols and one fixed response predict. The result
is the stiffest curve that fits: none where there is no offset, a line, or a slow wander.
"""

from typing import NamedTuple

import numpy as np

from torchdfe.captures.least_squares import response
from torchdfe.captures.resampling import Curve, Resampler, Track, filtered, whitener

BLOCK = 256  # symbols
_MOST_BLOCKS = 64  # in one step outwards, and behind its prediction
_PATIENCE = 256  # blocks without a match, after which the signal has ended
_CONTEXT = 48  # symbols that the whitener and the response reach
_DELAYS = np.arange(-48, 49) / 16  # in symbols
_CHANCE = 0.06  # a match that noise does not reach


class Followed(NamedTuple):
    track: Track
    start: int  #: the first block that matches, and the end of the last
    stop: int
    lost: int  #: the symbols in between whose blocks do not match


class _Blocks(NamedTuple):
    middle: np.ndarray  #: in symbols
    time: np.ndarray
    carrier: np.ndarray
    match: np.ndarray  #: the squared correlation with the prediction

    def where(self, kept: np.ndarray | slice) -> "_Blocks":
        return _Blocks(*(x[kept] for x in self))


def repeated(symbols: np.ndarray, start: int, stop: int) -> np.ndarray:
    return symbols[np.arange(start, stop) % len(symbols)]


class _Template:
    """The response on the symbols from `start` to `stop`, behind a whitening filter."""

    def __init__(
        self, source: Resampler, symbols: np.ndarray, track: Track, start: int, stop: int
    ) -> None:
        self.source, self.symbols = source, symbols
        samples = source(track, start, stop)
        self.whitener = whitener(samples)
        known = repeated(symbols, start, stop)
        self.taps = response(filtered(samples, self.whitener), known, len(symbols), 24).taps
        turns = np.fft.fftfreq(2 * BLOCK, 0.5)[:, None] * _DELAYS
        self.steering = np.exp(2j * np.pi * turns).astype(np.complex64)

    def measure(self, track: Track, start: int, count: int) -> _Blocks:
        from scipy import fft
        from scipy.signal import oaconvolve

        span = start - _CONTEXT, start + count * BLOCK + _CONTEXT
        heard = filtered(self.source(track, *span), self.whitener)
        known = repeated(self.symbols, *span)[:, None]
        expected = oaconvolve(np.broadcast_to(known, heard.shape), self.taps, "same", axes=0)
        heard, expected = (
            fft.fft(x[_CONTEXT:-_CONTEXT].reshape(count, -1).astype(np.complex64))
            for x in (heard, expected)
        )
        heard[:, 0] = expected[:, 0] = 0
        sums, rows = (heard * expected.conj()) @ self.steering, np.arange(count)
        sizes = np.abs(sums) if self.source.is_complex else sums.real
        at = sizes[:, 1:-1].argmax(1) + 1
        before, peak, after = (sizes[rows, at + shift] for shift in (-1, 0, 1))
        fraction = ((after - before) / np.maximum(4 * peak - 2 * (before + after), 1e-20)).clip(
            -1, 1
        )
        middle = start + BLOCK * (rows + 0.5)
        time = track.time(middle + _DELAYS[at] + fraction / 16)
        carrier = track.carrier(middle) + np.angle(sums[rows, at]) / (2 * np.pi)
        norms = np.linalg.norm(heard, axis=1) * np.linalg.norm(expected, axis=1)
        return _Blocks(middle, time, carrier, np.square(peak.clip(0) / (norms + 1e-20)))


def follow(
    source: Resampler, symbols: np.ndarray, track: Track, start: int, stop: int, reach: float
) -> Followed | None:
    """Follow up to `reach` symbols each way from those that `track` is known to fit."""
    template = _Template(source, symbols, track, start, stop)
    count = max((stop - start) // BLOCK, 1)
    first = template.measure(track, start, count)
    least = max(0.35 * float(np.median(first.match)), _CHANCE)
    found = _unwrapped(first.where(first.match > least), track, 0.0)
    if not len(found.middle):
        return None
    parts = [found]
    for way, edge in ((1, start + count * BLOCK), (-1, start)):
        # Blocks are listed outwards.
        recent, gone, missed = found.where(slice(None, None, way)), 0, 0
        while gone < reach and missed < _PATIENCE:
            ahead = Track(*(_line(recent.middle, *x) for x in zip(recent[1:3], track, strict=True)))
            end = ahead.time.inverse(source.recording.size if way > 0 else 0)
            step = min(len(recent.middle), round(way * (end - edge) / BLOCK))
            if step < 1:
                break
            new = template.measure(ahead, edge if way > 0 else edge - step * BLOCK, step)
            new = new.where(slice(None, None, way))
            behind = recent.carrier[-1] - ahead.carrier(recent.middle[-1])
            new = _unwrapped(new.where(new.match > least), ahead, float(behind))
            parts.append(new)
            recent = _joined([recent, new]).where(slice(-_MOST_BLOCKS, None))
            edge, gone = edge + way * step * BLOCK, gone + step * BLOCK
            missed = 0 if len(new.middle) else missed + step
    blocks = _joined(parts)
    blocks = blocks.where(blocks.middle.argsort())
    # A block that matches alone does so by chance, or by a header that the files share.
    touches = np.diff(blocks.middle) == BLOCK
    blocks = blocks.where(np.r_[touches, False] | np.r_[False, touches])
    if not len(blocks.middle):
        return None
    time = _stiffest(blocks.middle, blocks.time, source.per_symbol, 0.005 * source.per_symbol)
    carrier = _stiffest(blocks.middle, blocks.carrier, 0.0, 0.001)
    start, stop = int(blocks.middle[0]) - BLOCK // 2, int(blocks.middle[-1]) + BLOCK // 2
    track = Track(time, carrier) if source.is_complex else Track(time)
    return Followed(track, start, stop, stop - start - BLOCK * len(blocks.middle))


def _joined(parts: list[_Blocks]) -> _Blocks:
    return _Blocks(*map(np.concatenate, zip(*parts, strict=True)))


def _unwrapped(blocks: _Blocks, track: Track, last: float) -> _Blocks:
    """Choose the whole cycles by which the carrier leaves `track` least from block to block."""
    expected = track.carrier(blocks.middle)
    astray = np.unwrap(np.r_[last, blocks.carrier - expected], period=1)[1:]
    return blocks._replace(carrier=expected + astray)


def _line(places: np.ndarray, values: np.ndarray, known: Curve) -> Curve:
    """Fit a line. One point takes the slope that is `known`."""
    centred = places - places.mean()
    slope = (
        centred @ (values - values.mean()) / (centred @ centred) if centred.any() else known.slope
    )
    return Curve(float(values.mean() - slope * places.mean()), float(slope))


def _stiffest(places: np.ndarray, values: np.ndarray, nominal: float, harmless: float) -> Curve:
    """Keep the `nominal` slope, and allow no wander, unless the values clearly show otherwise."""
    from scipy.signal import oaconvolve

    line = _line(places, values, Curve(0.0, nominal))
    left, count = values - line(places), len(places)
    scatter = left @ left / max(count - 2, 1)
    best, wander = 0.7 * scatter, None
    for width in 2.0 ** np.arange(-0.5, np.log2(count / 8), 0.5) if count >= 16 else ():
        kernel = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / width) ** 2)
        sums, weights = (oaconvolve(x, kernel, "same") for x in (left, np.ones(count)))
        # Each block is judged by what its neighbours alone say of it.
        if (error := np.mean((left - (sums - left) / (weights - 1)) ** 2)) < best:
            best, wander = error, sums / weights
    if wander is not None and wander.std() > harmless:
        return line._replace(knots=places, wander=wander)
    drift = abs(line.slope - nominal) * places.std()
    if drift > max(4 * np.sqrt(scatter / count), harmless / 2):
        return line
    return Curve(float(np.mean(values - nominal * places)), nominal)
