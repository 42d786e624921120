"""Builds φ_DEM: the mean posterior variance γ, for xe ~ CN(x, ve) and Gaussian prior LLRs.

The table holds the EP variance γ·ve/(ve - γ) as a share of va. That share lies between 0 and 1
and levels off at both ends of ve, so any interpolation of it keeps γ below ve and va.
"""

import contextlib
import functools
import hashlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdfe.arithmetic import squared
from torchdfe.atomic import atomic_path
from torchdfe.cache import cache_folder
from torchdfe.ops.definitions.metrics import label_bits
from torchdfe.ops.definitions.prediction import VARIANCE_DB

MAX_LLR_MEAN = 64.0

_VERSION = 1  # in the cached file's name: raise it with any change to the numbers
_ROWS, _COLUMNS, _LLR_MEANS, _CURVE = 161, 65, 33, 257
_NOISE_SPREAD = 1.6
_DOUBT_DEVIATION = 3.0


class PredictionTable(NamedTuple):
    ratio: Tensor  #: rows even in dB over VARIANCE_DB, columns even in sqrt(va) from 0 to 1
    log_prior_var: Tensor  #: ln va, even in sqrt(μ_p) up to MAX_LLR_MEAN


def prediction_table(points: Tensor) -> PredictionTable:
    """Return the table of unit-power `points` (complex128): from memory, from disk, or built."""
    return _table(points.cpu().numpy().tobytes())


@functools.lru_cache(maxsize=32)
def _table(points: bytes) -> PredictionTable:
    folder = cache_folder("tables")
    path = folder and folder / f"v{_VERSION}-{hashlib.sha256(points).hexdigest()[:24]}.npy"
    values = None
    if path:
        with contextlib.suppress(OSError, ValueError, EOFError):
            values = np.load(path, allow_pickle=False)
    if values is None or values.shape != (_ROWS * _COLUMNS + _CURVE,) or np.isnan(values).any():
        values = _build(torch.frombuffer(bytearray(points), dtype=torch.complex128))
        if path:
            with contextlib.suppress(OSError), atomic_path(path) as scratch:
                np.save(scratch, values)
    ratio, curve = torch.from_numpy(values).split([_ROWS * _COLUMNS, _CURVE])
    return PredictionTable(ratio.view(_ROWS, _COLUMNS), curve)


def _build(points: Tensor) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    variance = 10 ** (torch.linspace(*VARIANCE_DB, _ROWS, dtype=torch.float64) / 10)
    # Closer together near 0, where va moves fastest.
    llr_mean = MAX_LLR_MEAN * torch.linspace(0, 1, _LLR_MEANS, dtype=torch.float64) ** 3
    posterior_var, prior_var = _integrate(points, variance, llr_mean)
    share = posterior_var / prior_var
    ratio = (share / (1 - posterior_var / variance[:, None]).clamp(min=1e-3)).clamp(max=1)

    log_prior_var = prior_var.log().numpy()
    root, kept = np.unique(np.exp(log_prior_var / 2), return_index=True)
    columns = np.linspace(0, 1, _COLUMNS).clip(root[0], root[-1])
    # Flush the far tail, where the slopes of the interpolation would overflow.
    ratio = ratio.masked_fill(ratio < 1e-30, 0)
    table = PchipInterpolator(root, ratio.numpy()[:, kept], axis=1)(columns)
    means = MAX_LLR_MEAN * np.linspace(0, 1, _CURVE) ** 2
    curve = PchipInterpolator(llr_mean.numpy(), log_prior_var)(means)
    return np.concatenate([table.clip(0, 1).ravel(), curve])


def _integrate(points: Tensor, variance: Tensor, llr_mean: Tensor) -> tuple[Tensor, Tensor]:
    """Return γ [ve, μ_p] and va [μ_p], by quasi-Monte Carlo with importance sampling."""
    bits, size = label_bits(points).double(), len(points)
    count = min(max(2**19 // size, 1024), 8192)
    engine = torch.quasirandom.SobolEngine(3 + 2 * bits.shape[1], scramble=True, seed=0)
    draws = engine.draw(count, dtype=torch.float64).clamp(1e-12, 1 - 1e-12)
    totals = torch.zeros(len(variance) + 1, len(llr_mean), dtype=torch.float64)
    weights = torch.zeros_like(totals)
    for chunk in draws.split(max(2048 // max(size, 32), 1)):
        sent = (chunk[:, 2] * size).long()
        offset = points - points[sent, None]
        llr, prior_weight = _draw_priors(chunk[:, 3:], llr_mean)
        wrong = (bits != bits[sent, None]).double()
        prior = (-wrong @ llr).softmax(1)  # [n, M, μ_p]

        # Wider noise than the true one reaches the rare errors that make up γ at small ve.
        noise = torch.view_as_complex(torch.special.ndtri(chunk[:, :2]).contiguous())
        noise = noise * (_NOISE_SPREAD / 2**0.5)
        noise_weight = torch.exp(squared(noise) * (_NOISE_SPREAD**-2 - 1))
        # A last row at ve = ∞ gives va from the same draws, so their ratio has little noise.
        scale = torch.cat([variance.rsqrt(), variance.new_zeros(1)])[:, None]
        toward = 2 * (offset.conj() * noise[:, None]).real
        exponent = toward[:, None].addcmul(scale, squared(offset)[:, None], value=-1).mul_(scale)
        likelihood = exponent.clamp_(min=-200).exp_()  # [n, ve, M]

        terms = [torch.ones_like(offset.real), offset.real, offset.imag, squared(offset)]
        total, real, imag, power = (likelihood @ (prior * term[..., None]) for term in terms)
        # power/total - |mean|², in place: these passes are most of the time.
        squared_mean = real.square_().addcmul_(imag, imag).div_(total)
        posterior = power.sub_(squared_mean).div_(total).clamp_(min=0)
        weight = (noise_weight[:, None] * prior_weight)[:, None]
        totals += posterior.mul_(weight).sum(0)
        weights += weight.sum(0)
    means = totals / weights
    return means[:-1], means[-1]


def _draw_priors(uniform: Tensor, llr_mean: Tensor) -> tuple[Tensor, Tensor]:
    """Return LLRs [n, Q, μ_p] in favour of the sent bits, and weights [n, μ_p] for N(μ_p, 2μ_p).

    At large μ_p all the variance comes from rare LLRs near 0, so a share is drawn there.
    """
    position, choice = uniform[..., None].chunk(2, dim=1)
    normal, share = torch.special.ndtri(position), 1 / (1 + position.shape[1])
    deviation = (2 * llr_mean).sqrt().clamp(min=1e-9)
    narrow = deviation.clamp(max=_DOUBT_DEVIATION)
    llr = torch.where(choice < share, narrow * normal, llr_mean + deviation * normal)
    true = torch.exp(-0.5 * ((llr - llr_mean) / deviation).square()) / deviation
    doubtful = torch.exp(-0.5 * (llr / narrow).square()) / narrow
    return llr, (true / ((1 - share) * true + share * doubtful)).prod(1)
