"""Keeps each frame's best pass: the one whose decisions, sent again, lie nearest to the samples.

That is the maximum-likelihood choice among the receiver's own candidates. It uses nothing that was
sent, and changes no message of the loop.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.checks import as_bits
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.equalizers.own_parts import for_part
from torchdfe.limits import MAX_BLOCK_SIZE, MAX_FRAME_SIZE
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.link.response import Taps, convolve
from torchdfe.ops import layout

_SHORT = 48  # taps, up to which a direct convolution beats the FFT
# Among passes that are all wrong, the nearest need not have the fewest wrong bits. So an earlier
# one must be nearer by this share of what the noise does not explain of its own distance.
_MARGIN = 0.5


class Candidate(NamedTuple):
    """A pass of each frame."""

    info_llr: Tensor
    codeword: Any  #: the decoder's bits, or None
    score: Any  #: its unsatisfied checks, or else its distance, [B]; None until that is needed


def choose(
    decoded: Any,
    kept: Candidate | None,
    frame: Frame,
    points: Constellation,
    model: Blocks,
    changed: bool,
) -> Candidate:
    """Return the better of a new pass and the one `kept`, on a `model` that may have `changed`."""
    checks = getattr(decoded, "unsatisfied", None)
    new = Candidate(decoded.info_llr, getattr(decoded, "codeword", None), checks)
    if kept is None:
        return new
    margin: Any = 0
    if checks is None:
        new = new._replace(score=_distance(frame, points, new, model))
        if changed or kept.score is None:
            kept = kept._replace(score=_distance(frame, points, kept, model))
        count = model.samples.shape[1:].numel()
        margin = _MARGIN * (kept.score - count - 3 * count**0.5).clamp(min=0)
    stays = kept.score + margin < new.score
    return Candidate._make(
        None if x is None else torch.where(stays.view(-1, *[1] * (x.dim() - 1)), old, x)
        for old, x in zip(kept, new, strict=True)
    )


def distance(frame: Frame, bits: Tensor, samples: Tensor, taps: Taps, noise_var: Any) -> Tensor:
    """Return Σ|samples - taps ∗ frame(bits)|²/σ² [B], for bits [B, info_bits]."""
    model = as_blocks(samples, taps, noise_var, MAX_FRAME_SIZE)
    llr = layout.for_kernels(0.5 - bits.to(model.noise_var.dtype))
    return _distance(frame, frame.constellation, Candidate(llr, None, None), model)


@torch.no_grad()
def _distance(frame: Frame, points: Constellation, found: Candidate, model: Blocks) -> Tensor:
    """Encode, map on the `points`, convolve and compare; in one operation, where it can."""
    word: Any
    (llr, word, _), code, table = found, frame.code, points.points_like(model.samples)
    is_plain = model.is_plain and not (frame.pilots or frame.rotation)
    fuses = is_plain and model.length <= _SHORT and frame.size <= MAX_BLOCK_SIZE
    generators = _generators(code) if fuses and word is None else None
    if generators is None and word is None:
        word = (llr < 0).to(torch.uint8)
        word = word if code is None else code(for_part(code, word))
    word = word if word is None else as_bits("the codeword", word, frame.coded_bits)
    if fuses:
        llr = (llr if word is None else 0.5 - word).to(model.noise_var.dtype)
        index = frame.with_prefix(frame.codeword_index)
        signs = frame.with_prefix(frame.scrambler.value(llr.dtype)) if frame.scrambler else None
        total = ops.distance(llr, generators or [1], index, signs, table, model.taps, model.samples)
    else:
        symbols = frame.place(points(frame.interleave(word)).to(table.dtype))
        gap = model.samples - convolve(symbols, model.given_taps, _SHORT)
        total = torch.linalg.vector_norm(torch.view_as_real(gap).flatten(1), dim=1).square()
    return total / model.noise_var


def _generators(code: Any) -> list[int] | None:
    """Return those of a code that `ops.distance` can encode itself."""
    if code is None:
        return [1]
    is_plain = type(code) is ConvolutionalCode and not (code.recursive or any(code.inverted))
    return list(code.generators) if is_plain and code.termination == "zero" else None
