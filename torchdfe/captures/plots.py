"""Pictures of a capture: its response and noise, the equalized symbols, and errors over time."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchdfe.captures.capture import Capture
from torchdfe.captures.least_squares import expected_samples
from torchdfe.captures.scoring import Score, group_errors
from torchdfe.captures.sent_symbols import points_of
from torchdfe.report import style

_SPECTRUM_SYMBOLS = 1 << 16
_BINS = 60


class Outline(NamedTuple):
    """What the pictures need of a score, whose LLRs may be too many to keep."""

    symbols: np.ndarray | None
    places: np.ndarray  #: in symbols
    rates: np.ndarray

    @classmethod
    def of(cls, score: Score, bits_per_symbol: int) -> "Outline":
        size = max(score.bits // bits_per_symbol // _BINS, 256)
        errors = group_errors(score.llr, score.sent_bits, size * bits_per_symbol)
        edges = np.minimum(np.arange(len(errors) + 1) * size, score.bits // bits_per_symbol)
        symbols = None if score.symbols is None else score.symbols.numpy()
        return cls(symbols, score.start + edges, errors / np.diff(edges) / bits_per_symbol)


def response_figure(part: Capture, target: np.ndarray) -> Figure:
    from scipy.signal import welch

    part = part.part(0, _SPECTRUM_SYMBOLS)
    (taps, offset, _), samples = part.response(), part.samples.numpy()
    rate, reach, is_real = taps.shape[1], len(taps) // 2, not np.iscomplexobj(samples)
    symbols = points_of(part.constellation)[part.labels]
    signal = expected_samples(symbols, taps)
    figure, (pulse, spectrum, wanted) = style.panels(1, 3, (3.9, 3.3))

    size = np.real if is_real else np.abs
    pulse.plot(
        np.arange(taps.size) / rate - reach, size(taps.ravel()), **style.series(0, marker="")
    )
    pulse.set(title="Pulse response", xlabel="symbols", ylabel="value" if is_real else "magnitude")

    shown = {"signal": signal, "noise and distortion": samples - signal - offset}
    for index, (name, values) in enumerate(shown.items()):
        flat = values[reach:-reach].ravel()
        places, power = welch(
            flat, rate, nperseg=min(256, len(flat)), detrend=False, return_onesided=False
        )
        order = places.argsort()[len(places) // 2 * is_real :]
        levels = 10 * np.log10(power[order] + 1e-12)
        spectrum.plot(places[order], levels, label=name, **style.series(index, marker=""))
    spectrum.set(title="Spectrum", xlabel="frequency / symbol rate", ylabel="density (dB)")
    spectrum.legend(frameon=False, fontsize=9)

    values = np.abs(target) if target.imag.any() else target.real
    wanted.vlines(np.arange(len(target)), 0, values, color=style.series(0)["color"])
    wanted.plot(values, **style.series(0, linestyle="", markersize=3))
    wanted.set(title="Target behind the front end", xlabel="tap")
    wanted.locator_params("x", integer=True)
    return figure


def symbols_figure(outlines: dict[str, Outline], is_real: bool) -> Figure:
    shown = {name: x.symbols for name, x in outlines.items() if x.symbols is not None}
    figure, axes = style.panels(1, len(shown), (3.6, 3.5), sharex=True, sharey=True)
    reach = 1.15 * max(np.quantile(np.abs(x), 0.999) for x in shown.values())
    for axis, (name, symbols) in zip(axes, shown.items(), strict=True):
        colour = style.series(0)["color"]
        if is_real:
            axis.hist(symbols.real, 160, range=(-reach, reach), color=colour, log=True)
            axis.set(xlabel="equalized level")
        else:
            axis.plot(symbols.real, symbols.imag, ".", color=colour, markersize=1, alpha=0.3)
            axis.set(xlabel="I", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axis.set_title(style.literal(name), fontsize=10)
    axes[0].set_ylabel("symbols" if is_real else "Q")
    return figure


def errors_figure(outlines: dict[str, Outline]) -> Figure:
    figure, (axis,) = style.panels(size=(7.0, 3.6))
    for index, (name, (_, edges, rates)) in enumerate(outlines.items()):
        middles = (edges[1:] + edges[:-1]) / 2
        axis.plot(middles, rates, label=style.literal(name), **style.series(index, markersize=3))
    highest = [x.rates.max() for x in outlines.values()]
    if max(highest) > 10 * min(highest):  # linear near 0, where a stretch has no errors
        axis.set_yscale(
            "symlog", linthresh=min(x[x > 0].min(initial=1) for *_, x in outlines.values())
        )
    axis.set(xlabel="symbol", ylabel="BER", ylim=(0, None))
    style.legend_below(figure, [axis])
    return figure
