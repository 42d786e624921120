"""`torchdfe decode`."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from torchdfe.errors import InputError, RunError
from torchdfe.settings.recording import DecodeSettings as Settings

log = logging.getLogger("torchdfe")


def run(settings: Settings) -> None:
    from torchdfe.cli import decode_waveform
    from torchdfe.modem.result_files import FILES
    from torchdfe.ops.backend import use_backend
    from torchdfe.runs.folder import lock_folder

    folder = Path(settings.out).expanduser()
    with ExitStack() as held, use_backend(settings.backend):

        def claim(recording: Path) -> Path:
            """Return the folder, which is this run's until it ends."""
            if recording.resolve() in [(folder / name).resolve() for name in FILES]:
                raise InputError(f"--out {folder} would overwrite the recording")
            held.enter_context(lock_folder(folder))
            return folder

        decode = decode_waveform.run if settings.waveform else _run_on_bursts
        losses, oddities = decode(settings, claim)
    for fault in oddities + losses:
        log.warning("%s", fault)
    if losses or (oddities and settings.strict):
        raise RunError(f"the recording is damaged. What was decoded is in {folder}")


def _run_on_bursts(
    settings: Settings, claim: Callable[[Path], Path]
) -> tuple[list[str], list[str]]:
    """Return what was lost, and what is only odd."""
    import numpy as np

    from torchdfe.modem.burst.decoded_files import write_decoded
    from torchdfe.modem.burst.decoding import BurstReceiver
    from torchdfe.modem.result_files import draw_constellations
    from torchdfe.report.progress import progress_bar

    decoding = BurstReceiver(settings)
    folder = claim(decoding.recording.path)
    with progress_bar("decoding") as show:
        summary = write_decoded(decoding.frames(show), folder, settings.raw, decoding.burst.size)
    log.info("Decoded %d bits in %d frames, into %s", summary.bits, summary.frames, folder)
    if settings.plot and summary.symbols:
        points = decoding.frame.constellation.points.cpu().numpy()
        draw_constellations({"After the last pass": np.array(summary.symbols)}, points, folder)
    elif settings.plot:
        log.warning("%s has no equalized symbols to plot", settings.receiver)

    sequence, losses = summary.sequence, []
    if (cut_off := decoding.finder.cut_off) is not None:
        losses.append(f"the last frame, from sample {cut_off}, is cut off and left out")
    elif not (sequence.ended or settings.raw):
        losses.append("the recording is cut off: the frame marked as last is not in it")
    if sequence.missing:
        losses.append(f"at least {sequence.missing} frames are missing; zeros keep their places")
    if sequence.damaged:
        cure = "; see frames.csv"
        if sequence.damaged == summary.frames:
            rate = None if decoding.band else decoding.recording.sample_rate
            cure = "; are the flags the transmitter's?"
            cure += f" If the file is oversampled, give --sample-rate {rate:.12g}." if rate else ""
        losses.append(f"{sequence.damaged} of {summary.frames} frames fail their CRC{cure}")
    repeats = (
        f"frames are repeated, or the recording holds {sequence.restarts + 1} transmissions; "
        "payload.bin has them one after another, see frames.csv"
    )
    return losses, [repeats] * bool(sequence.restarts)
