"""`torchdfe decode --waveform`."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from torchdfe.build.devices import choose_device
from torchdfe.errors import InputError
from torchdfe.io.recordings.recording import CHUNK, open_recording
from torchdfe.modem.bands import MIRRORED, band_to_read
from torchdfe.modem.front_end import to_baseband
from torchdfe.modem.serial_tone.demodulator import stream_receiver
from torchdfe.modem.serial_tone.message_files import Transcript, write_messages
from torchdfe.modem.serial_tone.message_plots import Sketch
from torchdfe.modem.serial_tone.stream_receiver import MessagePiece, StreamReceiver
from torchdfe.modem.waveforms import find_waveform
from torchdfe.report.progress import progress_bar
from torchdfe.settings.recording import DecodeSettings

log = logging.getLogger("torchdfe")


def run(settings: DecodeSettings, claim: Callable[[Path], Path]) -> tuple[list[str], list[str]]:
    """Return what was lost, and what is only odd."""
    waveform, mode = find_waveform(settings.waveform or "")
    recording = open_recording(settings.input, settings.sample_format, settings.sample_rate)
    band = band_to_read(recording, waveform, settings.carrier)
    build = partial(stream_receiver, settings.receiver, settings)
    device, taps = choose_device(settings, prefer_cpu=True), settings.channel_length
    listener = StreamReceiver(waveform, build, device, taps, settings.plot)
    sketch = Sketch(recording.size / band.sample_rate, band.symbol_rate)
    losses, oddities, sound, unsupported = list[str](), list[str](), [], set()

    def parts(show: Callable[[float], None]) -> Iterator[MessagePiece]:
        found = False
        for part in listener.parts(to_baseband(recording.chunks(CHUNK, show), band)):
            if part.frame and settings.plot:
                sketch.add(part, listener.demodulator(part.mode).layout)
            found = found or part.frame is not None
            unsupported.update([] if part.blocks else [f"{waveform.name}:{part.mode}"])
            yield part
        if unsupported and not found:
            raise InputError(f"the recording holds {', '.join(sorted(unsupported))}: unsupported")
        if not found:
            raise InputError(
                f"the recording holds no transmission of {waveform.name} at {band.carrier:g} Hz; "
                "check --sample-rate, --sample-format and --carrier"
            )

    def tell(one: Transcript) -> None:
        name = f"transmission {one.number} ({waveform.name}:{one.lock.mode} at {one.seconds:.1f} s)"
        if not one.blocks:
            losses.append(f"{name} is unsupported, and left out")
            return
        mean = one.mean
        log.info(
            "Found %s: %d bytes, SNR %.1f dB, offset %+.1f Hz, Doppler spread %.1f Hz, expected "
            "BER %.0e",
            *(name, -(-one.bits // 8), mean.snr_db, round(mean.offset_hz, 1) + 0.0),
            *(mean.doppler_spread_hz, mean.expected_ber),
        )
        sound.append(one.doubtful < one.blocks)
        if mode not in (None, one.lock.mode):
            oddities.append(f"{name} is not in the mode {mode}")
        if one.lock.is_mirrored:
            log.warning("%s is %s", name, MIRRORED)
        if not one.lock.is_first:
            losses.append(f"{name} was joined late, so its start is missing")
        for gap, lost in one.gaps:
            where = f"bytes {lost[0]} to {lost[-1]} are zeros" if lost else f"see byte {lost.start}"
            fault = f"{name} has a gap at {gap.seconds:.1f} s ({gap.cause}); {where}"
            (losses if lost else oddities).append(fault)
        if settings.end_mark and not one.ended:
            losses.append(f"{name} has no end mark, so it is written up to its last block's end")
        if one.doubtful:
            losses.append(f"{name}: {one.doubtful} of {one.blocks} blocks probably have wrong bits")

    folder = claim(recording.path)
    with progress_bar("decoding") as show:
        write_messages(parts(show), folder, tell)
    log.info("Wrote payload.bin and blocks.csv to %s", folder)
    if settings.plot:
        sketch.draw_channel(folder / "channel.png")
        if not sketch.draw_constellations(folder):
            log.warning("%s has no equalized symbols to plot", settings.receiver)
    if len(sound) > 1:
        log.warning("payload.bin has %d messages one after another; see blocks.csv", len(sound))
    return losses + ["no block is reliable"] * (not any(sound)), oddities
