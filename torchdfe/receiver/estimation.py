"""What the turbo loop tells an estimator and a canceller, and takes from them."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.checks import as_complex, shape
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.equalizers.own_parts import batch_first
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_BRANCHES, MAX_FRAME_SIZE, MAX_TAPS
from torchdfe.link.frame import Frame
from torchdfe.link.response import ChannelResponse, Taps, general
from torchdfe.link.soft_mapper import SoftSymbols
from torchdfe.receiver.early_stopping import Pass
from torchdfe.receiver.protocols import check_output


def as_unknown(samples: Any, size: int) -> Blocks:
    """Check the samples of frames of `size` symbols. The taps only stand for their shape."""
    samples = as_complex("samples", samples)
    samples = samples[..., None, :] if samples.dim() < 3 else samples
    batch, (branches, count) = samples.shape[:-2], samples.shape[-2:]
    if not 0 <= count - size < MAX_TAPS:
        raise InputError(
            f"samples has {count} values a frame, but {size} symbols give {size} + L - 1, where L "
            f"is the number of taps to estimate, at most {MAX_TAPS}"
        )
    check_count("the number of branches of samples [..., R, n]", branches, 1, MAX_BRANCHES)
    samples = samples.reshape(-1, branches, count)
    taps = samples.new_zeros(len(samples), branches, 1, count - size + 1)
    one = torch.ones_like(taps.real[:, 0, 0, 0])
    return Blocks(samples, taps, one, one, batch)


def estimate_channel(
    estimator: nn.Module, unknown: Blocks, symbols: SoftSymbols, iteration: int, last: Pass | None
) -> tuple[Blocks, Any]:
    """Return the blocks with estimated taps and noise, and all that the estimator returned."""
    samples, symbols = unknown.samples, batch_first(symbols)
    estimate = estimator(samples, symbols, iteration=iteration, previous=last and last.estimate)
    check_output("estimator", estimate, len(samples), taps=None, noise_var=None)
    if not isinstance(estimate.taps, ChannelResponse):
        if samples.shape[1] > 1:
            raise InputError("for several branches, the estimator's taps must be a ChannelResponse")
        samples = samples[:, 0]
    blocks = _as_blocks("estimator", samples, estimate.taps, estimate.noise_var)
    if blocks.length != unknown.length:
        raise InputError(
            f"the estimator must return {unknown.length} taps, got {shape(blocks.taps)}"
        )
    return blocks._replace(estimated=True), estimate


def cancel(
    canceller: nn.Module, frames: Blocks, symbols: SoftSymbols, iteration: int, last: Pass | None
) -> tuple[Blocks, Any]:
    """Return the blocks as the canceller leaves them, and all that it returned."""
    previous, (rows, *row) = last and last.cancelled, frames.samples.shape
    given = batch_first((*frames.arguments, symbols))
    found = canceller(*given, iteration=iteration, previous=previous)
    check_output("canceller", found, rows, samples=tuple(row), noise_var=None)
    return _as_blocks("canceller", found.samples, frames.given_taps, found.noise_var), found


def _as_blocks(part: str, samples: Tensor, taps: Taps, noise_var: Tensor) -> Blocks:
    try:
        return as_blocks(samples, taps, noise_var, MAX_FRAME_SIZE)
    except InputError as error:
        raise InputError(f"the {part}'s output: {error}") from None


def soft_symbols(
    frame: Frame, blocks: Blocks, prior_llr: Tensor | None, last: Pass | None, cautious: bool
) -> SoftSymbols:
    """Return the pilots, and what the last pass made of the data.

    Where only the equalizer is sure, a symbol would merely confirm the last estimate. So
    `cautious` variances are no smaller than the priors'.
    """
    count, points = len(blocks.samples), frame.constellation.points_like(blocks.samples)

    def soft_map(llr: Tensor) -> tuple[Tensor, Tensor]:
        return ops.soft_map(llr.unflatten(1, (frame.data_size, -1)), points)

    if last is None:
        centre = points.mean()
        mean = centre.where(squared(centre) > 1e-9, 0).expand(count, frame.data_size)
        variance = 1 - squared(mean)
    elif prior_llr is None:
        mean, variance = soft_map(last.detection.llr)
    else:
        mean, variance = soft_map(prior_llr + last.detection.llr)
        variance = torch.maximum(variance, soft_map(prior_llr)[1]) if cautious else variance
    variance = frame.with_prefix(variance)
    return SoftSymbols(
        frame.place(mean), frame.pilots.spread(variance) if frame.pilots else variance
    )


def estimate_error(estimated: Taps, true: Taps) -> Tensor:
    """Return ‖ĥ - h‖² of each frame [B]: the mean over time and over the branches."""
    gap = general(estimated) - general(true)
    return torch.view_as_real(gap).square().flatten(1).mean(1) * (2 * gap.shape[-1])
