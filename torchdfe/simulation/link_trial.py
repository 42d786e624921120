"""Blocks through a link, and the errors that receivers make on them."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.build import devices
from torchdfe.checks import shape, value_checks
from torchdfe.errors import InputError
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.link import Link, Transmission, random_stream
from torchdfe.link.response import ChannelResponse
from torchdfe.receiver.estimation import estimate_error
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.runs.folder import digest, fading_of
from torchdfe.runs.plan import BlockFormat
from torchdfe.runs.tally import Errors, Tally, block_errors, summarize
from torchdfe.simulation.sweep import Piece

_PURPOSE = 0  # training draws from others


def draw_batch(link: Link, blocks: int, esn0_db: float, seed: int, index: int) -> Transmission:
    """Return batch `index`. Its bits, taps and unit noise are the same at every SNR."""
    generator = random_stream(link.frame.block_index.device, seed, _PURPOSE, index)
    with value_checks(False):
        return link(blocks, esn0_db, generator)


def default_batch_size(link: Link, device: torch.device) -> int:
    """Size a batch by the link alone, so that a further receiver changes no other's blocks."""
    return devices.usual_batch_size(devices.link_bytes(link), device)


class LinkTrial:
    """The `Trial` of a `Link`."""

    def __init__(self, link: Link, receivers: Mapping[str, nn.Module], seed: int) -> None:
        self.link, self.receivers, self.seed, frame = link, receivers, seed, link.frame
        varies = (
            isinstance(link.channel, ChangingChannel) or getattr(link.channel, "branches", 1) > 1
        )
        estimates = any(getattr(one, "estimator", None) is not None for one in receivers.values())
        is_real = frame.constellation.is_real
        self.block = BlockFormat(frame.info_bits, frame.size, is_real, varies, estimates)
        self._drawn: dict[tuple[int, float, int], Transmission] = {}

    def identity(self) -> dict[str, Any]:
        channel, points = self.link.channel, self.link.frame.constellation
        return {
            "channel": [digest(channel), channel.fading],
            "fading": fading_of(channel),
            "modulation": digest(points),
        }

    def to(self, device: torch.device) -> None:
        for module in (self.link, *self.receivers.values()):
            module.to(device)

    def stride(self, name: str, device: torch.device) -> int | None:
        needed = devices.trellis_bytes(self.receivers[name], self.link.frame, self.link.length)
        own = devices.usual_batch_size(needed + devices.link_bytes(self.link), device)
        return own if own < default_batch_size(self.link, device) else None

    @torch.no_grad()
    def measure(self, name: str, snr: float, piece: Piece, batch_size: int) -> Tally:
        index, first = divmod(piece.start, batch_size)
        key = (count := piece.drawn - index * batch_size), snr, index
        if key not in self._drawn:  # receivers that have come equally far share one draw
            self._drawn.clear()
            self._drawn[key] = draw_batch(self.link, count, snr, self.seed, index)
        sent = self._drawn[key]
        receiver, device = self.receivers[name], sent.bits.device
        step = devices.blocks_per_call(receiver, self.link.frame, self.link.length, device)
        start, errors, end = _clock(device), [], first + piece.stop - piece.start
        misfits = []
        for row in range(first, end, step):
            part = _rows(sent, slice(row, min(row + step, end)))
            output = hear(receiver, part)
            llr = information_llr(name, output, part)
            misfits.append(_estimate_errors(output, part))
            if llr.sum().isnan() and llr.isnan().any():
                return Tally()
            errors.append(torch.stack([block_errors(one, part.bits) for one in llr.unbind(1)]))
        counts = tuple(Errors(*row) for row in summarize(torch.cat(errors, 1)).tolist())
        misfit = tuple(map(sum, zip(*misfits, strict=True)))
        return Tally(end - first, piece.drawn, _clock(device) - start, counts, False, misfit)


def _rows(sent: Transmission, rows: slice) -> Transmission:
    if rows == slice(0, len(sent.bits)):
        return sent
    bits, symbols, samples, taps, noise_var = sent
    if isinstance(taps, ChannelResponse):
        taps = ChannelResponse(taps.taps[rows])
    elif taps.dim() > 1:
        taps = taps[rows]
    return Transmission(bits[rows], symbols[rows], samples[rows], taps, noise_var[rows])


def hear(receiver: nn.Module, sent: Transmission) -> Any:
    with value_checks(False):
        return receiver(*arguments(receiver, sent))


def _estimate_errors(output: Any, sent: Transmission) -> list[float]:
    """Return for each pass the sum over the blocks of ‖ĥ - h‖², if the channel was estimated."""
    estimates = getattr(output, "estimates", ())
    return [float(estimate_error(one.taps, sent.taps).sum()) for one in estimates]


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


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
