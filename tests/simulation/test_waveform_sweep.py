from pathlib import Path

import numpy as np
import pytest
from scipy.signal import hilbert, welch

from tests.helpers import read_rows
from torchdfe.modem.front_end import Band
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.waveforms import Mil110C
from torchdfe.simulation.audio_channel import AudioChannel
from torchdfe.simulation.audio_link import AudioLink

BAND = Band(9600, 2400, 1800, 0.35, True)


def through(channel, baseband):
    chunks = np.array_split(baseband.astype(np.complex64), 7)
    audio = np.concatenate(list(channel(chunks, BAND, len(baseband) / 9600, 0.0, [0])))
    return hilbert(audio) * np.exp(-2j * np.pi * 1800 / 9600 * np.arange(len(audio)))


@pytest.mark.parametrize("mode", ["3200-vl", "9600-vl"])
def test_the_snr_is_that_of_the_mean_power_in_3_khz(mode):
    link = AudioLink(ModeLayout(Mil110C(), mode), AudioChannel())
    clean, noisy = (np.concatenate(list(link.send(1, x, [0]).audio)) for x in (300, 10.969))
    noise = np.mean((noisy - clean) ** 2) * 3000 / 4800
    assert 10 * np.log10(np.mean(clean[12_000:-6000] ** 2) / noise) == pytest.approx(10, abs=0.1)


def test_two_equal_paths_fade_with_the_spread_as_twice_the_rms():
    gain = through(AudioChannel(2.0, 20.0), np.ones(400_000))
    frequencies, powers = welch(gain, 9600, nperseg=8192, detrend=False, return_onesided=False)
    near = np.abs(frequencies) < 100
    assert np.mean(np.abs(gain) ** 2) == pytest.approx(1, abs=0.12)
    assert 2 * np.sqrt(np.average(frequencies[near] ** 2, weights=powers[near])) == pytest.approx(
        20, rel=0.08
    )

    clicks = np.convolve(np.arange(400_000) % 100 == 40, np.hanning(17))[:400_000]
    profile = np.mean(np.abs(through(AudioChannel(2.0, 20.0), clicks).reshape(-1, 100)) ** 2, 0)
    assert (profile[:58].argmax(), 58 + profile[58:].argmax()) == (48, 48 + 19)
    assert profile[48] == pytest.approx(profile[67], rel=0.2)


def test_the_sweep_is_a_triangle():
    turned = through(AudioChannel(drift=75.0), np.ones(5 * 9600))
    frequency = np.angle(turned[1:] * turned[:-1].conj()) * 9600 / (2 * np.pi)
    assert frequency[4800::4800] == pytest.approx(
        37.5 * np.array([1, 2, 1, 0, -1, -2, -1, 0, 1]), abs=0.5
    )


def test_eval_counts_grows_and_plots_by_snr(cli):
    flags = "--waveform mil-110c:3200-vs --clock-ppm 80 --iterations 1 --batch-size 4 --out a"
    assert "SNR" in cli(f"eval {flags} --snr -30,1 --max-blocks 4").out
    cli(f"eval {flags} --snr 1,9 --max-blocks 8")
    lost, noisy, clean = read_rows("a/results.csv")[1::2]
    assert [float(row["snr_db"]) for row in (lost, noisy, clean)] == [-30, 1, 9]
    assert float(clean["esn0_db"]) == pytest.approx(9.969, abs=1e-3)
    assert (int(clean["bits"]), int(clean["bit_errors"])) == (8 * 1152, 0)
    assert 0.02 < float(noisy["ber"]) < 0.4 < float(lost["ber"])
    cli("eval --config a/config.yaml")
    assert "SNR in 3 kHz" in cli("plot a --axis snr").out
    assert "--drift" in cli(f"eval {flags} --snr 9 --drift 1", 2).err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--snr 3", "needs a --waveform"),
        ("--waveform mil-110a --snr 3", "needs a mode"),
        ("--waveform mil-110a:600-long", "--snr"),
        ("--waveform mil-110a:600-long --snr 3 --channel proakis-b", "watterson"),
        ("--waveform mil-110a:600-long --snr 3 --antennas 2", "does not apply"),
        ("--waveform mil-110a:600-long --snr 3 --channel-length 65", "past the limit"),
    ],
)
def test_bad_flags(cli, flags, words):
    assert words in cli(f"eval {flags}", 2).err
    assert not Path("runs").exists()
