"""The channel estimator of the turbo loop."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import squared
from torchdfe.checks import as_complex, as_variance, broadcast, shape
from torchdfe.errors import InputError, check_count, check_number
from torchdfe.estimation import erasures
from torchdfe.estimation.delay_profile import Snapshots
from torchdfe.estimation.doppler_smoother import Smoother
from torchdfe.estimation.soft_pilots import SoftPilots, better_noise
from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.link.response import ChannelResponse
from torchdfe.link.soft_mapper import SoftSymbols

_GUESSES = 6
_FASTEST = 1 / 64


class Tracking(NamedTuple):
    """A `ChannelEstimate`, and what else was found of each branch."""

    taps: ChannelResponse  #: [B, R, n, L]
    noise_var: Tensor  #: σ² and the error of the taps, [B, R, n]
    noise_floor: Tensor  #: σ² alone, [B, R]
    doppler_spread: Tensor  #: twice the rms Doppler, in cycles a symbol, [B, R]
    powers: Tensor  #: the mean power of each tap, [B, R, L]


class _Recalled(NamedTuple):
    """What a pass starts from, for rows of unit power."""

    powers: Tensor
    noise_var: Tensor
    doppler: Tensor  #: rms
    tap_powers: Tensor  #: E|h[n, l]|²


class _Fit(NamedTuple):
    smoother: Smoother
    tap_lines: Tensor  #: [rows, chunks, 2, L]
    tap_errors: Tensor  #: [rows, chunks, L]
    powers: Tensor
    noise_var: Tensor
    doppler: Tensor
    tap_powers: Tensor
    misses: Tensor  #: the squared residual, [rows, n]
    variances: Tensor  #: of the noise and the unknown symbols, [rows, n]
    errors: Tensor  #: the variance of the fit, [rows, n]


class ChannelTracker(nn.Module):
    """Estimates taps that change, from pilots and soft symbols.

    It finds the noise level, the delays and the Doppler spread itself, for each frame and branch.
    Gradients hold those three fixed. It waits for the device, as its sizes depend on what it finds.
    Samples that a dropout or a spike has taken are erased: they get a huge `noise_var`.

    Any module is an estimator if it has this `forward`, and returns a named tuple with the
    fields `taps` and `noise_var`, such as `ChannelEstimate`.

    Args:
        reestimate: Use the decoder's soft symbols in later passes, and not the pilots alone.
        surrounded: The frames are cut from a stream, so unknown symbols lie past their ends.
        max_spread: The fastest Doppler spread to allow for, in cycles a symbol. Less is quicker,
            and 0 declares a static channel.
        snapshots: Find the delays from at most so many windows of 64 samples. By default all
            count. With 48, a long frame is quicker by far, and the taps' error is a little larger.
    """

    def __init__(
        self,
        *,
        reestimate: bool = True,
        surrounded: bool = False,
        max_spread: float = _FASTEST,
        snapshots: int | None = None,
    ) -> None:
        super().__init__()
        self.reestimate, self.surrounded = reestimate, surrounded
        self.max_spread = check_number("max_spread", max_spread, 0, _FASTEST)
        self.snapshots = None if snapshots is None else check_count("snapshots", snapshots, 16)

    def forward(
        self,
        samples: Tensor,
        symbols: SoftSymbols,
        *,
        iteration: int = 0,
        previous: Tracking | None = None,
    ) -> Tracking:
        """Estimate the L taps that make samples [B, R, K+L-1] of symbols [B, K].

        Args:
            samples: y.
            symbols: Means and variances. A pilot has the variance 0.
            iteration: The turbo iteration, from 0.
            previous: What the last iteration returned.
        """
        if previous is not None and not self.reestimate:
            return previous
        samples = as_complex("samples", samples)
        pilots, power, given = _checked(samples, symbols, previous)
        pilots, real = pilots._replace(surrounded=self.surrounded), samples.real.dtype
        recalled = None if previous is None else _recall(previous, power, pilots.erased)
        fit = self._fit(pilots, recalled, iteration, real)
        found = erasures.outliers(fit.misses, fit.variances, previous is None)
        found = found if pilots.erased is None else found & ~pilots.erased
        if found.any():
            # The fit has bent towards them, so they are judged by one that has not seen them.
            left_out = erasures.suspects(found, given / power[:, None])
            with torch.no_grad():
                fit = self._fit(pilots.without(left_out), recalled, iteration, real)
            found = erasures.outliers(fit.misses, fit.variances + fit.errors, previous is None)
            pilots = pilots.without(found & left_out)
            fit = self._fit(pilots, recalled, iteration, real)

        count, scale, smoother = samples.shape[2], power[:, None], fit.smoother
        error = _held(fit.tap_errors.sum(2), smoother.chunk, count) + pilots.from_outside(
            fit.tap_powers
        )
        noise_var = (fit.noise_var[:, None] + error) * scale
        if pilots.erased is not None:
            drowned = (erasures.ERASED * (scale + given)).clamp(max=torch.finfo(real).max)
            noise_var = drowned.where(pilots.erased, noise_var)
        taps = smoother.at((fit.tap_lines * scale.sqrt()[..., None, None]).to(samples.dtype))
        taps = taps.flatten(1, 2)[:, :count]
        others = noise_var, fit.noise_var * power, 2 * fit.doppler, fit.powers * scale
        return Tracking(
            ChannelResponse(taps.unflatten(0, samples.shape[:2])),
            *(values.to(real).unflatten(0, samples.shape[:2]) for values in others),
        )

    def _fit(
        self, pilots: SoftPilots, recalled: _Recalled | None, iteration: int, real: torch.dtype
    ) -> _Fit:
        snapshots = Snapshots(pilots, self.snapshots)
        with torch.no_grad():
            if recalled is None:
                few = Snapshots(pilots, self.snapshots // 4) if self.snapshots else snapshots
                powers, noise_var = few.first_guess(_GUESSES)
                doppler, tap_powers = torch.zeros_like(noise_var), powers[:, None]
            else:
                powers, noise_var, doppler, tap_powers = recalled

        hold = 4 * min(int(_FASTEST / self.max_spread), 64) if self.max_spread else 16
        count = pilots.samples.shape[1]
        # The pilots and the first soft symbols change the picture most.
        for strides in [(4, 2, 1), (1,)] if iteration < 2 else [(1,)]:
            with torch.no_grad():
                variances = pilots.sample_var(noise_var, tap_powers)
                weights = pilots.weigh(variances)
                powers, directions = snapshots.directions(weights, powers)
            smoother = Smoother(pilots.along(directions, 4 * hold), pilots.samples, weights)
            doppler = smoother.likeliest(doppler, strides) if self.max_spread else doppler
            lines, errors = smoother.smooth(doppler)
            tap_lines = lines @ directions.mT[:, None]
            tap_errors = errors @ squared(directions).mT
            with torch.no_grad():
                residual, fitted_var = smoother.residual(lines, errors)
                noise_var = better_noise(noise_var, weights, residual, fitted_var)
                # E|h[n, l]|² only weighs samples, so each value may serve for several.
                tap_powers = squared(smoother.at(tap_lines, hold)) + tap_errors[:, :, None]
                tap_powers = _held(tap_powers.flatten(1, 2).to(real), hold, count)
        return _Fit(
            *(smoother, tap_lines, tap_errors, powers, noise_var, doppler, tap_powers),
            *(squared(residual), variances, fitted_var),
        )


def check_pilots(count: int, length: int) -> None:
    """Refuse a frame whose `count` pilots cannot show L taps and the noise."""
    check_count("the number of taps to estimate", length, 1, MAX_TRACKED_TAPS)
    if count < 2 * length:
        raise InputError(
            f"too few pilots: estimating {length} taps takes at least {2 * length} in a frame, and "
            f"this one has {count}; use more pilots, or estimate fewer taps"
        )


def _checked(
    samples: Tensor, symbols: SoftSymbols, previous: Tracking | None
) -> tuple[SoftPilots, Tensor, Tensor]:
    """Return a row for each branch, the power that it was divided by, and each sample's power."""
    means = as_complex("the symbols' means", symbols.mean, samples)
    fits = samples.dim() == 3 and means.shape[:-1] == samples.shape[:1] and len(samples)
    if not fits or means.shape[1] > samples.shape[2]:
        raise InputError(
            f"expected samples [B, R, K+L-1] and symbols [B, K], got {shape(samples)} and "
            f"{shape(means)}"
        )
    name = "the symbols' variances"
    variances = broadcast(name, as_variance(name, symbols.variance, samples), means.shape)
    if previous is None:
        known = (squared(means) > variances).sum(1).min()
        check_pilots(int(known), samples.shape[2] - means.shape[1] + 1)
    rows, branches = samples.flatten(0, 1).to(torch.complex128), samples.shape[1]
    given = squared(rows.detach())
    if previous is None:
        erased = erasures.obvious(given)
    else:
        usual = previous.powers.sum(2) + previous.noise_floor
        erased = (previous.noise_var > erasures.ERASED**0.5 * usual[..., None]).flatten(0, 1)
    power = given.masked_fill(erased, 0).sum(1) / (~erased).sum(1).clamp(min=1)
    strongest = power.view(-1, branches).amax(1).repeat_interleave(branches)
    if not strongest.all():
        raise InputError("samples: a frame is all zero, so it shows no channel")
    power = power.where(power > 0, strongest)  # a dead antenna
    means, variances = (x.repeat_interleave(branches, 0) for x in (means, variances.detach()))
    pilots = SoftPilots.of(rows / power.sqrt()[:, None], means.to(rows.dtype), variances)
    if erased.any():  # their size must not reach the sums
        pilots = pilots._replace(samples=pilots.samples.masked_fill(erased, 0), erased=erased)
    return pilots, power, given


def _held(values: Tensor, hold: int, count: int) -> Tensor:
    """Repeat each of the values [rows, m, ...] for `hold` samples, up to `count` in all."""
    return values[:, :, None].expand(-1, -1, hold, *values.shape[2:]).flatten(1, 2)[:, :count]


def _recall(previous: Tracking, power: Tensor, erased: Tensor | None) -> _Recalled:
    noise_var, floor, spread, powers = (x.flatten(0, 1).double() for x in previous[1:])
    error, shares = (noise_var - floor[:, None]).clamp(min=0), powers / powers.sum(1, keepdim=True)
    error = error if erased is None else error.masked_fill(erased, 0)
    tap_powers = squared(previous.taps.taps.flatten(0, 1))
    tap_powers = tap_powers.addcmul(error.to(tap_powers)[..., None], shares.to(tap_powers)[:, None])
    return _Recalled(
        powers / power[:, None],
        floor / power,
        spread / 2,
        tap_powers / power.to(tap_powers)[:, None, None],
    )
