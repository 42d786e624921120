"""Where in a recording the signal is to be put, or to be found."""

import logging
from pathlib import Path

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.recordings.recording import Recording, is_sound, written_format
from torchdfe.io.recordings.sample_span import glimpses
from torchdfe.modem.front_end import Band
from torchdfe.modem.waveform import Waveform
from torchdfe.settings.recording import SAMPLE_RATE, BurstSettings
from torchdfe.settings.waveforms import refuse_changed

MIRRORED = "mirrored: the sideband is wrong, or I and Q are swapped"

log = logging.getLogger("torchdfe")


def burst_waveform(path: Path, settings: BurstSettings) -> Waveform | None:
    """Return the pulse and rates of our own frames; or None, if they are one sample a symbol."""
    if not (is_sound(path) or settings.sample_rate):
        refuse_changed(settings, ("carrier", "symbol_rate"), "needs a --sample-rate")
        return None
    waveform = Waveform()
    waveform.symbol_rate, waveform.carrier = settings.symbol_rate, 0.75 * settings.symbol_rate
    return waveform


def band_to_write(out: Path, waveform: Waveform, settings: BurstSettings) -> Band:
    is_real = written_format(out, settings.sample_format).parts == 1
    carrier = waveform.carrier * is_real if settings.carrier is None else settings.carrier
    rate = settings.sample_rate or SAMPLE_RATE
    return Band(rate, waveform.symbol_rate, carrier, waveform.rolloff, is_real).check()


def band_to_read(recording: Recording, waveform: Waveform, carrier: float | None) -> Band:
    if not recording.sample_rate:
        raise InputError(f"{recording.path} does not say its sample rate; give --sample-rate")
    if not recording.size:
        raise InputError(f"{recording.path} holds no samples")
    is_real = not np.iscomplexobj(recording.read(0, 1))
    if carrier is None:
        carrier = waveform.carrier if is_real else _centre(recording, waveform)
    rates = recording.sample_rate, waveform.symbol_rate
    return Band(*rates, carrier, waveform.rolloff, is_real).check()


def _centre(recording: Recording, waveform: Waveform) -> float:
    """I/Q is centred on the signal, or on the dial frequency of a sideband."""
    assert recording.sample_rate
    size = 1 << max(int(np.log2(recording.sample_rate / waveform.symbol_rate)) + 6, 12)
    frequencies, powers = np.fft.fftfreq(size, 1 / recording.sample_rate), np.zeros(size)
    with np.errstate(all="ignore"):  # what is not finite is reported when it is decoded
        for piece in glimpses(recording.read, recording.size, size):
            powers += np.abs(np.fft.fft((piece - piece.mean()).astype(complex), size)) ** 2
        fits = recording.sample_rate >= 2 * waveform.carrier + 1.2 * waveform.symbol_rate
        centre = max(
            (0.0, waveform.carrier, -waveform.carrier) if fits else (0.0,),
            key=lambda x: (
                powers[np.abs(frequencies - x) < waveform.symbol_rate / 2].sum()
                * (1 if x >= 0 else 0.9)
            ),  # audio stored as I/Q has both sidebands
        )
    if centre:
        log.info("The signal is taken to lie at %g Hz; --carrier sets another place", centre)
    return centre
