"""`torchdfe decode`."""

import logging
from pathlib import Path

from torchdfe.errors import InputError, RunError
from torchdfe.settings.recording import DecodeSettings as Settings

log = logging.getLogger("torchdfe")


def run(settings: Settings) -> None:
    if settings.waveform:
        from torchdfe.cli import decode_waveform

        decode_waveform.run(settings)
    else:
        _run_on_bursts(settings)


def _run_on_bursts(settings: Settings) -> None:
    from torchdfe.modem.burst.decoded_files import FILES, draw_constellation, write_decoded
    from torchdfe.modem.burst.decoding import BurstReceiver
    from torchdfe.ops.backend import use_backend
    from torchdfe.report.progress import progress_bar

    decoding, folder = BurstReceiver(settings), Path(settings.out).expanduser()
    if decoding.recording.path.resolve() in [(folder / name).resolve() for name in FILES]:
        raise InputError(f"--out {folder} would overwrite the recording")
    folder.mkdir(parents=True, exist_ok=True)
    with progress_bar("decoding") as show, use_backend(settings.backend):
        summary = write_decoded(decoding.frames(show), folder, settings.raw, decoding.burst.size)
    log.info("Decoded %d bits in %d frames, into %s", summary.bits, summary.frames, folder)

    for name in (FILES[-1], "blocks.csv", "channel.png"):  # an earlier recording's
        (folder / name).unlink(missing_ok=True)
    if settings.plot and summary.symbols:
        points = decoding.frame.constellation.points.cpu().numpy()
        draw_constellation(summary.symbols, points, folder / FILES[-1])
    elif settings.plot:
        log.warning("%s has no equalized symbols to plot", settings.receiver)

    sequence, faults = summary.sequence, []
    if (cut_off := decoding.finder.cut_off) is not None:
        faults.append(f"the last frame, from sample {cut_off}, is cut off and left out")
    elif not (sequence.ended or settings.raw):
        faults.append("the recording is cut off: the frame marked as last is not in it")
    if sequence.missing:
        faults.append(f"at least {sequence.missing} frames are missing; see frames.csv")
    if sequence.restarts:
        faults.append(
            f"frames are repeated, or the recording holds {sequence.restarts + 1} transmissions; "
            "payload.bin has them one after another, see frames.csv"
        )
    if 0 < sequence.damaged < summary.frames:
        faults.append(
            f"{sequence.damaged} of {summary.frames} frames fail their CRC; see frames.csv"
        )
    for fault in faults:
        log.warning("%s", fault)
    if sequence.damaged == summary.frames:
        rate = None if decoding.band else decoding.recording.sample_rate
        hint = f"If the file is oversampled, give --sample-rate {rate:.12g}. " if rate else ""
        raise RunError(
            f"{summary.frames} of {summary.frames} frames fail their CRC; are the flags the "
            f"transmitter's? {hint}The bits as decoded are in {folder}"
        )
    if faults and settings.strict:
        raise RunError(f"--strict: the recording is damaged. What was decoded is in {folder}")
