"""Turns what a file says was sent into the labels of a constellation."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.errors import InputError
from torchdfe.io.recordings.recording import Recording
from torchdfe.limits import MAX_POINTS
from torchdfe.link.constellation import CONSTELLATIONS, Constellation

MIN_PERIOD = 127  # a shorter pattern has too few places to both fit and score
_CHUNK = 1 << 20
_STEPS = 1 << 14  # to the largest value; values that round alike are one
_TOLERANCE = 0.1  # of the points' spacing


class Reading(NamedTuple):
    """One way to understand the file."""

    words: str
    labels: np.ndarray  #: of each distinct value


class Sent(NamedTuple):
    """The symbols as indices of their distinct values. Only the samples can choose a reading."""

    constellation: Constellation
    indices: np.ndarray  #: int16; one period, if the file repeats itself
    readings: list[Reading]


def points_of(constellation: Constellation) -> np.ndarray:
    """Return the points, as real numbers if they are."""
    points = constellation.points.detach().cpu().to(torch.complex128).numpy()
    return points if np.abs(points.imag).max() > 1e-6 else points.real


def read_sent(file: Recording, constellation: Constellation | None) -> list[Sent]:
    """Return what the file may mean. By default, the points are the named ones that it holds."""
    values, indices = _distinct(file)
    if constellation is None:
        constellation = _recognized(file, values)
    points, width = points_of(constellation), constellation.bits_per_symbol
    if len(points) > 2 and values.tolist() == [0, 1]:
        # Where a period's bits fill no whole symbols, the next may go on within the last.
        pattern = indices[: _period(indices)]
        choices = [np.tile(pattern, width)] * bool(len(pattern) % width)
        return [_checked(file.path, from_bits(x, constellation)) for x in [*choices, indices]]
    readings = _readings(values, points, constellation.name)
    if not readings:
        kind = "complex" if np.iscomplexobj(values) else "real"
        raise InputError(
            f"{file.path} holds {len(values):,} distinct {kind} values, which are neither the "
            f"{len(points)} points of {constellation.name} at some scale nor their indices. Check "
            "--modulation, which may also be a file of points"
        )
    return [_checked(file.path, Sent(constellation, indices, readings))]


def from_bits(bits: np.ndarray, constellation: Constellation) -> Sent:
    points, width = points_of(constellation), constellation.bits_per_symbol
    rows = bits[: len(bits) // width * width].reshape(-1, width)
    indices = rows @ (1 << np.arange(width, dtype=np.int16)[::-1])
    readings = _numberings(points, constellation.name, f"bits, {width} to a symbol, that give")
    return Sent(constellation, indices, readings)


def _checked(name: object, sent: Sent) -> Sent:
    """Keep one period."""
    indices = sent.indices[: _period(sent.indices)]
    if len(indices) < MIN_PERIOD:
        raise InputError(
            f"{name} holds a pattern of only {len(indices)} symbols; it takes {MIN_PERIOD} to fit "
            "on some of its places and score on the others"
        )
    return sent._replace(indices=indices)


def _distinct(file: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values in order, and each symbol's index among them."""
    peak = max((float(np.abs(x.astype(complex)).max()) for x in file.chunks(_CHUNK)), default=0)
    step = 2.0 ** math.ceil(math.log2(peak or 1)) / _STEPS  # whole numbers stay whole

    def keys(chunk: np.ndarray) -> np.ndarray:
        real, imaginary = (np.rint(x.astype(float) / step) for x in (chunk.real, chunk.imag))
        return (real * 4 * _STEPS + imaginary).astype(np.int64)

    known = np.empty(0, np.int64)
    for chunk in file.chunks(_CHUNK):
        known = np.union1d(known, keys(chunk))
        if len(known) > 2 * MAX_POINTS:
            raise InputError(
                f"{file.path} holds over {2 * MAX_POINTS:,} distinct values, so it is a waveform; "
                "--sent takes the symbols, one value for each"
            )
    if len(known) < 2:
        raise InputError(f"{file.path} holds no symbols, or always the same one")
    indices = np.hstack([known.searchsorted(keys(x)).astype("i2") for x in file.chunks(_CHUNK)])
    if 0 in known:  # zeros that stand only at the ends are padding
        zero = known.searchsorted(0)
        is_symbol = indices != zero
        inner = slice(is_symbol.argmax(), len(indices) - is_symbol[::-1].argmax())
        if is_symbol[inner].all():
            known, indices = known[known != 0], indices[inner] - (indices[inner] > zero)
    real = np.rint(known / (4 * _STEPS))
    values = (real + 1j * (known - real * 4 * _STEPS)) * step
    return (values if values.imag.any() else values.real), indices


def _recognized(file: Recording, values: np.ndarray) -> Constellation:
    for constellation in map(Constellation, CONSTELLATIONS):
        points = points_of(constellation)
        labels = _as_points(values, points)
        if labels is not None and len(set(labels)) == len(points):
            return constellation
    raise InputError(
        f"the {len(values):,} distinct values of {file.path} are not the points of a modulation "
        "that has a name; give --modulation"
    )


def _readings(values: np.ndarray, points: np.ndarray, name: str) -> list[Reading]:
    if not np.iscomplexobj(values) and not (values % 1).any() and len(points) > 2:
        first = int(values[0] > 0 and values[-1] == len(points))  # MATLAB counts from 1
        if values[0] >= 0 and values[-1] - first < len(points):
            numbers = values.astype(int) - first
            found = _numberings(points, name, f"indices from {first}, that give")
            return [Reading(words, labels[numbers]) for words, labels in found]
    if (labels := _as_points(values, points)) is not None:
        return [Reading(f"points of {name}", labels)]
    if not (np.iscomplexobj(values) or np.iscomplexobj(points)):
        ranks = np.r_[0, np.cumsum(np.diff(values) > 1e-3 * np.ptp(values))]
        if ranks[-1] + 1 == len(points):
            return [Reading(f"uneven levels of {name}", points.argsort()[ranks])]
    return []


def _as_points(values: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """Return the labels, if a shift, a scale and the least turn bring the values onto points."""
    if len(values) > 4 * len(points):
        return None
    spacing = np.abs(np.diff(points)).max()
    for at, point in enumerate(points[:-1]):
        spacing = min(spacing, np.abs(points[at + 1 :] - point).min())
    for moved, target in ((values, points), (values - values.mean(), points - points.mean())):
        # Shaping may leave the outermost points out.
        sizes, own = np.abs(target), np.abs(moved)
        rings = [target[sizes > 0.999 * sizes.max()] / moved[own.argmax()]]
        rings += [target[sizes < 1.001 * sizes.min()] / (moved[own.argmin()] or 1)]
        for gain in np.concatenate([x[np.abs(np.angle(x)).argsort()][:8] for x in rings]):
            distances = np.abs(gain * moved[:, None] - target)
            labels = distances.argmin(1)
            if distances.min(1).max() < _TOLERANCE * spacing and 2 * len(set(labels)) > len(points):
                return labels
    return None


def _numberings(points: np.ndarray, name: str, lead: str) -> list[Reading]:
    """List the usual ways to number the points, each as the label of index i."""
    count = len(points)
    own = Reading(f"{lead} labels of {name}", np.arange(count))

    def from_gray(size: int) -> np.ndarray:
        return (np.arange(size) ^ np.arange(size) >> 1).argsort()

    side = math.isqrt(count)
    if not np.iscomplexobj(points):
        rising = points.argsort()
        return [
            Reading(f"{lead} levels of {name}, lowest first", rising),
            own,
            Reading(f"{lead} Gray codes of the levels of {name}", rising[from_gray(count)]),
        ]
    found = [own]
    if np.ptp(np.abs(points)) < 1e-3:
        around = (np.angle(points * np.exp(1e-6j)) % (2 * np.pi)).argsort()
        found.append(Reading(f"{lead} points of {name}, around the circle", around))
    if side**2 == count and len(np.unique(points.real.round(4))) == side:
        grid = np.lexsort((-points.imag, points.real.round(4))).reshape(side, side)
        gray = grid[from_gray(side)][:, from_gray(side)]
        found.append(Reading(f"{lead} points of {name}, column by column", grid.ravel()))
        found.append(Reading(f"{lead} points of {name}, in MATLAB's Gray order", gray.ravel()))
    return found


def _period(indices: np.ndarray) -> int:
    """Return the length of the pattern that the symbols repeat; or else their own."""
    data, at = indices.tobytes(), 0
    start = data[: min(len(data) // 2, 1024) // 2 * 2]
    for _ in range(64):  # a long preamble matches itself again and again
        at = data.find(start, at + 1)
        if at < 0:
            break
        if at % 2 == 0 and np.array_equal(indices[at // 2 :], indices[: -(at // 2)]):
            return at // 2
    return len(indices)
