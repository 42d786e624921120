"""A receiver's errors on a batch, counted on its device without a wait."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.checks import shape, value_checks
from torchdfe.errors import InputError
from torchdfe.estimation.channel_tracker import ChannelTracker
from torchdfe.link.frame import Frame
from torchdfe.link.link import Transmission
from torchdfe.receiver.best_pass import distance
from torchdfe.receiver.estimation import estimate_error
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.runs.tally import block_errors


class Counts(NamedTuple):
    errors: Tensor  #: the wrong bits, [B, passes]
    decided: Tensor  #: the last pass's bits, [B, info_bits]
    norms: Tensor  #: of the LLRs, which show a NaN and tell two runs apart, [B, passes]
    misfits: Tensor  #: ‖ĥ - h‖², [B, passes]; [B, 0] if the channel was known


def count_errors(name: str, receiver: nn.Module, sent: Transmission) -> Counts:
    output = hear(receiver, sent)
    llr = information_llr(name, output, sent)
    misfits = [estimate_error(one.taps, sent.taps) for one in getattr(output, "estimates", ())]
    return Counts(
        block_errors(llr, sent.bits[:, None]),
        (llr[:, -1] < 0).view(torch.uint8),
        torch.linalg.vector_norm(llr, dim=-1),
        torch.stack(misfits, 1) if misfits else llr.new_empty(len(llr), 0),
    )


def count_ml_errors(frame: Frame, sent: Transmission, decided: Tensor) -> Tensor:
    """Count the frames whose wrong decision lies nearer to the samples than what was sent.

    A receiver of maximum likelihood would fail on them too.
    """
    with value_checks(False):
        own, true = (distance(frame, bits, *sent[2:]) for bits in (decided, sent.bits))
    return (own < true).sum()


def waits_by_design(receiver: nn.Module) -> bool:
    """Whether a reception reads values back to choose its shapes, which no graph can hold."""
    parts = receiver.modules()
    return any(getattr(x, "early_stop", False) or isinstance(x, ChannelTracker) for x in parts)


def hear(receiver: nn.Module, sent: Transmission) -> Any:
    with value_checks(False):
        return receiver(*arguments(receiver, sent))


def information_llr(name: str, output: Any, sent: Transmission) -> Tensor:
    """Return the information bits' LLRs [B, passes, info_bits] in a receiver's output."""
    llr = getattr(output, "llr", output)
    if isinstance(llr, Tensor) and llr.is_floating_point() and llr.dim() in (2, 3):
        passes = llr[:, None] if llr.dim() == 2 else llr
        if passes.shape[::2] == sent.bits.shape and passes.shape[1]:
            return passes
    blocks, bits = sent.bits.shape
    found = f"{llr.dtype} {shape(llr)}" if isinstance(llr, Tensor) else type(llr).__name__
    raise InputError(
        f"{name} must return a Reception, or the information bits' LLRs [{blocks}, {bits}] or "
        f"[{blocks}, passes, {bits}], got {found}; put an equalizer into a TurboReceiver"
    )
