"""The plots of `torchdfe decode --waveform --plot`."""

from pathlib import Path

import numpy as np

from torchdfe.modem.front_end import OVERSAMPLING
from torchdfe.modem.result_files import draw_constellations
from torchdfe.modem.serial_tone.demodulator import Picture
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.stream_receiver import MessagePiece

_COLUMNS = 4096  # of the channel, at most
_RANGE_DB = 35


class Sketch:
    """Keeps what the plots show, in memory that does not grow."""

    def __init__(self, seconds: float, symbol_rate: float) -> None:
        self.seconds, self.symbol_rate = seconds, symbol_rate
        self.columns = int(np.clip(seconds * symbol_rate / 64, 1, _COLUMNS))
        self.powers, self.counts = np.zeros((self.columns, 64)), np.zeros(self.columns)
        self.taps = 1
        self.shown: tuple[int, Picture, np.ndarray, str] | None = None

    def add(self, part: MessagePiece, layout: ModeLayout) -> None:
        assert part.frame is not None
        assert part.frame.picture is not None
        cut, picture = part.frame.cut, part.frame.picture
        rows, length = picture.powers.shape
        lead = len(layout.leads[layout.lead(cut.lock.is_first)])
        offsets = np.arange(rows) * len(cut.samples) / rows - lead
        times = (cut.start / OVERSAMPLING + offsets) / self.symbol_rate
        is_heard = times >= part.blocks[0].seconds - lead / self.symbol_rate
        is_heard &= offsets < (cut.end - cut.start) / cut.period
        columns = np.clip(times / self.seconds * self.columns, 0, self.columns - 1).astype(int)
        np.add.at(self.powers[:, :length], columns[is_heard], picture.powers[is_heard])
        np.add.at(self.counts, columns[is_heard], 1)
        self.taps = max(self.taps, length)
        # The frame that the iterations did most for.
        gain = int(np.sum((part.frame.llr[0] < 0) != (part.frame.llr[-1] < 0)))
        if self.shown is None or gain > self.shown[0]:
            points = layout.frame(cut.blocks).constellation.points.cpu().numpy()
            self.shown = gain, picture, points, f"{part.mode} at {part.blocks[0].seconds:.1f} s"

    def draw_channel(self, path: Path) -> None:
        from torchdfe.report import style

        figure, (axis,) = style.panels(size=(8.0, 3.4))
        with np.errstate(invalid="ignore"):  # where nothing was received, the plot stays white
            powers = self.powers[:, : self.taps] / self.counts[:, None]
        levels = 10 * np.log10(powers / np.nanmax(powers) + 1e-12)
        step = 1e3 / self.symbol_rate
        extent = (0, self.seconds, -step / 2, (self.taps - 0.5) * step)
        image = axis.imshow(
            levels.T, "viridis", aspect="auto", vmin=-_RANGE_DB, origin="lower", extent=extent
        )
        axis.grid(False)
        axis.set(xlabel="time (s)", ylabel="delay (ms)", title="The channel, as estimated")
        figure.colorbar(image, label="power of a tap (dB)")
        style.save(figure, path)

    def draw_constellations(self, folder: Path) -> bool:
        """Return whether the equalizer has symbols to draw."""
        if self.shown is None or not len(self.shown[1].after):
            return False
        _, (_, before, after), points, title = self.shown
        draw_constellations({f"{title}: first pass": before, "last pass": after}, points, folder)
        return True
