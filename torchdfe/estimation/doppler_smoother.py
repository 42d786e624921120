"""Follows a channel's directions through time, and finds how fast they fade.

Each is a Gaussian process with a Gaussian Doppler spectrum. Over a window that lasts about one
period of the Doppler, some fifteen eigenfunctions hold it all, so one small solve gives its
estimate, its error and the evidence for that Doppler. Windows overlap by half and keep their
middles, so time and memory are linear in the length.
"""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.estimation.soft_pilots import in_chunks

_FASTEST = 1 / 8  # the rms Doppler, in cycles a chunk: within one, a process is a straight line
_SLOWEST = 0.004  # the same, in cycles a window
_LONGEST, _NODES = 2048, 48  # chunks in a window; points on which eigenfunctions are found
_LEAST_SHARE = 1e-7  # of the power, for an eigenfunction to be kept
# In nats: what a faster Doppler must gain; and the loss through which the first search goes on.
_OCCAM, _PATIENCE = 0.5, 2.0
_VALUES_AT_ONCE = 1 << 22


class Smoother:
    """Estimates g [rows, n, P] of unit power from y[n] = Σ_p regressors[n, p]·g[n, p] + noise.

    The regressors come in chunks, [rows, chunks, chunk, P]. Within one, g is a straight line.
    """

    def __init__(self, regressors: Tensor, samples: Tensor, weights: Tensor) -> None:
        (rows, self.chunks, chunk, self.rank), self.size = regressors.shape, samples.shape[1]
        self.chunk, self.times = chunk, (torch.arange(chunk).to(weights) + 0.5) / chunk - 0.5
        samples, weights = (in_chunks(x, chunk).flatten(0, 1) for x in (samples, weights))
        self.regression = regressors.flatten(0, 1), samples
        self.moments, self.matched = (
            x.unflatten(0, (rows, -1))
            for x in ops.line_equations(*self.regression, weights, self.times)
        )
        octaves = math.log2(_FASTEST * min(self.chunks, _LONGEST) / _SLOWEST)
        #: The candidates: none, then half an octave apart.
        steps = range(int(2 * octaves), -1, -1)
        self.dopplers = [0.0, *(_FASTEST / chunk * 2 ** (-i / 2) for i in steps)]
        self.grid = torch.tensor(self.dopplers, dtype=weights.dtype, device=weights.device)

    @torch.no_grad()
    def likeliest(self, start: Tensor, strides: tuple[int, ...]) -> Tensor:
        """Climb the evidence from the Dopplers `start` [rows], and return those at the top."""
        best, last = self._nearest(start), len(self.grid) - 1
        scores = start.new_full((len(start), last + 1), math.nan)

        def score(choices: Tensor, wanted: Tensor) -> Tensor:
            is_new = wanted & scores.gather(1, choices[:, None])[:, 0].isnan()
            for choice, rows in self._groups(choices, is_new):
                scores[rows, choice] = self._evidence(choice, rows)
            return scores.gather(1, choices[:, None])[:, 0]

        top = score(best, best >= 0)
        for stride in strides:
            for step in (stride, -stride):
                trial, going = best, best >= 0
                patience = _PATIENCE if step == strides[0] > 1 else -math.inf
                while going.any():
                    trial = (trial + step).clamp(0, last)
                    found = score(trial, going)
                    is_better = going & (found > top + math.copysign(_OCCAM, step))
                    best, top = trial.where(is_better, best), found.where(is_better, top)
                    going = going & (is_better | (found > top - patience))
                    going = going & (trial > 0) & (trial < last)
        return self.grid[best]

    def smooth(self, dopplers: Tensor) -> tuple[Tensor, Tensor]:
        """Return g's values and slopes [rows, chunks, 2, P], and its errors [rows, chunks, P]."""
        groups = list(self._groups(self._nearest(dopplers), dopplers >= 0))
        parts = [self._posterior(choice, rows) for choice, rows in groups]
        order = torch.cat([rows for _, rows in groups]).argsort()
        lines, errors = (torch.cat(x)[order] for x in zip(*parts, strict=True))
        return lines, errors

    def residual(self, lines: Tensor, errors: Tensor) -> Iterator[Tensor]:
        """Yield what `smooth` leaves of the samples, and the variance of its fit, [rows, n]."""
        fit = lines.flatten(0, 1), errors.flatten(0, 1), self.times
        return (
            x.view(len(lines), -1)[:, : self.size]
            for x in ops.line_residual(*self.regression, *fit)
        )

    def at(self, lines: Tensor, stride: int = 1) -> Tensor:
        """Evaluate lines [rows, chunks, 2, L] at each of a chunk's samples, or with a stride."""
        parts = torch.view_as_real(lines)[:, :, None]
        times = self.times[::stride, None, None].to(parts)
        return torch.view_as_complex(parts[:, :, :, 0].addcmul(parts[:, :, :, 1], times))

    def _nearest(self, dopplers: Tensor) -> Tensor:
        return (dopplers[:, None] - self.grid).abs().argmin(1)

    def _groups(self, choices: Tensor, wanted: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield each chosen candidate with its rows, a few at a time."""
        for choice in choices[wanted].unique().tolist():
            span, _, terms = self._basis(choice).shape
            each = (2 * self.chunks // span + 1) * (self.rank * terms) ** 2
            rows = (wanted & (choices == choice)).nonzero()[:, 0]
            yield from ((choice, some) for some in rows.split(max(_VALUES_AT_ONCE // each, 1)))

    def _basis(self, choice: int) -> Tensor:
        doppler = self.dopplers[choice] * self.chunk
        span = min(4 * round(0.25 / doppler) if doppler else _LONGEST, _LONGEST, self.chunks)
        return _eigenfunctions(span, doppler).to(self.grid.device)

    def _system(
        self, basis: Tensor, rows: Tensor, windows: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the Cholesky factor of each window's posterior precision, and its right side."""
        (values, slopes), size = basis.unbind(1), self.rank * basis.shape[2]
        across = values[..., None] * slopes[:, None]
        level, bend = (x[..., None] * x[:, None] for x in (values, slopes))
        pairs = torch.stack([level, across + across.mT, bend], dim=1) / 2
        both = torch.einsum("rwcmpq,cmij->rwpiqj", windows(self.moments[rows]), pairs)
        both = both.flatten(4).flatten(2, 3)  # the sum of the real and the imaginary part
        identity = torch.eye(size, device=rows.device)
        factor = torch.linalg.cholesky_ex(
            torch.complex(both + both.mT + identity, both - both.mT)
        ).L
        matched = torch.einsum("rwcap,cai->rwpi", windows(self.matched[rows]), basis + 0j)
        return factor, matched.flatten(2)[..., None]

    def _evidence(self, choice: int, rows: Tensor) -> Tensor:
        basis = self._basis(choice)
        factor, matched = self._system(basis, rows, lambda x: in_chunks(x, len(basis)))
        fit = squared(torch.linalg.solve_triangular(factor, matched, upper=False)).sum((1, 2, 3))
        return fit - 2 * factor.diagonal(0, 2, 3).real.log().sum((1, 2))

    def _posterior(self, choice: int, rows: Tensor) -> tuple[Tensor, Tensor]:
        basis = self._basis(choice)
        span = len(basis)
        margin = span // 4 if span < self.chunks else 0
        hop = span - 2 * margin

        def overlapping(values: Tensor) -> Tensor:
            sides = (0, 0) * (values.dim() - 2) + (margin, margin + -self.chunks % hop)
            return pad(values, sides).unfold(1, span, hop).movedim(-1, 2)

        factor, matched = self._system(basis, rows, overlapping)
        middle, shape = basis[margin : margin + hop], (self.rank, basis.shape[2])
        terms = torch.cholesky_solve(matched, factor)[..., 0].unflatten(2, shape)
        lines = torch.einsum("rwpi,cai->rwcap", terms, middle + 0j).flatten(1, 2)
        covariance = torch.cholesky_inverse(factor).real.unflatten(3, shape).unflatten(2, shape)
        pairs = middle[:, 0, :, None] * middle[:, 0, None]
        errors = torch.einsum("rwijp,cij->rwcp", covariance.diagonal(0, 2, 4), pairs).flatten(1, 2)
        return lines[:, : self.chunks], errors[:, : self.chunks].clamp(min=0)


@functools.lru_cache(maxsize=128)
@torch.inference_mode(False)
def _eigenfunctions(span: int, doppler: float) -> Tensor:
    """Return values and slopes [span, 2, terms], whose sum with unit weights is the process.

    `doppler` is in cycles a chunk. They are found on a few nodes and extended (Nyström's method).
    """
    rate = 2 * (math.pi * doppler) ** 2
    nodes = torch.linspace(-0.5, span - 0.5, _NODES, dtype=torch.float64)
    strengths, vectors = torch.linalg.eigh(torch.exp(-rate * (nodes[:, None] - nodes).square()))
    is_kept = strengths > _LEAST_SHARE * _NODES
    lags = torch.arange(span)[:, None] - nodes
    values = torch.exp(-rate * lags.square())
    both = torch.stack([values, -2 * rate * lags * values], dim=1)
    return both @ (vectors[:, is_kept] * strengths[is_kept].rsqrt())
