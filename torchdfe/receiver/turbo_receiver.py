"""The turbo loop."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.checks import value_checks
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_ITERATIONS
from torchdfe.link.frame import Frame
from torchdfe.receiver.bcjr import BCJR, Decoded
from torchdfe.receiver.blocks import Blocks, as_blocks
from torchdfe.receiver.equalizer import Detection, unflatten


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
    """

    def __init__(
        self,
        frame: Frame,
        equalizer: nn.Module,
        decoder: nn.Module | None = None,
        *,
        iterations: int = 4,
    ) -> None:
        super().__init__()
        iterations = check_count("iterations", iterations, 0, MAX_ITERATIONS)
        if frame.code is None and decoder is not None:
            raise InputError("a decoder was given, but the frame has no code")
        if frame.code is not None and decoder is None:
            decoder = BCJR(frame.code)  # type: ignore[arg-type]
        self.frame, self.equalizer, self.decoder = frame, equalizer, decoder
        self.iterations = 0 if decoder is None else iterations

    def forward(self, samples: Tensor, taps: Tensor, noise_var: float | Tensor) -> Reception:
        """Receive samples [..., K+L-1], given taps [L] or [..., L] and σ², a number or [...]."""
        blocks = as_blocks(samples, taps, noise_var)
        passes = []
        for detection, decoded in self.passes(blocks):
            variances = detection.equalized_var, detection.feedback_var, detection.prior_var
            passes.append((decoded.info_llr, *variances))
        llr, equalized_var, feedback_var, prior_var = zip(*passes, strict=True)

        def stack(values: tuple[Tensor, ...]) -> Tensor | None:
            missing = any(value is None for value in values)
            return None if missing else blocks.unflatten(torch.stack(values, dim=1))

        return Reception(
            blocks.unflatten(torch.stack(llr, dim=1)),
            stack(equalized_var),
            stack(feedback_var),
            stack(prior_var),
            unflatten(detection, blocks),
        )

    def passes(self, blocks: Blocks) -> Iterator[tuple[Detection, Decoded]]:
        """Yield what the equalizer and the decoder make of each pass over checked blocks."""
        self._check_size(blocks)
        frame, received = self.frame, (blocks.samples, blocks.taps, blocks.noise_var)
        if self.decoder is None:
            with value_checks(False):
                uncoded = self.equalizer(*received, None, iteration=0, previous=None)
            yield uncoded, Decoded(uncoded.llr, torch.zeros_like(uncoded.llr))
            return

        detection = None
        extrinsic = blocks.noise_var.new_zeros(len(blocks.samples), frame.coded_bits)
        for iteration in range(self.iterations + 1):
            with value_checks(False):
                prior = frame.to_equalizer(extrinsic)
                detection = self.equalizer(
                    *received, prior, iteration=iteration, previous=detection
                )
                decoded = Decoded(*self.decoder(frame.to_decoder(detection.llr)))
            extrinsic = decoded.extrinsic_llr
            yield detection, decoded

    def _check_size(self, blocks: Blocks) -> None:
        if blocks.size != self.frame.block_size:
            size, length = self.frame.block_size, blocks.taps.shape[1]
            raise InputError(
                f"samples has {blocks.samples.shape[1]} values a block, but {size} symbols "
                f"through {length} taps give {size + length - 1}"
            )
