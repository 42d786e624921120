"""`torchdfe transmit`."""

import logging

from torchdfe.settings.recording import TransmitSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.modem.transmission import transmit

    sent = transmit(settings)
    logging.getLogger("torchdfe").info(
        "Wrote %d bits in %d %s, %d samples, to %s",
        *(sent.bits, sent.frames, "blocks" if settings.waveform else "frames"),
        *(sent.samples, settings.out),
    )
