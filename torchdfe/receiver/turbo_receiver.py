"""The turbo loop."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdfe.checks import check_length, check_module, value_checks
from torchdfe.decoders.bcjr import Decoded
from torchdfe.decoders.codewords_decoder import default_decoder
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.equalizers.equalizer import Detection, unflatten
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.limits import MAX_FRAME_SIZE, MAX_ITERATIONS
from torchdfe.link.frame import Frame
from torchdfe.link.link import Transmission
from torchdfe.link.response import Taps
from torchdfe.ops import eager
from torchdfe.receiver.early_stopping import Pass, has_weak_bit, on_unconverged
from torchdfe.receiver.estimation import as_unknown, estimate_channel
from torchdfe.receiver.kept_layout import KeptLayout
from torchdfe.receiver.segments import FrameEqualizer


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

    @property
    def estimates(self) -> tuple[Any, ...]:
        """What the receiver's estimator returned in each pass; nothing, if it has none."""
        return ()


class _EstimatedReception(Reception):
    """An attribute, not a sixth field, so that a `Reception` always unpacks into five."""

    estimates: tuple[Any, ...] = ()


class TurboReceiver(nn.Module):
    """An equalizer and a decoder that exchange extrinsic LLRs.

    Args:
        frame: The layout of the blocks.
        equalizer: `IVDFE` or another module with its `forward`.
        decoder: A module that maps LLRs [B, coded_bits] to `Decoded`; by default `BCJR`.
        iterations: Passes after the first. Without a code there are none.
        llr_scale: A factor on the equalizer's extrinsic LLRs. Below 1 it tempers overconfidence.
        early_stop: Stop iterating on blocks that have converged; their outputs then repeat.
        estimator: `ChannelTracker` or another module with its `forward`. The receiver then takes
            only the samples.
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
        estimator: nn.Module | None = None,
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
            decoder = default_decoder(frame.code)
        if not (isinstance(llr_scale, int | float) and 0 < llr_scale < math.inf):
            raise InputError(f"llr_scale must be a positive number, got {llr_scale!r}")
        self.llr_scale, self.early_stop = llr_scale, early_stop
        self._in_doubt: Callable[[Pass], Tensor] = has_weak_bit
        self.frame, self.equalizer, self.decoder = frame, equalizer, decoder
        if estimator is not None:
            check_module("estimator", estimator)
        self.estimator, self._layout = estimator, KeptLayout()
        self.iterations = 0 if decoder is None else iterations

    def forward(
        self, samples: Tensor, taps: Taps | None = None, noise_var: float | Tensor | None = None
    ) -> Reception:
        """Receive samples [..., K+L-1], given taps [L] or [..., L] and σ², a number or [...].

        With a `ChannelResponse` the samples are [..., R, K+L-1]. With an estimator, give only the
        samples: [K+L-1], [B, K+L-1] or [..., R, K+L-1].
        """
        blocks = self.blocks(samples, taps, noise_var)
        llrs, variances, estimates = [], [], []
        for detection, decoded, estimate, _ in self.passes(blocks):
            llrs.append(decoded.info_llr)
            variances.append((detection.equalized_var, detection.feedback_var, detection.prior_var))
            estimates.append(estimate)
        equalized_var, feedback_var, prior_var = (
            None if any(x is None for x in values) else blocks.unflatten(torch.stack(values, dim=1))
            for values in zip(*variances, strict=True)
        )
        llr, detection = blocks.unflatten(eager.stack(llrs)), unflatten(detection, blocks)
        if self.estimator is None:
            return Reception(llr, equalized_var, feedback_var, prior_var, detection)
        reception = _EstimatedReception(llr, equalized_var, feedback_var, prior_var, detection)
        reception.estimates = tree_map_only(Tensor, blocks.unflatten, tuple(estimates))
        return reception

    def blocks(self, samples: Any, taps: Any = None, noise_var: Any = None) -> Blocks:
        """Check the arguments of `forward`, for `passes`."""
        size = self.frame.size
        if self.estimator is not None:
            if taps is not None or noise_var is not None:
                raise InputError("this receiver estimates the channel; give it only the samples")
            return as_unknown(samples, size)
        if taps is None or noise_var is None:
            raise InputError("give taps and noise_var, or build the receiver with an estimator")
        blocks = as_blocks(samples, taps, noise_var, MAX_FRAME_SIZE)
        if blocks.size != size:
            raise InputError(
                f"samples has {blocks.samples.shape[-1]} values a block, but {size} symbols "
                f"through {blocks.length} taps give {size + blocks.length - 1}"
            )
        return blocks

    def passes(self, blocks: Blocks) -> Iterator[Pass]:
        """Yield what the parts make of each pass over checked blocks."""
        equalizer, last = self._layout.equalizer(self.frame, self.equalizer, blocks.length), None
        for iteration in range(self.iterations + 1):
            step = partial(self._pass, equalizer, iteration)
            with value_checks(False):
                if self.early_stop and last is not None:
                    last = on_unconverged(step, blocks, last, self._in_doubt(last))
                else:
                    last = step(blocks, last)
            yield last

    def _pass(
        self, equalizer: FrameEqualizer, iteration: int, blocks: Blocks, last: Pass | None
    ) -> Pass:
        """Interleave the decoder's news, estimate the channel, equalize, deinterleave, decode."""
        frame, prior, estimate = self.frame, None, None
        if last is not None:
            prior = frame.to_equalizer(last.decoded.extrinsic_llr)
        elif self.decoder is not None:
            # Only the padding is known yet, and it is the same in every block.
            nothing = blocks.noise_var.new_zeros(1, frame.coded_bits)
            prior = frame.to_equalizer(nothing).repeat(len(blocks.samples), 1)
        if self.estimator is not None:
            blocks, estimate = estimate_channel(
                self.estimator, frame, blocks, prior, iteration, last
            )
        detection, segments = equalizer(blocks, prior, iteration, last)
        llr = detection.llr if self.llr_scale == 1 else self.llr_scale * detection.llr
        if self.decoder is None:
            return Pass(
                detection, Decoded(frame._uncoded_llr(llr), torch.zeros_like(llr)), estimate
            )
        decoded = Decoded(*self.decoder(frame.to_decoder(llr)))
        check_length("the decoder's info_llr", decoded.info_llr, frame.info_bits)
        return Pass(detection, decoded, estimate, segments)


def arguments(receiver: nn.Module, sent: Transmission) -> tuple[Any, ...]:
    """Return what a receiver may see of a transmission: with an estimator, only the samples."""
    if isinstance(receiver, TurboReceiver) and receiver.estimator is not None:
        return (sent.samples,)
    return sent.samples, sent.taps, sent.noise_var
