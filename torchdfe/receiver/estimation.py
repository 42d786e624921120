"""The estimator interface: what the turbo loop tells an estimator, and takes from it."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchdfe import ops
from torchdfe.checks import as_complex, shape
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.limits import MAX_BRANCHES, MAX_FRAME_SIZE, MAX_TAPS
from torchdfe.link.frame import Frame
from torchdfe.link.response import ChannelResponse, Taps, general
from torchdfe.link.soft_mapper import SoftSymbols
from torchdfe.ops.definitions.metrics import squared
from torchdfe.receiver.early_stopping import Pass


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
    estimator: nn.Module,
    frame: Frame,
    unknown: Blocks,
    prior_llr: Tensor | None,
    iteration: int,
    last: Pass | None,
) -> tuple[Blocks, Any]:
    """Return the blocks with estimated taps and noise, and all that the estimator returned."""
    samples, symbols = unknown.samples, _soft_symbols(frame, unknown, prior_llr, last)
    estimate = estimator(samples, symbols, iteration=iteration, previous=last and last.estimate)
    if not (hasattr(estimate, "taps") and hasattr(estimate, "noise_var")):
        raise wrong_type("the estimator's output", "a ChannelEstimate", estimate)
    if any(
        x.shape[:1] != samples.shape[:1] for x in tree_leaves(estimate) if isinstance(x, Tensor)
    ):
        raise InputError(
            f"each tensor of the estimator's output needs {len(samples)} rows, one a frame"
        )
    if not isinstance(estimate.taps, ChannelResponse):
        if samples.shape[1] > 1:
            raise InputError("for several branches, the estimator's taps must be a ChannelResponse")
        samples = samples[:, 0]
    blocks = as_blocks(samples, estimate.taps, estimate.noise_var, MAX_FRAME_SIZE)
    if blocks.length != unknown.length:
        raise InputError(
            f"the estimator must return {unknown.length} taps, got {shape(blocks.taps)}"
        )
    return blocks, estimate


def _soft_symbols(
    frame: Frame, blocks: Blocks, prior_llr: Tensor | None, last: Pass | None
) -> SoftSymbols:
    """Return the pilots, and what the last pass made of the data."""
    count, points = len(blocks.samples), frame.constellation.points_like(blocks.samples)
    if last is None or prior_llr is None:
        centre = points.mean()
        mean = centre.where(squared(centre) > 1e-9, 0).expand(count, frame.data_size)
        variance = 1 - squared(mean)
    else:
        (mean, posterior_var), (_, prior_var) = (
            ops.soft_map(llr.unflatten(1, (frame.data_size, -1)), points)
            for llr in (prior_llr + last.detection.llr, prior_llr)
        )
        # Where only the equalizer is sure, a symbol would merely confirm the last estimate.
        variance = torch.maximum(posterior_var, prior_var)
    return SoftSymbols(
        frame.place(mean), frame.pilots.spread(variance) if frame.pilots else variance
    )


def estimate_error(estimated: Taps, true: Taps) -> Tensor:
    """Return ‖ĥ - h‖² of each frame [B]: the mean over time and over the branches."""
    gap = general(estimated) - general(true)
    return torch.view_as_real(gap).square().flatten(1).mean(1) * (2 * gap.shape[-1])
