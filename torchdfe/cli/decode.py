"""`torchdfe decode`."""

import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from torchdfe.errors import InputError, RunError
from torchdfe.settings.recording import DecodeSettings as Settings

log = logging.getLogger("torchdfe")


def run(settings: Settings) -> None:
    from torchdfe.cli import decode_waveform
    from torchdfe.runs.folder import lock_folder

    with ExitStack() as held:

        def claim(recording: Path, files: Iterable[str]) -> Path:
            """Return the folder, which is this run's until it ends."""
            folder = Path(settings.out).expanduser()
            if recording.resolve() in [(folder / name).resolve() for name in files]:
                raise InputError(f"--out {folder} would overwrite the recording")
            held.enter_context(lock_folder(folder))
            return folder

        (decode_waveform.run if settings.waveform else _run_on_bursts)(settings, claim)


def _run_on_bursts(settings: Settings, claim: Callable[[Path, Iterable[str]], Path]) -> None:
    from torchdfe.modem.burst.decoded_files import FILES, draw_constellation, write_decoded
    from torchdfe.modem.burst.decoding import BurstReceiver
    from torchdfe.ops.backend import use_backend
    from torchdfe.report.progress import progress_bar

    decoding = BurstReceiver(settings)
    folder = claim(decoding.recording.path, FILES)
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
        faults.append(
            f"at least {sequence.missing} frames are missing, and written as zeros; see frames.csv"
        )
    if 0 < sequence.damaged < summary.frames:
        faults.append(
            f"{sequence.damaged} of {summary.frames} frames fail their CRC; see frames.csv"
        )
    is_lost = bool(faults)
    if sequence.restarts:
        faults.append(
            f"frames are repeated, or the recording holds {sequence.restarts + 1} transmissions; "
            "payload.bin has them one after another, see frames.csv"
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
    if is_lost or (faults and settings.strict):
        raise RunError(f"the recording is damaged. What was decoded is in {folder}")
