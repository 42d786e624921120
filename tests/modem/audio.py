"""A channel for audio that shares no code with the package's simulator."""

import numpy as np
from scipy.signal import fftconvolve, hilbert

FOX = b"THE QUICK BROWN FOX JUMPS OVER THE LAZY DOG 1234567890"


def impaired(audio, rate, snr_db, *, offset=0.0, drift=0.0, echo_ms=None, spread=0.0, seed=0):
    """Shift, fade and add noise. With no `spread`, the echo is steady and half as large."""
    random, power = np.random.default_rng(seed), np.mean(audio**2)
    signal = hilbert(np.pad(audio, rate // 3))
    time = np.arange(len(signal)) / rate
    if echo_ms is not None:
        gains = [_gain(time, spread, random) if spread else steady for steady in (0.9, 0.44j)]
        signal = gains[0] * signal + gains[1] * np.roll(signal, round(echo_ms * rate / 1e3))
    signal = signal * np.exp(2j * np.pi * (offset + drift * time / 2) * time)
    noise_var = power * 10 ** (-snr_db / 10) * rate / 2 / 3000
    return signal.real + random.normal(scale=np.sqrt(noise_var), size=len(time))


def _gain(time, spread, random):
    """The filter of MIL-STD-188-110C, E.5.4."""
    taps = np.exp(-((np.pi * np.arange(-64, 65) / 64) ** 2))
    knots = np.arange(int(time[-1] * 64 * spread) + 2) / (64 * spread)
    white = random.normal(size=(len(knots) + 128, 2)) @ [1, 1j]
    return np.interp(time, knots, fftconvolve(white, taps, "valid") / np.sqrt(4 * taps @ taps))


def mirrored(audio, rate):
    """As the other sideband delivers it, with the same centre."""
    return (hilbert(audio).conj() * np.exp(2j * np.pi * 3600 / rate * np.arange(len(audio)))).real


def stepped(audio, rate, seconds, hz):
    time = np.maximum(np.arange(len(audio)) / rate - seconds, 0)
    return (hilbert(audio) * np.exp(2j * np.pi * hz * time)).real


def crashes(size, rate, ms, each_second, seed=0):
    """Return bursts of noise that have unit power."""
    random = np.random.default_rng(seed)
    phase = (np.arange(size) / rate * each_second + random.uniform()) % 1
    return random.normal(size=size) * (phase < ms / 1e3 * each_second)


def payload(size, seed=0):
    return np.random.default_rng(seed).bytes(size)
