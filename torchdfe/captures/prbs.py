"""The test patterns of ITU-T O.150 and IEEE 802.3, by name."""

import re
from collections.abc import Iterator

import numpy as np

from torchdfe.captures.resampling import Curve, Resampler, Track, filtered, whitener
from torchdfe.captures.sent_symbols import Reading, Sent, from_bits, points_of
from torchdfe.errors import InputError, choose
from torchdfe.link.constellation import Constellation

#: A bit is the sum of those that lie so many places before it.
DELAYS = {
    **{"prbs7": (7, 6), "prbs9": (9, 5), "prbs10": (10, 7), "prbs11": (11, 9)},
    **{"prbs13": (13, 12, 2, 1), "prbs15": (15, 14), "prbs20": (20, 3), "prbs23": (23, 18)},
    "prbs31": (31, 28),
}
_TRIED, _CHECKED = 4096, 512  # symbols at which a state is read, and those that put it to the test


def prbs_name(sent: object) -> str | None:
    is_name = isinstance(sent, str) and re.fullmatch(r"(?i)prbs[ _-]?[0-9]+", sent)
    return choose("pattern", sent, DELAYS) if is_name else None


def prbs_choices(name: str, constellation: Constellation, source: Resampler) -> Iterator[Sent]:
    """Yield the pattern, and then that of the reciprocal polynomial. Either may be inverted."""
    usual, width = DELAYS[name], constellation.bits_per_symbol
    degree, is_real = usual[0], not np.iscomplexobj(points_of(constellation))
    is_legible = is_real and width <= 2 and not source.is_complex
    if degree > 23 and not is_legible:
        raise InputError(f"{name} is found only in real samples of two or four levels; give a file")
    for delays in (usual, _reciprocal(usual)):
        if degree > 20 and is_legible:
            bits = _recorded_part(delays, width, source)
        else:
            bits = np.tile(shift_register(delays, np.ones(degree), 2**degree - 1), width)
            bits = bits[: np.lcm(2**degree - 1, width)]
        sent = from_bits(bits, constellation)
        inverted = [Reading(f"inverted {words}", x[::-1]) for words, x in sent.readings]
        yield sent._replace(readings=sent.readings + inverted)


def shift_register(delays: tuple[int, ...], state: np.ndarray, count: int) -> np.ndarray:
    """Return `count` bits [..., count], of which `state` [..., degree] holds the first."""
    bits, done = np.zeros((*state.shape[:-1], count), np.uint8), delays[0]
    bits[..., :done] = state
    while done < count:
        stretch = 1 << (done // delays[0]).bit_length() - 1  # the polynomial's square holds too
        new = slice(done, min(done + stretch * delays[-1], count))
        for delay in delays:
            bits[..., new] ^= bits[..., new.start - stretch * delay : new.stop - stretch * delay]
        done = new.stop
    return bits


def _reciprocal(delays: tuple[int, ...]) -> tuple[int, ...]:
    """Return the delays that give the same bits backwards."""
    return delays[0], *(delays[0] - x for x in delays[:0:-1])


def _recorded_part(delays: tuple[int, ...], width: int, source: Resampler) -> np.ndarray:
    """Read the register's state from the samples' signs, as a period is too long to search.

    Every second bit, such as the signs of four levels, is the same pattern again.
    """
    count, degree = int(source.recording.size / source.per_symbol), delays[0]
    first = max(count - _TRIED, 0) // 2
    nominal = Track(Curve(0.0, source.per_symbol))
    samples = source(nominal, first, first + min(_TRIED, count), 1 if source.per_symbol == 1 else 2)
    best, place, state = 0, 0, np.ones(degree)
    for column in (*samples.T, *filtered(samples, whitener(samples)).T):
        for signs in (column > 0, column < 0):
            seen = np.lib.stride_tricks.sliding_window_view(signs, _CHECKED)
            agreed = (shift_register(delays, seen[:, :degree], _CHECKED) == seen).sum(1)
            if agreed.max() > best:
                best, place = agreed.max(), first + int(agreed.argmax())
                state = seen[agreed.argmax(), :degree]
    spare = count // 256 + 1024  # for a clock that is off
    start = shift_register(_reciprocal(delays), state[::-1], place + spare + degree)[::-1][:degree]
    signs = shift_register(delays, start, count + 2 * spare + degree)
    if width == 1:
        return signs
    # Of the three bits that the polynomial ties together, two can be signs; they give the third.
    lags = 0, *delays
    *even, odd = sorted(lags, key=lambda lag: sum((lag - other) % 2 for other in lags))
    others = np.bitwise_xor(*(np.roll(signs, -((odd - lag + 1) // 2)) for lag in even))
    return np.stack([signs, others], 1)[degree:-degree].ravel()
