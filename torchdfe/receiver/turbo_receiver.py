"""The turbo loop."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import scale
from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.checks import check_module, value_checks
from torchdfe.decoders.bcjr import Decoded
from torchdfe.decoders.codewords_decoder import default_decoder
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.equalizers.equalizer import Detection
from torchdfe.equalizers.own_parts import batch_first
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_FRAME_SIZE, MAX_ITERATIONS
from torchdfe.link.frame import PRIOR_LIMIT, Frame
from torchdfe.link.link import Transmission
from torchdfe.link.response import Taps
from torchdfe.ops import layout
from torchdfe.receiver.best_pass import choose
from torchdfe.receiver.early_stopping import Pass, StopRule, has_converged, on_unconverged
from torchdfe.receiver.estimation import as_unknown, cancel, estimate_channel, soft_symbols
from torchdfe.receiver.protocols import check_part, decode, inside
from torchdfe.receiver.segments import Framing

_VARIANCES = ("equalized_var", "feedback_var", "prior_var", "raw_var")


class Reception(NamedTuple):
    """The outcome of I = iterations + 1 passes. Variances are None if the equalizer has none."""

    llr: Tensor  #: the information bits' LLRs in the best pass so far, [..., I, info_bits]
    equalized_var: Tensor | None  #: ve, [..., I]
    feedback_var: Tensor | None  #: vc, [..., I]
    prior_var: Tensor | None  #: va, [..., I]
    detection: Detection  #: the equalizer's last output, in its own named tuple
    estimates: tuple[Any, ...] = ()  #: what the estimator returned in each pass, if there is one
    raw_var: Tensor | None = None  #: vc as predicted, before the floor β, [..., I]

    @property
    def bits(self) -> Tensor:
        """The final decisions, uint8 [..., info_bits]."""
        return (self.llr[..., -1, :] < 0).to(torch.uint8)


class TurboReceiver(nn.Module):
    """An equalizer and a decoder that exchange extrinsic LLRs.

    Args:
        frame: The layout of the blocks.
        equalizer: `IVDFE` or another `Equalizer`.
        decoder: A `Decoder`; by default that of the frame's code, such as `BCJR`.
        iterations: Passes after the first. With neither a code nor a canceller there are none.
        llr_scale: A factor on the equalizer's extrinsic LLRs. Below 1 it tempers overconfidence.
        early_stop: Stop iterating on frames that have converged; their outputs then repeat. Or a
            function from a pass, with `.detection` and `.decoded`, to booleans [B]: done.
        estimator: `ChannelTracker` or another `Estimator`. The receiver then takes only the
            samples.
        canceller: A `Canceller`, which runs before each pass of the equalizer.
        best_pass: After each pass, report each frame's best one so far: that whose decisions, sent
            again, lie nearest to the samples. False gives each pass's own LLRs.
    """

    def __init__(
        self,
        frame: Frame,
        equalizer: nn.Module,
        decoder: nn.Module | None = None,
        *,
        iterations: int = 4,
        llr_scale: float = 1.0,
        early_stop: bool | StopRule = False,
        estimator: nn.Module | None = None,
        canceller: nn.Module | None = None,
        best_pass: bool = True,
    ) -> None:
        super().__init__()
        check_module("frame", frame, Frame)
        check_part("equalizer", equalizer)
        optional = {"decoder": decoder, "estimator": estimator, "canceller": canceller}
        for name, part in optional.items():
            if part is not None:
                check_part(name, part)
        iterations = check_count("iterations", iterations, 0, MAX_ITERATIONS)
        if frame.code is None and decoder is not None:
            raise InputError("a decoder was given, but the frame has no code")
        if frame.code is not None and decoder is None:
            decoder = default_decoder(frame.code)
        if not (isinstance(llr_scale, int | float) and 0 < llr_scale < math.inf):
            raise InputError(f"llr_scale must be a positive number, got {llr_scale!r}")
        self.llr_scale, self.early_stop, self.best_pass = llr_scale, early_stop, bool(best_pass)
        self.frame, self.equalizer, self.decoder = frame, equalizer, decoder
        self.estimator, self.canceller = estimator, canceller
        for learned in inside(canceller, NeuralCanceller):
            learned.check_receiver(frame, equalizer)
        self.iterations = 0 if decoder is None and canceller is None else iterations

    def forward(
        self, samples: Tensor, taps: Taps | None = None, noise_var: float | Tensor | None = None
    ) -> Reception:
        """Receive samples [..., K+L-1], given taps [L] or [..., L] and σ², a number or [...].

        With a `ChannelResponse` the samples are [..., R, K+L-1]. With an estimator, give only the
        samples: [K+L-1], [B, K+L-1] or [..., R, K+L-1].
        """
        blocks = self.blocks(samples, taps, noise_var)
        llrs, variances, estimates = [], [], []
        for found in self.passes(blocks):
            detection, estimate = found.detection, found.estimate
            llrs.append(found.info_llr)
            variances.append([getattr(detection, name, None) for name in _VARIANCES])
            estimates += [] if estimate is None else [estimate]
        equalized_var, feedback_var, prior_var, raw_var = (
            None if any(x is None for x in values) else blocks.unflatten(torch.stack(values, dim=1))
            for values in zip(*variances, strict=True)
        )
        if isinstance(detection, Detection):
            detection = detection._replace(state=None)
        outputs = layout.stack(llrs), batch_first(detection), tuple(estimates)
        llr, detection, tracked = blocks.unflatten(outputs)
        return Reception(llr, equalized_var, feedback_var, prior_var, detection, tracked, raw_var)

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
        framing, last = Framing(self.frame, blocks.length, self.equalizer), None
        for iteration in range(self.iterations + 1):
            last = self._advance(partial(self._pass, framing, iteration), blocks, last)
            yield last

    def repeat(self, blocks: Blocks, iteration: int, last: Pass | None) -> Pass:
        """Run one of the `passes` again, from the one before it."""
        framing = Framing(self.frame, blocks.length, self.equalizer)
        return self._advance(partial(self._pass, framing, iteration), blocks, last)

    def _advance(self, step: Callable[..., Pass], blocks: Blocks, last: Pass | None) -> Pass:
        # The checks stay on while `passes` waits at a `yield`.
        with value_checks(False):
            if not self.early_stop or last is None:
                return step(blocks, last)
            rule = self.early_stop if callable(self.early_stop) else has_converged
            return on_unconverged(step, blocks, last, rule)

    def _pass(self, framing: Framing, iteration: int, frames: Blocks, last: Pass | None) -> Pass:
        """Estimate, cancel, equalize and decode."""
        frame, prior, estimate, cancelled = self.frame, self._priors(frames, last), None, None
        if self.estimator is not None:
            symbols = soft_symbols(frame, frames, prior, last, cautious=True)
            frames, estimate = estimate_channel(self.estimator, frames, symbols, iteration, last)
        if self.canceller is not None:
            symbols = soft_symbols(frame, frames, prior, last, cautious=False)
            frames, cancelled = cancel(self.canceller, frames, symbols, iteration, last)

        if (factor := _ldpc_scale(last)) is not None and prior is not None:
            prior = (factor * prior).clamp(-PRIOR_LIMIT, PRIOR_LIMIT)
        detection, segments = framing.equalize(frames, prior, iteration, last)

        llr = scale(detection.llr, self.llr_scale)
        llr = llr if factor is None else llr * factor.clamp(min=1)
        if (decoder := self.decoder) is None:
            decoded = Decoded(frame.to_bits(llr), torch.zeros_like(llr))
        else:
            llr = frame.to_decoder(layout.for_kernels(llr))
            decoded = decode(decoder, llr, frame.info_bits, iteration, last and last.decoded)
        best, changed = None, estimate is not None or cancelled is not None
        if self.best_pass:
            best = choose(decoded, last and last.best, frame, framing.points, frames, changed)
        return Pass(detection, decoded, estimate, cancelled, segments, best)

    def _priors(self, frames: Blocks, last: Pass | None) -> Tensor | None:
        """Interleave the decoder's news."""
        if self.decoder is None:
            return None
        if last is not None:
            return self.frame.to_equalizer(layout.like(last.decoded.extrinsic_llr, frames.samples))
        # Only the padding is known yet, and it is the same in every frame.
        nothing = frames.noise_var.new_zeros(1, self.frame.coded_bits)
        prior = self.frame.to_equalizer(nothing).expand(len(frames.samples), -1)
        return layout.like(prior, frames.samples)


def _ldpc_scale(last: Pass | None) -> Tensor | None:
    """Return the factor [B, 1] that the equalizer asks for, if the decoder is sum-product."""
    factor = getattr(last and last.detection, "ldpc_scale", None)
    applies = getattr(last and last.decoded, "sum_product", None)
    return None if factor is None or applies is None else factor.where(applies, 1)[:, None]


def arguments(receiver: nn.Module, sent: Transmission) -> tuple[Any, ...]:
    """Return what a receiver may see of a transmission: with an estimator, only the samples."""
    if isinstance(receiver, TurboReceiver) and receiver.estimator is not None:
        return (sent.samples,)
    return sent.samples, sent.taps, sent.noise_var
