import numpy as np
import pytest
from scipy.linalg import convolution_matrix
from scipy.signal import resample_poly

import torchdfe as td
from tests.modem.audio import FOX, impaired
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.waveforms import Mil110A

FILES = {"150S": "150-short", "300S": "300-short", "600S": "600-short", "1200S": "1200-short"}
FILES |= {"2400S": "2400-short", "2400L": "2400-long"}


@pytest.fixture(scope="module")
def modem():
    return td.Modem("mil-110a")


def theirs(shared, name):
    return np.fromfile(shared / f"hf/110a_{name}.pcm", "<i2").astype(float)


@pytest.mark.parametrize("name", FILES)
def test_another_modems_audio_decodes_clean_and_through_the_poor_channel(shared, modem, name):
    audio = theirs(shared, name)
    poor = impaired(resample_poly(audio, 1, 5), 9600, 24, echo_ms=2, spread=1, offset=-40)
    for samples, rate in [(audio, 48000), (poor, 9600)]:
        (message,) = modem.decode(samples, rate)
        assert message[:3] == (FILES[name], FOX, True)


@pytest.mark.parametrize("name", FILES)
def test_our_symbols_are_the_other_modems(shared, name):
    """One filter turns them into its audio, and leaves no room for a single wrong symbol."""
    audio = theirs(shared, name)
    mixed = audio * np.exp(-2j * np.pi * 1800 / 48000 * np.arange(len(audio)))
    heard = resample_poly(mixed, 1, 20, window=("kaiser", 9))
    bits = np.unpackbits(np.frombuffer(FOX, np.uint8), bitorder="little")
    ours = np.concatenate(list(ModeLayout(Mil110A(), FILES[name]).symbols([bits])))
    start = np.abs(np.correlate(heard[:400], ours[:288])).argmax()
    model = convolution_matrix(ours, 25)[12 : len(ours)]
    heard = heard[start : start + len(model)]
    taps = np.linalg.lstsq(model, heard)[0]
    assert np.abs(heard - model @ taps).max() < 0.1 * np.abs(taps).max()


def test_75_bit_s_is_named(shared, modem):
    assert modem.decode(theirs(shared, "75S"), 48000) == [
        ("75-short", b"", False, [], (), False, False)
    ]


def test_the_interleaver_is_the_standards_example():
    # The bits fetched are at row 0, column 0; row 1, column 559; row 2, column 542. Loading goes
    # down a column in steps of 9, and 9·9 = 1 modulo 40.
    order = Mil110A().frame("2400-long", 1).codeword_index
    assert order[:3].tolist() == [0, 559 * 40 + 9, 542 * 40 + 18]
