"""Captures with a known truth, from a waveform that is evaluated at each sample's own time."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

import torchdfe as td

REAL_TAPS = (0.35, 0.8, 0.45, -0.2)
COMPLEX_TAPS = (0.3j, 0.8, 0.4 - 0.4j, 0.2j)
_FINE = 64


class Simulated(NamedTuple):
    samples: np.ndarray
    symbols: np.ndarray  #: one period
    labels: np.ndarray


@functools.cache
def points_of(modulation):
    points = td.Constellation(modulation).double().points.numpy()
    return points if points.imag.any() else points.real


@functools.cache
def root_raised_cosine(roll_off, per_symbol, reach=16):
    """Unit energy for each symbol's time."""
    frequency = np.abs(np.fft.fftfreq(256 * per_symbol, 1 / per_symbol))
    edge = np.clip((frequency - (1 - roll_off) / 2) / roll_off, 0, 1)
    pulse = per_symbol * np.fft.ifft(np.cos(np.pi / 2 * edge)).real
    return np.roll(pulse, reach * per_symbol)[: 2 * reach * per_symbol + 1]


def simulate(
    modulation="4pam",
    count=6000,
    *,
    per_symbol=2.0,
    taps=None,
    esn0_db=24.0,
    delay=0.0,
    ppm=0.0,
    carrier=0.0,
    phase_noise=0.0,
    repeats=None,
    labels=None,
    colour=0.0,
    after=0,
    seed=0,
):
    """The first symbol's first tap comes at sample `delay`. `repeats` counts periods recorded."""
    rng, points = np.random.default_rng(seed), points_of(modulation)
    labels = rng.integers(len(points), size=count) if labels is None else labels
    is_complex = np.iscomplexobj(points)
    taps = np.array((COMPLEX_TAPS if is_complex else REAL_TAPS) if taps is None else taps)
    is_complex |= np.iscomplexobj(taps)
    size = int((len(labels) * repeats if repeats else len(labels) + after) * per_symbol)
    size += 0 if repeats else int(delay)
    times = (np.arange(size) - delay) / per_symbol / (1 + ppm * 1e-6)
    places = np.arange(int(times[0]) - 20 - len(taps), int(times[-1]) + 20)
    sent = points[labels[places % len(labels)]]
    sent = sent if repeats else sent * ((places >= 0) & (places < len(labels)))
    heard = fftconvolve(sent, taps / np.linalg.norm(taps))
    pulse, samples = root_raised_cosine(0.2, _FINE), 0
    for near in range(-15, 16):
        at = np.rint(times).astype(int) + near
        weights = np.interp((times - at + 16) * _FINE, np.arange(len(pulse)), pulse)
        samples = samples + weights * heard[at - places[0]]
    noise = rng.standard_normal(size)
    if is_complex:
        walk = np.cumsum(rng.standard_normal(size)) * phase_noise / per_symbol**0.5
        samples = samples * np.exp(1j * (2 * np.pi * carrier * times + walk))
        noise = noise + 1j * rng.standard_normal(size)
    noise = lfilter([(1 - colour**2) ** 0.5], [1, -colour], noise)
    samples = samples + noise * (per_symbol / 2 * 10 ** (-esn0_db / 10)) ** 0.5
    return Simulated(samples, points[labels], labels)


def shift_register(degree, tap, bits_per_symbol=2):
    """One period of labels from a PRBS."""
    bits = [1] * degree
    while len(bits) < (2**degree - 1) * bits_per_symbol:
        bits.append(bits[-degree] ^ bits[-tap])
    return np.reshape(bits, (-1, bits_per_symbol)) @ 2 ** np.arange(bits_per_symbol)[::-1]
