"""The files that `torchdfe decode` writes, for our own frames and for a waveform alike."""

import csv
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.io.npy_stream import npy_stream
from torchdfe.report.tables import VERSION

TABLES, PLOTS = ("frames.csv", "blocks.csv"), ("constellation.png", "channel.png")
FILES = ("payload.bin", "bits.npy", "llr.npy", *TABLES, *PLOTS)


class ResultFiles(ExitStack):
    """Writes as the bits come. The files appear at its end, and an earlier recording's go."""

    def __init__(
        self, folder: Path, table: str, header: Iterable[str], order: Literal["big", "little"]
    ) -> None:
        super().__init__()
        self.stale = [folder / name for name in (*TABLES, *PLOTS) if name != table]
        self.order, self.spare, self.written = order, np.empty(0, np.uint8), 0
        payload, rows = (self.enter_context(atomic_path(folder / x)) for x in (FILES[0], table))
        self.payload = self.enter_context(payload.open("wb"))
        self.add_bits = self.enter_context(npy_stream(folder / FILES[1], np.uint8))
        self.add_llr = self.enter_context(npy_stream(folder / FILES[2], np.float32))
        self.table = csv.writer(self.enter_context(rows.open("w", newline="")), lineterminator="\n")
        self.table.writerow([*header, "format_version"])

    def add(self, llr: np.ndarray) -> None:
        bits = (llr < 0).astype(np.uint8)
        self.add_bits(bits)
        self.add_llr(llr)
        whole, self.spare = np.split(joined := np.r_[self.spare, bits], [len(joined) // 8 * 8])
        self.written += self.payload.write(np.packbits(whole, bitorder=self.order).tobytes())

    def add_row(self, *cells: object) -> None:
        self.table.writerow([*cells, VERSION])

    def end_message(self) -> None:
        """Fill the last byte with zeros."""
        self.written += self.payload.write(np.packbits(self.spare, bitorder=self.order).tobytes())
        self.spare = self.spare[:0]

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        for path in self.stale if error[0] is None else ():
            path.unlink(missing_ok=True)


def draw_constellations(views: dict[str, np.ndarray], points: np.ndarray, folder: Path) -> None:
    """Draw equalized symbols, a panel for each of the `views` by its title."""
    from torchdfe.report import style

    figure, axes = style.panels(1, len(views), size=(4.6, 5.0), sharey=True)
    reach = 1.6 * np.abs(points).max()
    for axis, (title, seen) in zip(axes, views.items(), strict=True):
        axis.plot(seen.real, seen.imag, ".", markersize=2, alpha=0.4, label="equalized symbols")
        axis.plot(points.real, points.imag, "k+", markersize=8, label="constellation")
        axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axis.set(xlabel="in phase", title=style.literal(title))
    axes[0].set_ylabel("quadrature")
    style.legend_below(figure, axes)
    style.save(figure, folder / PLOTS[0])
