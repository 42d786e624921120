import numpy as np
import pytest

from torchdfe.modem.front_end import Band, from_baseband, matched, shaped, to_baseband


@pytest.mark.parametrize(
    ("rate", "carrier", "is_real"),
    [
        (8000, 1800, True),
        (9600, 1800, True),
        (44100, 1800, True),
        (48000, 12000, True),
        (4000, 0, False),
    ],
)
def test_symbols_come_back_whatever_the_chunks(rate, carrier, is_real):
    random, band = np.random.default_rng(0), Band(rate, 2400, carrier, 0.35, is_real).check()
    symbols = np.exp(0.5j * np.pi * random.integers(4, size=3000))
    whole = np.concatenate(list(from_baseband(shaped([symbols], 0.35), band)))
    pieces = list(from_baseband(shaped(np.split(symbols, [1, 2, 700, 2999]), 0.35), band))
    assert np.allclose(np.concatenate(pieces), whole, atol=1e-4)
    assert len(whole) == pytest.approx(3016 / 2400 * rate, abs=1)

    baseband = np.concatenate(list(to_baseband(np.array_split(whole, 3), band)))
    heard = matched(baseband, 0.35)[32::4][:3000]
    gain = np.vdot(symbols, heard) / 3000
    assert np.mean(np.abs(heard / gain - symbols) ** 2) < (1e-4 if is_real else 2e-3)


def test_the_carrier_is_cosine_and_minus_sine():
    band = Band(48000, 2400, 1800, 0.35, True)
    audio = np.concatenate(list(from_baseband(shaped([np.full(100, 0.6 + 0.8j)], 0.35), band)))
    angle = 2 * np.pi * 1800 / 48000 * np.arange(len(audio))
    assert np.allclose(
        audio[500:1500], (0.6 * np.cos(angle) - 0.8 * np.sin(angle))[500:1500], atol=0.01
    )


@pytest.mark.parametrize("offset", [0, 3 - 2j])
def test_dc_is_removed_but_not_the_mean_of_a_signal_at_0_hz(offset):
    band = Band(9600, 2400, 0, 0.35, False)
    signal = np.repeat(1j ** np.random.default_rng(0).integers(4, size=300), 4)
    (found,) = to_baseband([signal + offset], band)
    error = abs(found * abs(signal + offset).max() - signal).max()
    assert error < (0.1 if offset else 1e-6)


def test_a_signal_after_near_silence_does_not_overflow():
    noise = np.random.default_rng(0).normal(size=(2, 1000))
    _, loud = to_baseband([1e-25 * noise[0], noise[1]], Band(9600, 2400, 1800, 0.35, True))
    assert 0.5 < abs(loud).max() < 2
