"""Finds the samples that a dropout or a spike has taken. Masks are [rows, n]."""

import torch
from torch import Tensor
from torch.nn.functional import pad

ERASED = 1e6  #: the noise variance of such a sample, over its own power and the mean
_ZEROS, _OWN_ZEROS = 4, 0.01  # zeros in a row; the share of lone ones that makes them the signal's
_SPIKE = 30.0  # times the usual power, or the variance of a residual
_WINDOW = 17  # samples, of which most must miss their fit
_MISS, _LEAST_MISS = 4.0, 0.03  # times a residual's variance; and times the mean power
_KNOWN = 0.3  # a sample whose variance is below this share of the mean power can show a dropout


def obvious(powers: Tensor) -> Tensor:
    """Return the runs of zeros, and the samples far above all others."""
    is_zero = powers == 0
    erased = torch.zeros_like(is_zero)
    if is_zero.any():
        starts = _count(is_zero, 0, _ZEROS - 1) == _ZEROS
        erased = _count(starts, _ZEROS - 1, 0) > 0
        # A coarse converter, or a channel without noise, makes zeros of its own.
        lone, rest = ((x & ~erased).sum(1, keepdim=True) for x in (is_zero, ~erased))
        erased &= lone < _OWN_ZEROS * rest
    some = powers[:, :: powers.shape[1] // 1024 | 1]
    usual = some.where(some > 0, torch.nan).nanquantile(0.75, 1, keepdim=True)
    return erased | (powers > _SPIKE * usual)


def outliers(misses: Tensor, variances: Tensor, singly: bool) -> Tensor:
    """Return the samples whose squared residuals are too large, for samples of unit power.

    One wrong soft symbol looks like a spike, so only pilots can show those `singly`.
    """
    is_off = (misses > (_MISS * variances).clamp(min=_LEAST_MISS)) & (variances < _KNOWN)
    found = _near(is_off) > _WINDOW // 2
    if found.any():
        found |= is_off & (_near(found) > 0)
    return found | (misses > (_SPIKE * variances).clamp(min=0.5)) if singly else found


def suspects(found: Tensor, powers: Tensor) -> Tensor:
    """Add what a fit may have bent to: the neighbours, and the quiet stretches of those rows."""
    is_quiet = _near(powers) < _WINDOW / 4
    return (_near(found | is_quiet) > 0) & found.any(1, keepdim=True)


def _near(values: Tensor) -> Tensor:
    return _count(values, _WINDOW // 2, _WINDOW // 2)


def _count(values: Tensor, before: int, after: int) -> Tensor:
    """Add up the values from `before` places earlier to `after` places later."""
    total = pad(values, (before + 1, after)).cumsum(1)
    return total[:, before + after + 1 :] - total[:, : values.shape[1]]
