"""`torchdfe decode`."""

import logging
from pathlib import Path

from torchdfe.errors import InputError
from torchdfe.settings.recording import DecodeSettings as Settings

log = logging.getLogger("torchdfe")


def run(settings: Settings) -> None:
    from torchdfe.modem.decoded_files import FILES, draw_constellation, write_decoded
    from torchdfe.modem.decoding import Decoding
    from torchdfe.ops.backend import use_backend
    from torchdfe.report.progress import progress_bar

    decoding, folder = Decoding(settings), Path(settings.out).expanduser()
    if decoding.recording.path.resolve() in [(folder / name).resolve() for name in FILES]:
        raise InputError(f"--out {folder} would overwrite the recording")
    folder.mkdir(parents=True, exist_ok=True)
    with progress_bar("decoding") as show, use_backend(settings.backend):
        summary = write_decoded(decoding.frames(show), folder, settings.raw)
    log.info("Decoded %d bits in %d frames, into %s", summary.bits, summary.frames, folder)

    (folder / FILES[-1]).unlink(missing_ok=True)  # an earlier recording's
    if settings.plot and summary.symbols:
        points = decoding.frame.constellation.points.cpu().numpy()
        draw_constellation(summary.symbols, points, folder / FILES[-1])
    elif settings.plot:
        log.warning("%s has no equalized symbols to plot", settings.receiver)
    if decoding.finder.cut_off is not None:
        log.warning(
            "the last frame, from sample %d, is cut off and left out", decoding.finder.cut_off
        )
    elif not (summary.ended or settings.raw):
        log.warning("the recording is cut off: the frame marked as last is not in it")
    if summary.missing:
        log.warning("at least %d frames are missing; see frames.csv", summary.missing)
    if summary.damaged:
        cure = (
            "are the flags the transmitter's?"
            if summary.damaged == summary.frames
            else "see frames.csv"
        )
        log.warning("%d of %d frames fail their CRC; %s", summary.damaged, summary.frames, cure)
