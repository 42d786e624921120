"""What a sweep measured at one point, as plots and tables take it."""

from collections.abc import Sequence
from typing import NamedTuple

from torchdfe.errors import InputError

TAIL = 0.025  # of a 95 % interval


class Errors(NamedTuple):
    """The counts of one turbo iteration."""

    bits: int
    blocks: int
    squares: int  #: the sum over blocks of the squared number of bit errors


class Result(NamedTuple):
    """A row of `results.csv`."""

    receiver: str
    esn0_db: float
    ebn0_db: float
    iteration: int
    blocks: int
    bits: int
    bit_errors: int
    block_errors: int
    ber: float
    ber_low: float
    ber_high: float
    bler: float
    seconds: float  #: in the receiver, for all iterations of the point
    complete: bool  #: whether the stop rule has ended the point
    label: str  #: what the curve is: `receiver`, with the command's flags that change it
    channel_mse: float | None = None  #: the mean of ‖ĥ - h‖², if the channel was estimated
    snr_db: float | None = None  #: in 3 kHz, for a waveform
    bler_low: float | None = None
    bler_high: float | None = None
    #: The point's frames on which a receiver of maximum likelihood is known to fail too.
    ml_errors: int | None = None

    def snr(self, axis: str) -> float:
        if (value := getattr(self, f"{axis}_db")) is None:
            raise InputError(f"{self.label} has no SNR in 3 kHz, as it is not of a waveform")
        return float(value)

    def interval(self, metric: str) -> tuple[float, float]:
        """Return the 95 % interval of `"ber"` or `"bler"`."""
        if metric == "ber":
            return self.ber_low, self.ber_high
        return bler_interval(self.block_errors, self.blocks)  # older files lack its columns


def by_label(rows: Sequence[Result]) -> dict[str, list[Result]]:
    curves: dict[str, list[Result]] = {}
    for row in rows:
        curves.setdefault(row.label, []).append(row)
    return curves


def at_iteration(curve: Sequence[Result], iteration: int | None) -> list[Result]:
    """Return a curve's points by SNR, at `iteration` or at its last if it has no later one."""
    reached = [row.iteration for row in curve if iteration is None or row.iteration <= iteration]
    shown = max(reached, default=curve[0].iteration)
    return sorted((row for row in curve if row.iteration == shown), key=lambda row: row.esn0_db)


def ml_bound(rows: Sequence[Result]) -> list[Result]:
    """Return the ML errors as block errors. At each SNR, the curve that bounds best gives them."""
    best: dict[float, Result] = {}
    for row in rows:
        if wrong := row.ml_errors:
            own = row._replace(block_errors=wrong, bler=wrong / row.blocks)
            rival = best.get(row.esn0_db, own)
            best[row.esn0_db] = max(own, rival, key=lambda row: row.interval("bler")[0])
    return [best[snr] for snr in sorted(best)]


def bler_interval(wrong: int, blocks: int) -> tuple[float, float]:
    """Return Clopper and Pearson's 95 % interval."""
    from scipy.special import betaincinv

    low = betaincinv(wrong, blocks - wrong + 1, TAIL) if wrong else 0
    high = betaincinv(wrong + 1, blocks - wrong, 1 - TAIL) if wrong < blocks else 1
    return float(low), float(high)


def ber_interval(
    errors: Errors, blocks: int, block_bits: float, burst: float | None = None
) -> tuple[float, float]:
    """Return a 95 % interval of the BER, with blocks as the independent draws.

    The total of the errors is taken as a gamma variable with the measured mean and variance
    (Fay and Feuer's interval for weighted counts). The upper end allows for one more block that is
    lost outright, with half its bits wrong: such blocks can be too rare to be seen, and yet carry
    most of the errors. Blocks that cannot fail whole may give a smaller `burst` of wrong bits.
    """
    from scipy.special import gammaincinv

    def quantile(mean: float, variance: float, level: float) -> float:
        if not variance:
            return mean
        return float(gammaincinv(mean**2 / variance, level)) * variance / mean

    total = errors.bits
    variance = (blocks * errors.squares - total**2) / (blocks - 1) if blocks > 1 else total**2
    burst = max(block_bits / 2 if burst is None else burst, errors.squares / total if total else 1)
    low = quantile(total, variance, TAIL)
    high = quantile(total + burst, variance + burst**2, 1 - TAIL)
    return low / (blocks * block_bits), min(high / (blocks * block_bits), 1.0)
