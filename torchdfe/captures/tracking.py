"""Follows the clock and the carrier through a capture, outwards from where it was found.

Each block of samples is compared with what the symbols and one fixed response predict. The result
is the stiffest curve that fits: none where there is no offset, a line, or a slow wander.
Where samples were dropped or inserted, the curve has a step.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchdfe.captures.acquisition import found_again
from torchdfe.captures.least_squares import expected_samples, response
from torchdfe.captures.resampling import Curve, Resampler, Track, filtered, whitener

BLOCK = 256  # symbols
_MOST_BLOCKS = 64  # in one step outwards, and behind its prediction
_PATIENCE = 256  # blocks without a match, after which the signal has ended
_CONTEXT = 48  # symbols that the whitener and the response reach
_DELAYS = np.arange(-48, 49) / 16  # in symbols
_CHANCE = 0.06  # a match that noise does not reach
_LEAST_SLIP = 0.08  # in symbols
_INSIDE = 96  # symbols from the middles of the blocks around a slip to the ends of its ramp
_SIDE = 6  # blocks on each side of a slip that measure it


class Followed(NamedTuple):
    track: Track
    start: int  #: the first block that matches, and the end of the last
    stop: int
    lost: int  #: the symbols in between whose blocks do not match

    @property
    def slips(self) -> list[tuple[int, int]]:
        """The symbols between which each lies."""
        breaks, wider = self.track.time.breaks.astype(int).tolist(), _INSIDE + BLOCK // 2
        return [(a - wider, b + wider) for a, b in zip(breaks[::2], breaks[1::2], strict=False)]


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
        samples, known = source(track, start, stop), repeated(symbols, start, stop)
        self.whitener = whitener(samples)
        samples, half = filtered(samples, self.whitener), len(known) // 2
        whole, *halves = (
            response(samples[x], known[x], len(symbols), 24)
            for x in (slice(None), slice(half), slice(half, None))
        )
        best = max(halves, key=lambda x: x.share)  # a slip would blur the whole
        self.taps = (best if best.share > whole.share + 0.03 else whole).taps
        turns = np.fft.fftfreq(2 * BLOCK, 0.5)[:, None] * _DELAYS
        self.steering = np.exp(2j * np.pi * turns).astype(np.complex64)

    def measure(self, track: Track, start: int, count: int) -> _Blocks:
        from scipy import fft

        span = start - _CONTEXT, start + count * BLOCK + _CONTEXT
        received = filtered(self.source(track, *span), self.whitener)
        expected = expected_samples(repeated(self.symbols, *span), self.taps)
        received, expected = (
            fft.fft(x[_CONTEXT:-_CONTEXT].reshape(count, -1).astype(np.complex64))
            for x in (received, expected)
        )
        received[:, 0] = expected[:, 0] = 0
        sums, rows = (received * expected.conj()) @ self.steering, np.arange(count)
        sizes = np.abs(sums) if self.source.is_complex else sums.real
        at = sizes[:, 1:-1].argmax(1) + 1
        before, peak, after = (sizes[rows, at + shift] for shift in (-1, 0, 1))
        fraction = (after - before) / np.maximum(4 * peak - 2 * (before + after), 1e-20)
        peak = peak * (np.abs(_DELAYS[at]) < _DELAYS[-2])  # at the edge, it lies further out
        middle = start + BLOCK * (rows + 0.5)
        time = track.time(middle + _DELAYS[at] + fraction.clip(-1, 1) / 16)
        carrier = track.carrier(middle) + np.angle(sums[rows, at]) / (2 * np.pi)
        norms = np.linalg.norm(received, axis=1) * np.linalg.norm(expected, axis=1)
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
        is_new = True
        while gone < reach and missed < _PATIENCE:
            measured = zip(recent[1:3], track, strict=True)
            ahead = Track(*(_onward(recent.middle, *x) for x in measured))
            if missed > 1 and is_new:  # has the signal slipped too far for a block to show?
                last, is_new = int(recent.middle[-1]), False
                place = last + 2 * BLOCK if way > 0 else last - 5 * BLOCK
                if abs(lead := found_again(source, symbols, ahead, place)) > 2:
                    # The last blocks are moved to where they would lie on the slip's far side.
                    recent = recent._replace(middle=recent.middle + lead)
                    edge = last + way * (BLOCK // 2 + BLOCK * math.ceil(max(way * lead, 0) / BLOCK))
                    missed = 0
                    continue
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
            missed = abs(edge - new.middle[-1]) // BLOCK if len(new.middle) else missed + step
            is_new |= bool(len(new.middle))
    blocks = _joined(parts)
    blocks = blocks.where(blocks.middle.argsort())
    # A block that matches alone does so by chance, or by a header that the files share.
    touches = np.diff(blocks.middle) == BLOCK
    blocks = blocks.where(np.r_[touches, False] | np.r_[False, touches])
    if not len(blocks.middle):
        return None
    slips = _slips(blocks, source.per_symbol)
    start, stop = int(blocks.middle[0]) - BLOCK // 2, int(blocks.middle[-1]) + BLOCK // 2
    lost = int(np.delete(np.diff(blocks.middle) - BLOCK, slips).sum())
    rate = source.per_symbol
    time = _with_steps(blocks.middle, blocks.time, slips, rate, 0.005 * rate)
    carrier = _with_steps(blocks.middle, blocks.carrier, slips, 0.0, 0.001)
    return Followed(Track(time, carrier) if source.is_complex else Track(time), start, stop, lost)


def _slips(blocks: _Blocks, per_symbol: float) -> list[int]:
    """Return the blocks after which the time steps for good."""
    left = blocks.time - _slope(blocks.middle, blocks.time) * blocks.middle
    steps, slips = np.abs(np.diff(left)), list[int]()
    least = max(7 * float(np.median(steps)), _LEAST_SLIP * per_symbol)
    # The block that holds a small slip lies halfway.
    for at in sorted(np.flatnonzero(steps > least / 2).tolist(), key=lambda at: -steps[at]):
        step = np.median(left[at + 1 : at + 4]) - np.median(left[max(at - 2, 0) : at + 1])
        if abs(step) > least and all(abs(at - other) > 2 for other in slips):
            slips.append(at)
    return sorted(slips)


def _with_steps(
    places: np.ndarray, values: np.ndarray, slips: list[int], nominal: float, harmless: float
) -> Curve:
    """Return the stiffest curve that steps at the slips."""
    left, steady = values - _slope(places, values) * places, values.copy()
    sides = np.split(left, np.add(slips, 1).astype(int))
    steps = [np.median(b[:_SIDE]) - np.median(a[-_SIDE:]) for a, b in itertools.pairwise(sides)]
    # A clock's steps are whole samples, unless the recording was resampled afterwards.
    steps = [round(x) if abs(x - round(x)) < 0.1 * nominal else x for x in steps]
    shifts = np.cumsum([0.0, *steps])
    steady -= np.repeat(shifts, [len(side) for side in sides])
    breaks = np.ravel([(places[at] + _INSIDE, places[at + 1] - _INSIDE) for at in slips])
    beside = [*slips, *(at + 1 for at in slips)] * (len(places) > 2 * len(slips) + 2)
    curve = _stiffest(np.delete(places, beside), np.delete(steady, beside), nominal, harmless)
    return curve._replace(breaks=breaks, shifts=shifts.repeat(2)[1:-1]) if slips else curve


def _joined(parts: list[_Blocks]) -> _Blocks:
    return _Blocks(*map(np.concatenate, zip(*parts, strict=True)))


def _unwrapped(blocks: _Blocks, track: Track, last: float) -> _Blocks:
    """Choose the whole cycles by which the carrier leaves `track` least from block to block."""
    expected = track.carrier(blocks.middle)
    astray = np.unwrap(np.r_[last, blocks.carrier - expected], period=1)[1:]
    return blocks._replace(carrier=expected + astray)


def _slope(places: np.ndarray, values: np.ndarray) -> float:
    """Return the mean slope from block to block, but for the steps."""
    slopes = np.diff(values) / np.diff(places)
    astray = np.abs(slopes - np.median(slopes))
    return float(slopes[astray <= 6 * np.median(astray)].mean())


def _onward(places: np.ndarray, values: np.ndarray, known: Curve) -> Curve:
    """Return the line that goes on from the last blocks. One takes the slope that is `known`."""
    slope = _slope(places, values) if len(places) > 1 else known.slope
    return Curve(float(np.median((values - slope * places)[-3:])), slope)


def _stiffest(places: np.ndarray, values: np.ndarray, nominal: float, harmless: float) -> Curve:
    """Keep the `nominal` slope, and allow no wander, unless the values clearly show otherwise."""
    from scipy.signal import oaconvolve

    line = Curve(*np.polynomial.polynomial.polyfit(places, values, 1).tolist())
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
