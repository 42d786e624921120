"""The turbo loop."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.checks import check_length, check_module, value_checks
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.equalizers.equalizer import Detection, equalize, unflatten
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.limits import MAX_ITERATIONS
from torchdfe.link.frame import Frame
from torchdfe.ops import eager
from torchdfe.receiver.bcjr import BCJR, Decoded
from torchdfe.receiver.early_stopping import Pass, on_unconverged


class Reception(NamedTuple):
    """The outcome of I = iterations + 1 passes. Variances are None if the equalizer has none."""

    llr: Tensor  #: the information bits' posterior LLRs after each pass, [..., I, info_bits]
    equalized_var: Tensor | None  #: ve, [..., I]
    feedback_var: Tensor | None  #: vc, [..., I]
    prior_var: Tensor | None  #: va, [..., I]
    detection: Detection  #: the equalizer's last output

    @property
    def bits(self) -> Tensor:
        """The last pass's decisions, uint8 [..., info_bits]."""
        return (self.llr[..., -1, :] < 0).to(torch.uint8)


class TurboReceiver(nn.Module):
    """An equalizer and a decoder that exchange extrinsic LLRs.

    Args:
        frame: The layout of the blocks.
        equalizer: `IVDFE` or another module with its `forward`.
        decoder: A module that maps LLRs [B, coded_bits] to `Decoded`; by default `BCJR`.
        iterations: Passes after the first. Without a code there are none.
        llr_scale: A factor on the equalizer's extrinsic LLRs. Below 1 it tempers overconfidence.
        early_stop: Stop iterating on blocks that have converged; their outputs then repeat.
    """

    def __init__(
        self,
        frame: Frame,
        equalizer: nn.Module,
        decoder: nn.Module | None = None,
        *,
        iterations: int = 4,
        llr_scale: float = 1.0,
        early_stop: bool = False,
    ) -> None:
        super().__init__()
        check_module("frame", frame, Frame)
        for name, part in [("equalizer", equalizer), ("decoder", decoder or equalizer)]:
            if isinstance(part, type) or not callable(part):
                raise wrong_type(
                    name, "a module, such as IVDFE(frame.constellation) or BCJR(code)", part
                )
        iterations = check_count("iterations", iterations, 0, MAX_ITERATIONS)
        if frame.code is None and decoder is not None:
            raise InputError("a decoder was given, but the frame has no code")
        if frame.code is not None and decoder is None:
            decoder = BCJR(frame.code)  # type: ignore[arg-type]
        if not (isinstance(llr_scale, int | float) and 0 < llr_scale < math.inf):
            raise InputError(f"llr_scale must be a positive number, got {llr_scale!r}")
        self.llr_scale, self.early_stop = llr_scale, early_stop
        self.frame, self.equalizer, self.decoder = frame, equalizer, decoder
        self.iterations = 0 if decoder is None else iterations

    def forward(self, samples: Tensor, taps: Tensor, noise_var: float | Tensor) -> Reception:
        """Receive samples [..., K+L-1], given taps [L] or [..., L] and σ², a number or [...]."""
        blocks = as_blocks(samples, taps, noise_var)
        llrs, variances = [], []
        for detection, decoded in self.passes(blocks):
            llrs.append(decoded.info_llr)
            variances.append((detection.equalized_var, detection.feedback_var, detection.prior_var))
        equalized_var, feedback_var, prior_var = (
            None if any(x is None for x in values) else blocks.unflatten(torch.stack(values, dim=1))
            for values in zip(*variances, strict=True)
        )
        return Reception(
            blocks.unflatten(eager.stack(llrs)),
            equalized_var,
            feedback_var,
            prior_var,
            unflatten(detection, blocks),
        )

    def passes(self, blocks: Blocks) -> Iterator[Pass]:
        """Yield what the equalizer and the decoder make of each pass over checked blocks."""
        self._check_size(blocks)
        last = None
        for iteration in range(self.iterations + 1):
            step = partial(self._pass, iteration)
            with value_checks(False):
                if self.early_stop and last is not None:
                    last = on_unconverged(step, blocks, last)
                else:
                    last = step(blocks, last)
            yield last

    def _pass(self, iteration: int, blocks: Blocks, last: Pass | None) -> Pass:
        """Interleave the decoder's news, equalize, deinterleave, decode."""
        frame, previous, prior = self.frame, None, None
        if last is not None:
            previous, prior = last[0], frame.to_equalizer(last[1].extrinsic_llr)
        elif self.decoder is not None:
            # Only the padding is known yet, and it is the same in every block.
            nothing = blocks.noise_var.new_zeros(1, frame.coded_bits)
            prior = frame.to_equalizer(nothing).repeat(len(blocks.samples), 1)
        detection = equalize(self.equalizer, blocks, prior, iteration, previous)
        llr = detection.llr if self.llr_scale == 1 else self.llr_scale * detection.llr
        if self.decoder is None:
            return detection, Decoded(llr, torch.zeros_like(llr))
        decoded = Decoded(*self.decoder(frame.to_decoder(llr)))
        check_length("the decoder's info_llr", decoded.info_llr, frame.info_bits)
        return detection, decoded

    def _check_size(self, blocks: Blocks) -> None:
        if blocks.size != self.frame.block_size:
            size, length = self.frame.block_size, blocks.taps.shape[1]
            raise InputError(
                f"samples has {blocks.samples.shape[1]} values a block, but {size} symbols "
                f"through {length} taps give {size + length - 1}"
            )
