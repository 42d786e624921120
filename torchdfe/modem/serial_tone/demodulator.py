"""Runs the turbo receiver on the frames of a transmission, a batch at a time."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdfe.arithmetic import squared
from torchdfe.build.receivers import build_receivers
from torchdfe.codes.codewords import Codewords
from torchdfe.decoders.bcjr import BCJR
from torchdfe.estimation.channel_tracker import ChannelTracker
from torchdfe.link.frame import Frame
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.synchronizer import FrameSamples
from torchdfe.modem.workers import in_order
from torchdfe.receiver.early_stopping import Pass
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.groups import ReceiverSettings

Build = Callable[[Frame], TurboReceiver]

_BATCH_SYMBOLS = 70_000
_SEAM = 16  # steps on each side that a seam mends, for each cell of the register
_SETTLED = 0.01  # wrong bits that the LLRs of a frame may expect, for the iterations to stop
_ERASED = 1e-3  # an LLR below it
_PLOTTED, _ROW = 4000, 48  # symbols that are kept; symbols to a row of the channel


def stream_tracker(reestimate: bool = True) -> ChannelTracker:
    return ChannelTracker(reestimate=reestimate, surrounded=True, max_spread=1 / 256, snapshots=48)


def stream_receiver(
    entry: str, settings: ReceiverSettings, frame: Frame, among: Iterable[str] = ()
) -> TurboReceiver:
    """Build an entry of `--receiver`. It may stand `among` others, whose flags it ignores."""
    receiver = next(iter(build_receivers([entry, *among], frame, settings, True).values()))
    assert isinstance(receiver.estimator, ChannelTracker)
    receiver.estimator = stream_tracker(receiver.estimator.reestimate)
    return receiver


class Picture(NamedTuple):
    powers: np.ndarray  #: of the taps, [rows, L]
    before: np.ndarray  #: equalized symbols of the first pass; none, if the equalizer has none
    after: np.ndarray  #: and of the last


class Demodulated(NamedTuple):
    cut: FrameSamples
    llr: np.ndarray  #: of the blocks' bits after each pass, [passes, bits]
    esn0: float  #: as a ratio
    doppler_spread: float  #: in cycles a symbol
    edges: Tensor | None  #: the code's LLRs at both ends, [passes, 2, n], if its register runs on
    picture: Picture | None
    expected_bers: np.ndarray  #: the share of wrong bits that each block's LLRs expect

    def up_to(self, blocks: int) -> "Demodulated":
        return self._replace(
            cut=self.cut._replace(blocks=blocks),
            llr=self.llr[:, : self.llr.shape[1] // max(self.cut.blocks, 1) * blocks],
            expected_bers=self.expected_bers[:blocks],
        )


class Demodulator:
    """Turns the frames of one mode into LLRs, with a receiver for each shape of frame."""

    def __init__(self, layout: ModeLayout, build: Build, device: torch.device, draws: bool) -> None:
        self.layout, self.build, self.device, self.draws = layout, build, device, draws
        self.receiver = functools.lru_cache(4)(self._receiver)
        self.batch_size = max(_BATCH_SYMBOLS // len(layout.known), 1)

    def frames(self, cuts: Iterable[FrameSamples], at_once: bool = True) -> Iterator[Demodulated]:
        """Unless `at_once`, batches start small, since the signal may soon be lost again."""
        calls = self._batches(iter(cuts), self.batch_size if at_once else 1)
        batches = in_order(calls) if self.device.type == "cpu" else (call() for call in calls)
        frames = itertools.chain.from_iterable(batches)
        return map(_judged, self._mended(frames) if self.layout.overlap else frames)

    def shortened(self, frame: Demodulated, blocks: int) -> Demodulated:
        """Receive only the first blocks again: what follows a message spoils the estimates."""
        cut = frame.cut
        if blocks >= cut.blocks:
            return frame
        receiver = self.receiver(blocks, self.layout.lead(cut.lock.is_first))
        cut = cut._replace(samples=cut.samples[: receiver.frame.size + cut.length - 1])
        (again,) = self._receive(receiver, [cut._replace(blocks=blocks)])
        mended = _SEAM * self.layout.overlap // 2
        again.llr[:, :mended] = frame.llr[:, :mended]
        return _judged(again)

    def _receiver(self, blocks: int, lead: int) -> TurboReceiver:
        receiver = self.build(self.layout.with_lead(blocks, lead)).to(self.device)
        if receiver.early_stop is True:
            receiver.early_stop = self._has_settled
        return receiver

    def _has_settled(self, last: Pass) -> Tensor:
        """Among a frame's many bits one is always weak, and those at a seam are mended later."""
        llr, edge = last.decoded.info_llr, _SEAM * self.layout.overlap // 2
        sizes = llr[:, edge : llr.shape[1] - edge].abs()
        # No pass brings back the blocks that were erased whole.
        is_lost = (sizes < _ERASED).sum(1, keepdim=True) > 0.9 * self.layout.block_bits
        doubts = (-sizes).sigmoid_().masked_fill_(is_lost & (sizes < _ERASED), 0)
        return doubts.sum(1) <= _SETTLED

    def _batches(
        self, cuts: Iterator[FrameSamples], size: int
    ) -> Iterator[Callable[[], list[Demodulated]]]:
        def kind(cut: FrameSamples) -> tuple[int, int, int]:
            return cut.blocks, self.layout.lead(cut.lock.is_first), cut.length

        while batch := list(itertools.islice(cuts, size)):
            size = min(2 * size, self.batch_size)
            for (blocks, lead, _), alike in itertools.groupby(batch, kind):
                yield functools.partial(self._receive, self.receiver(blocks, lead), list(alike))

    @torch.no_grad()
    def _receive(self, receiver: TurboReceiver, cuts: list[FrameSamples]) -> list[Demodulated]:
        samples = torch.from_numpy(np.stack([cut.samples for cut in cuts])).to(self.device)
        levels = squared(samples).mean(1, keepdim=True).sqrt()
        llrs, edges, first, last = [], list[Tensor](), None, None
        for found in receiver.passes(receiver.blocks(samples / levels)):
            llrs.append(found.info_llr[:, self.layout.overlap :])
            if self.layout.overlap:
                own = edges[-1] if found is last else self._edges(receiver, found)
                is_best = (found.info_llr == found.decoded.info_llr).all(1).cpu()
                edges.append(own.where(is_best[:, None, None], edges[-1]) if edges else own)
            first = getattr(found.detection, "symbols", None) if last is None else first
            last = found
        assert last is not None
        taps, floor = last.estimate.taps.taps[:, 0, ::_ROW], last.estimate.noise_floor[:, 0]
        esn0 = (self.layout.power * squared(taps).sum(2).mean(1) / floor).tolist()
        spreads, llr = last.estimate.doppler_spread[:, 0].tolist(), torch.stack(llrs, 1).cpu()

        def picture(row: int) -> Picture:
            symbols = (
                np.empty(0) if x is None else x[row, :: -(-x.shape[1] // _PLOTTED)].cpu().numpy()
                for x in (first, getattr(last.detection, "symbols", None))
            )
            return Picture(squared(taps[row] * levels[row]).cpu().numpy(), *symbols)

        return [
            Demodulated(
                *(cut, llr[row].numpy(), esn0[row], spreads[row]),
                torch.stack([x[row] for x in edges]) if edges else None,
                picture(row) if self.draws else None,
                np.empty(0),
            )
            for row, cut in enumerate(cuts)
        ]

    def _edges(self, receiver: TurboReceiver, found: Pass) -> Tensor:
        code = receiver.frame.code
        assert isinstance(code, Codewords)
        words = code.combine(receiver.frame.to_decoder(receiver.llr_scale * found.detection.llr))
        width = len(code.code.generators)
        steps = min(2 * _SEAM * code.overlap, self.layout.block_bits)
        words = words[:, 0, width * code.overlap :]
        return torch.stack([words[:, : width * steps], words[:, -width * steps :]], dim=1).cpu()

    def _mended(self, frames: Iterator[Demodulated]) -> Iterator[Demodulated]:
        """Decode across each seam: alone, a frame protects the bits at its ends poorly."""
        code = self.layout.frame(self.layout.blocks).code
        assert isinstance(code, Codewords)
        decoder, width = BCJR(code.code), len(code.code.generators)
        earlier, tail = None, torch.empty(0)
        for frame in frames:
            assert frame.edges is not None
            head = frame.edges[:, 0]
            steps, free = head.shape[1] // width, torch.zeros(len(head), width * code.overlap)
            half = steps // 2
            if frame.cut.lock.is_first:  # the register begins with zeros
                frame.llr[:, :half] = decoder(head).info_llr[:, :half]
            elif earlier is not None:
                llr = decoder(torch.cat([free, tail, head], dim=1)).info_llr[:, code.overlap :]
                earlier.llr[:, -half:] = llr[:, steps - half : steps]
                frame.llr[:, :half] = llr[:, steps : steps + half]
                yield earlier
            earlier, tail = frame, frame.edges[:, 1]
        if earlier is not None:
            yield earlier


def expected_bers(llr: np.ndarray, blocks: int) -> np.ndarray:
    return torch.from_numpy(llr).abs().neg_().sigmoid_().view(blocks, -1).mean(1).numpy()


def _judged(frame: Demodulated) -> Demodulated:
    return frame._replace(expected_bers=expected_bers(frame.llr[-1], frame.cut.blocks))
