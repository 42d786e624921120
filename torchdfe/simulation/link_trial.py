"""Blocks through a link, and the errors that receivers make on them."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.build import devices
from torchdfe.checks import value_checks
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.graphs import Graphed
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.link import Link, Transmission, random_stream, select
from torchdfe.runs.failures import Failed
from torchdfe.runs.fingerprints import fingerprint
from torchdfe.runs.folder import fading_of
from torchdfe.runs.plan import BlockFormat
from torchdfe.runs.tally import Errors, Tally, summarize
from torchdfe.simulation.counting import Counts, count_errors, count_ml_errors, waits_by_design
from torchdfe.simulation.sweep import Piece

_PURPOSE = 0  # training draws from others
# A GPU tests this share of a batch for ML errors before it knows how many frames have failed.
_SUSPECTS, _LEAST_SUSPECTS = 1 / 16, 1024


def draw_batch(link: Link, blocks: int, esn0_db: float, seed: int, index: int) -> Transmission:
    """Return batch `index`. Its bits, taps and unit noise are the same at every SNR."""
    generator = random_stream(link.frame.block_index.device, seed, _PURPOSE, index)
    with value_checks(False):
        return link(blocks, esn0_db, generator)


class LinkTrial:
    """The `Trial` of a `Link`."""

    def __init__(self, link: Link, receivers: Mapping[str, nn.Module], seed: int) -> None:
        self.link, self.receivers, self.seed, frame = link, receivers, seed, link.frame
        varies = (
            isinstance(link.channel, ChangingChannel) or getattr(link.channel, "branches", 1) > 1
        )
        estimates = any(getattr(one, "estimator", None) is not None for one in receivers.values())
        kinds = frame.constellation.is_real, varies, estimates, isinstance(frame.code, LDPCCode)
        self.block = BlockFormat(frame.info_bits, frame.size, *kinds)
        self._drawn: dict[tuple[int, float, int], Transmission] = {}
        self._calls: dict[str, tuple[int, Callable[..., Counts]]] = {}

    def identity(self) -> dict[str, Any]:
        channel, points = self.link.channel, self.link.frame.constellation
        return {
            "channel": fingerprint(channel),
            "fading": fading_of(channel),
            "modulation": fingerprint(points),
        }

    def to(self, device: torch.device) -> None:
        for module in (self.link, *self.receivers.values()):
            module.to(device)

    def stride(self, name: str, device: torch.device) -> int | None:
        needed = devices.trellis_bytes(self.receivers[name], self.link.frame, self.link.length)
        own = devices.default_batch_size(self.link, device, needed)
        return own if own < devices.default_batch_size(self.link, device) else None

    @torch.no_grad()
    def measure(self, name: str, snr: float, piece: Piece, batch_size: int) -> Callable[[], Tally]:
        index, first = divmod(piece.start, batch_size)
        key = (count := piece.drawn - index * batch_size), snr, index
        if key not in self._drawn:  # receivers that have come equally far share one draw
            self._drawn.clear()
            self._drawn[key] = draw_batch(self.link, count, snr, self.seed, index)
        sent = select(self._drawn[key], slice(first, first + piece.stop - piece.start))
        start = _now(device := sent.bits.device)
        counts, end = self._count_in_parts(name, sent), _now(device)
        (blocks, passes), last = counts.errors.shape, counts.errors[:, -1]
        is_linear, suspects, nearer = not self.link.impairments, 0, last.new_zeros(())
        if is_linear and last.is_cuda:
            suspects = min(max(int(_SUSPECTS * blocks), _LEAST_SUSPECTS), blocks)
            nearer = self._ml_errors(sent, counts, last.topk(suspects, sorted=False).indices)
        totals = summarize(counts.errors.T), counts.misfits.sum(0), counts.norms.sum(), nearer
        flat = torch.cat([total.flatten().double() for total in totals])

        @torch.no_grad()
        def read() -> Tally:
            *values, norm, ml_errors = flat.tolist()
            if math.isnan(norm):
                return Tally()
            errors = tuple(Errors(*map(int, values[3 * i : 3 * i + 3])) for i in range(passes))
            if is_linear and errors[-1].blocks > suspects:
                ml_errors = self._ml_errors(sent, counts, last.nonzero()[:, 0])
            failed = None
            if piece.keep and errors[-1].blocks:
                rows = last.nonzero()[: piece.keep, 0]
                failed = Failed.of(select(sent, rows), rows + piece.start)
            extras = tuple(values[3 * passes :]), int(ml_errors) if is_linear else None, failed
            seconds = start.elapsed_time(end) / 1e3 if last.is_cuda else end - start
            return Tally(blocks, piece.drawn, seconds, errors, False, *extras)

        return read

    def _ml_errors(self, sent: Transmission, counts: Counts, rows: Tensor) -> Tensor:
        return count_ml_errors(self.link.frame, select(sent, rows), counts.decided[rows])

    def _count_in_parts(self, name: str, sent: Transmission) -> Counts:
        """Receive as many blocks at a time as should fit, and half as many if a GPU is full."""
        receiver, blocks, link = self.receivers[name], len(sent.bits), self.link
        if name not in self._calls:
            step = devices.blocks_per_call(receiver, link.frame, link.length, sent.bits.device)
            is_eager = waits_by_design(receiver)
            self._calls[name] = step, count_errors if is_eager else Graphed(count_errors, name)
        while True:
            step, count = self._calls[name]
            try:
                parts = (select(sent, slice(row, row + step)) for row in range(0, blocks, step))
                found = [count(name, receiver, part) for part in parts]
                return Counts(*map(torch.cat, zip(*found, strict=True))) if found[1:] else found[0]
            except torch.OutOfMemoryError:
                if min(step, blocks) == 1:
                    raise
                self._calls[name] = min(step, blocks) // 2, count_errors


def _now(device: torch.device) -> Any:
    """Return the time; on a GPU an event, which has it once the work before it is done."""
    if device.type != "cuda":
        return time.perf_counter()
    (event := torch.cuda.Event(enable_timing=True)).record(torch.cuda.current_stream(device))
    return event
