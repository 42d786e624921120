"""Lines a recording up with the symbols that were sent."""

import cmath
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchdfe.captures.acquisition import MAX_CARRIER, hits
from torchdfe.captures.least_squares import expected_samples, response
from torchdfe.captures.resampling import Resampler, Track, filtered, whitener
from torchdfe.captures.sent_symbols import Reading, Sent, points_of
from torchdfe.captures.tracking import BLOCK, Followed, follow, repeated
from torchdfe.errors import InputError

MIN_SYMBOLS = 4 * BLOCK
CONTEXT = 256  # symbols' worth of samples that are kept before the first and after the last
_NEAR = 3072  # symbols on each side of a hit that put it to the test
_TRIES = 6
_SPOILT = 8  # symbols on each side of an erased sample
_SLACK = 3 * BLOCK // 2
# Shares of the samples' power that the symbols explain. A pattern from a shift register resembles
# itself at other delays, so a weak match is taken only if no better one turns up.
_CERTAIN, _LEAST = 0.45, 0.12


class Alignment(NamedTuple):
    """How the recording differed from the symbols."""

    delay: float  #: the sample at which the sent file's first symbol peaks
    phase: float  #: of that peak, in degrees; 180 is an inverted signal
    is_conjugated: bool
    offset: complex  #: the samples' mean
    scale: float  #: their standard deviation
    carrier: float  #: the offset, in cycles a symbol
    clock_ppm: float  #: by how much the samples a symbol exceed those given
    period: int | None  #: of the pattern, if it repeats


class Aligned(NamedTuple):
    samples: np.ndarray  #: [CONTEXT + symbols + CONTEXT, 1 or 2]
    labels: np.ndarray
    intact: np.ndarray  #: for each symbol, whether it is clear of slips and erased samples
    alignment: Alignment
    sent: Sent
    reading: Reading
    followed: Followed


class _Match(NamedTuple):
    share: float
    sent: Sent
    reading: Reading
    is_conjugated: bool
    near: Followed


def align(source: Resampler, choices: Iterable[Sent], sent_name: str) -> Aligned:
    """Take the one of the `choices` that the samples follow best."""
    name, count = source.recording.path, int(source.recording.size / source.per_symbol)
    if count < MIN_SYMBOLS:
        raise InputError(f"{name} holds {count} symbols, and a capture needs {MIN_SYMBOLS:,}")
    match, followed = None, None
    for sent in choices:
        if np.iscomplexobj(points_of(sent.constellation)) and not source.is_complex:
            raise InputError(
                f"{name} holds real samples, but {sent.constellation.name} is complex. Give I and "
                "Q, as in scope.csv:ch1,ch2; a signal on a carrier must be mixed down first"
            )
        if (
            (match := _best_match(source, sent, match))
            and match.share > _CERTAIN
            and not match.near.slips
        ):
            break
    if match:
        symbols = _symbols(match.sent, match.reading, match.is_conjugated)
        followed = follow(source, symbols, match.near.track, *_inner(match.near), math.inf)
    if match and followed:
        followed = _to_its_ends(source, followed, len(match.sent.indices))
    if not (match and followed) or followed.stop - followed.start < MIN_SYMBOLS // 2:
        runs = np.diff(np.flatnonzero(np.diff(sent.indices[: 1 << 16])))
        if len(runs) and runs.min() > 1:
            raise InputError(
                f"{sent_name} is oversampled: each of its values stands at least {runs.min()} "
                "times in a row. --sent takes the symbols, one value for each"
            )
        carrier = f", or the carrier is off by over {MAX_CARRIER} of the symbol rate"
        raise InputError(
            f"{name} and {sent_name} do not belong together: at no delay do the samples follow the "
            f"symbols. Or else {source.per_symbol:.6g} samples a symbol is wrong by over 0.2 %"
            + carrier
            * source.is_complex
        )
    return _taken(source, match, followed)


def _symbols(sent: Sent, reading: Reading, is_conjugated: bool) -> np.ndarray:
    points = points_of(sent.constellation)[reading.labels]
    points = points.astype(np.complex64 if np.iscomplexobj(points) else np.float32)
    return (points.conj() if is_conjugated else points)[sent.indices]


def _inner(near: Followed) -> tuple[int, int]:
    """Leave out the outer blocks, which the signal may fill only in part."""
    edge = BLOCK * (near.stop - near.start >= 6 * BLOCK)
    return near.start + edge, near.stop - edge


def _best_match(source: Resampler, sent: Sent, best: _Match | None) -> _Match | None:
    for reading in sent.readings:
        for hit in itertools.islice(hits(source, _symbols(sent, reading, False)), _TRIES):
            symbols = _symbols(sent, reading, hit.is_conjugated)
            near = follow(source, symbols, hit.track, hit.start, hit.stop, _NEAR)
            if near and (match := _best_reading(source, sent, near)).share > _LEAST:
                best = match if best is None or match.share > 1.05 * best.share else best
                if match.share > _CERTAIN:
                    return best
    return best


def _best_reading(source: Resampler, sent: Sent, near: Followed) -> _Match:
    """Of readings that differ only by a turn or a mirror image, take the first."""
    span, points = _inner(near), points_of(sent.constellation)
    samples, indices = source(near.track, *span), repeated(sent.indices, *span)
    samples, matches = filtered(samples, whitener(samples)), []
    for is_conjugated in (False, True)[: 1 + np.iscomplexobj(points)]:
        for reading in sent.readings:
            symbols = (points.conj() if is_conjugated else points)[reading.labels[indices]]
            share = response(samples, symbols, len(sent.indices), 96).share
            matches.append(_Match(share, sent, reading, is_conjugated, near))
    return next(x for x in matches if x.share >= max(y.share for y in matches) - 1e-4)


def _to_its_ends(source: Resampler, followed: Followed, period: int) -> Followed:
    """Move the ends from whole blocks to those of the recording, or of the sent symbols."""
    time = followed.track.time
    low, high = math.ceil(time.inverse(0)), math.floor(time.inverse(source.recording.size - 1)) + 1
    first = (followed.start + followed.stop) // 2 // period * period
    # Where little lies beyond the sent symbols, nothing shows that they repeat.
    is_once = first - _SLACK < followed.start and followed.stop < first + period + _SLACK
    ends = []
    for way, found, last in ((-1, followed.start, low), (1, followed.stop, high)):
        own = first + period * (way > 0) if is_once else round(found / period) * period
        is_cut_off = way * (last - found) < BLOCK
        if abs(found - own) < _SLACK < period / 2 and (is_once or not is_cut_off):
            ends.append(way * min(way * own, way * last))
        else:
            ends.append(last if is_cut_off else found - way * BLOCK)
    return followed._replace(start=ends[0], stop=ends[1])


def _taken(source: Resampler, match: _Match, followed: Followed) -> Aligned:
    sent, ((time, carrier), start, stop, _) = match.sent, followed
    labels = repeated(match.reading.labels.astype(np.int16)[sent.indices], start, stop)
    period, rate = len(sent.indices), 1 if source.per_symbol == 1 else 2
    if time.slope == rate and not time.wander.any():  # the samples serve as they are
        time = time._replace(origin=round(time.origin))
    samples = source(Track(time, carrier), start - CONTEXT, stop + CONTEXT, rate)
    if match.is_conjugated:
        np.conjugate(samples, out=samples)
    points, intact = points_of(sent.constellation), np.ones(len(labels), bool)
    known = points[labels[: 1 << 14]]
    taps, offset, _ = response(samples[CONTEXT:][: len(known)], known, period)
    at = int(np.abs(taps).argmax())
    turn = taps.flat[at] / abs(taps.flat[at])
    for side in (slice(None), slice(None, None, -1)):
        inner, edge = samples[CONTEXT:-CONTEXT][side][: 3 * BLOCK], labels[side][: 3 * BLOCK]
        intact[side][: _astray(inner - offset, points[edge], taps[side])] = False
    erased = np.unique(time.inverse(source.erased).round().astype(int))
    erased += len(taps) // 2 - at // rate  # the symbols that peak there
    for first, last in [*followed.slips, *zip(erased - _SPOILT, erased + _SPOILT + 1, strict=True)]:
        intact[max(first - start, 0) : max(last - start, 0)] = False
    samples /= turn if source.is_complex else turn.real
    is_once = start // period == (stop - 1) // period
    first = (start // period if is_once else -(-start // period)) * period
    peak = first + at / rate - len(taps) // 2
    phase = cmath.phase(turn) * (-1 if match.is_conjugated else 1)
    alignment = Alignment(
        float(time(peak)),
        180 - (180 - math.degrees(phase) - 360 * float(carrier(peak))) % 360,
        match.is_conjugated,
        source.mean,
        source.scale,
        carrier.slope,
        1e6 * (time.slope / source.per_symbol - 1),
        None if is_once else period,
    )
    return Aligned(samples, labels, intact, alignment, sent, match.reading, followed)


def _astray(samples: np.ndarray, symbols: np.ndarray, taps: np.ndarray) -> int:
    """Return how many of the first symbols the samples do not follow, as behind a slip.

    No block shows a slip so near a capture's end. Just a few are only short of neighbours.
    """
    expected = expected_samples(symbols, taps)
    powers = [np.square(np.abs(x)).sum(1) for x in (samples - expected, expected)]
    # A laser's phase noise leaves much, but not as much as another signal would.
    usual = max(4 * powers[0][-BLOCK:].mean(), 0.3 * powers[1].mean())
    excess = np.cumsum(powers[0].clip(max=3 * usual) - usual)[: 2 * BLOCK]
    count = int(excess.argmax())
    return count + _SPOILT if excess[count] > 12 * usual else 0
