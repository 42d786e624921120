"""Cuts a long response to the taps in a row that hold the most energy."""

from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    taps: np.ndarray  #: [length] or [C, length]
    starts: np.ndarray  #: [C]
    lost: np.ndarray  #: [C], each channel's share of the energy that lies outside

    @property
    def place(self) -> str:
        length, start = self.taps.shape[-1], self.starts[0]
        if self.taps.ndim > 1:
            return f"each channel's strongest {length} taps"
        return f"taps {start} to {start + length - 1}"

    @property
    def loss(self) -> str:
        worst = self.lost.max()
        if not worst:
            return "none of the energy"
        share = f"{100 * worst:.3g} % of the energy ({10 * np.log10(worst):.1f} dB)"
        return share if self.taps.ndim == 1 else f"up to {share}"


def strongest_window(taps: np.ndarray, length: int) -> Window:
    """Return the window of taps [L], or that of each channel of [C, L]."""
    rows, length = np.atleast_2d(taps), min(length, taps.shape[-1])
    peak = np.abs(rows).max(1, keepdims=True)  # so that no square overflows
    energy = np.abs(rows / np.where(peak > 0, peak, 1)) ** 2
    # The two tails are summed on their own, since a difference would round a small loss away.
    before, after = (np.pad(x.cumsum(1), ((0, 0), (1, 0))) for x in (energy, energy[:, ::-1]))
    outside = before[:, : rows.shape[1] - length + 1] + after[:, ::-1][:, length:]
    starts = outside.argmin(1)
    kept = np.take_along_axis(rows, starts[:, None] + np.arange(length), 1)
    lost = outside.min(1) / np.maximum(before[:, -1], 1)
    return Window(kept if taps.ndim > 1 else kept[0], starts, lost)
