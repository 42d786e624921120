"""Curves against SNR in TensorBoard."""

import contextlib
import re
import sys
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdfe.report.result import Result, by_label

# TensorBoard's steps are whole numbers, so they count thousandths of a dB.
STEPS_PER_DB = 1000
AXIS = "vs_millidB"
_NOT_IN_A_NAME = r"^\.|[\x00-\x1f/\\" + ':*?"<>|' * (sys.platform == "win32") + "]"


class Board:
    """A run for each curve's owner, so that TensorBoard overlays them in one chart.

    With `afresh` it removes earlier events: a resumed sweep writes its finished points again.
    """

    def __init__(self, folder: Path, afresh: bool = False) -> None:
        self.folder = folder
        self._writers: dict[str, Any] = {}
        self._shown: dict[str, list[Result]] = {}
        for old in sorted(folder.glob("*/events.out.tfevents.*")) if afresh else ():
            old.unlink()
            with contextlib.suppress(OSError):  # it holds more
                old.parent.rmdir()

    def show(self, rows: Sequence[Result], axis: str) -> None:
        """Bring the curves up to the finished points among `rows`."""
        for label, own in by_label([row for row in rows if row.complete]).items():
            shown = self._shown.get(label, [])
            if own[: len(shown)] != shown:
                # Lines join points in the order of writing, so one in between rewrites its curve.
                self._writers.pop(label).close()
                for old in self._folder_of(label).glob("events.out.tfevents.*"):
                    old.unlink()
                shown = []
            for row in own[len(shown) :]:
                for metric in ("ber", "bler", "channel_mse"):
                    if (value := getattr(row, metric)) is not None:
                        self.add(label, metric, row.iteration, row.snr(axis), value)
            self._shown[label] = own

    def add(self, run: str, quantity: str, iteration: int, snr_db: float, value: float) -> None:
        # Not torch.utils.tensorboard, which takes several times as long to import.
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        if run not in self._writers:
            self._writers[run] = EventFileWriter(str(self._folder_of(run)), flush_secs=1)
        event = Event(wall_time=time.time(), step=round(snr_db * STEPS_PER_DB))
        event.summary.value.add(tag=f"{quantity}_{AXIS}/iteration_{iteration}", simple_value=value)
        self._writers[run].add_event(event)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def _folder_of(self, run: str) -> Path:
        name = re.sub(_NOT_IN_A_NAME, "_", run).encode()[:200].decode(errors="ignore")
        return self.folder / (name if name == run else f"{name}-{zlib.crc32(run.encode()):08x}")
