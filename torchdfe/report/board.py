"""Curves against SNR in TensorBoard."""

import time
from pathlib import Path
from typing import Any

# TensorBoard's steps are whole numbers, so they count thousandths of a dB.
STEPS_PER_DB = 1000
AXIS = "vs_millidB"


class Board:
    """A run for each curve's owner, so that TensorBoard overlays them in one chart.

    It starts afresh: a resumed sweep writes its finished points again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "tensorboard"
        self._writers: dict[str, Any] = {}
        for old in self.folder.glob("*/events.out.tfevents.*"):
            old.unlink()

    def add(self, run: str, quantity: str, iteration: int, snr_db: float, value: float) -> None:
        # Not torch.utils.tensorboard, which takes several times as long to import.
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        if run not in self._writers:
            self._writers[run] = EventFileWriter(str(self.folder / run), flush_secs=1)
        event = Event(wall_time=time.time(), step=round(snr_db * STEPS_PER_DB))
        event.summary.value.add(tag=f"{quantity}_{AXIS}/iteration_{iteration}", simple_value=value)
        self._writers[run].add_event(event)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
