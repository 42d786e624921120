"""Turns frames with pilots into the blocks that an equalizer takes, and back.

What the pilots add to the samples is subtracted. Where L-1 or more stand together, nothing reaches
across, so the frame is cut there. Pilots that stay inside a segment, and the places that fill short
segments up, become the point of label 0 with a certain prior. So any equalizer can take them.
A cyclic prefix passes for further data: it gets its symbols' priors, and its LLRs add to theirs.
"""

import math
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection
from torchdfe.equalizers.own_parts import for_part
from torchdfe.errors import InputError
from torchdfe.limits import MAX_BLOCK_SIZE
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import PRIOR_LIMIT, Frame
from torchdfe.link.pilots import Pilots
from torchdfe.link.response import BlockTaps, ChannelResponse, convolve
from torchdfe.receiver.early_stopping import Pass
from torchdfe.receiver.protocols import check_output, inside
from torchdfe.torch_private import tree_map_only

_SEGMENTS: weakref.WeakKeyDictionary[Pilots, Any] = weakref.WeakKeyDictionary()


def spans(frame: Frame, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where each segment of a frame starts and stops, for L taps."""
    starts, stops = np.array([0]), np.array([frame.size])
    if frame.pilots:
        positions = frame.pilots.data_positions.numpy()
        cuts = np.flatnonzero(np.diff(positions) > max(length - 1, 1))
        starts, stops = positions[np.r_[0, cuts + 1]], positions[np.r_[cuts, -1]] + 1
    longest = (stops - starts).max()
    if longest - (frame.prefixed_size - frame.data_size) > MAX_BLOCK_SIZE:
        raise InputError(
            f"the frame has {longest:,} symbols in a row that no probe of {max(length - 1, 1)} "
            f"pilots interrupts, past the limit of {MAX_BLOCK_SIZE:,}; use more pilots"
        )
    # All become as long as the longest, so short neighbours share one.
    firsts = [0]
    for index, stop in enumerate(stops.tolist()):
        if stop - starts[firsts[-1]] > longest:
            firsts.append(index)
    return starts[firsts], stops[np.array([*firsts[1:], 0]) - 1]


def rotated(frame: Frame, frames: Blocks) -> Blocks:
    """Fold the frame's rotation into the taps, which then carry the points as they are."""
    if not frame.rotation:
        return frames
    samples, taps = frames.general()
    turns, reach = frame.with_prefix(frame.rotation.value(samples.dtype)), frames.length - 1
    if frame.pilots:
        turns = turns.new_ones(frame.size).index_copy(0, frame.pilots.data_positions.value(), turns)
    factors = pad(turns, (reach, reach), value=1.0).unfold(0, reach + 1, 1).flip(1)
    return frames._replace(
        samples=samples, taps=taps * factors, rotation=factors.expand(len(taps), -1, -1)
    )


class Segments:
    """The C segments of K symbols of a frame with pilots."""

    def __init__(self, frame: Frame, pilots: Pilots, length: int) -> None:
        self.known = pilots.known
        starts, stops = spans(frame, length)
        self.count, size = len(starts), int((stops - starts).max())
        positions, times = pilots.data_positions.numpy(), np.arange(size + length - 1)
        segment = np.searchsorted(starts, positions, "right") - 1
        places = segment * size + positions - starts[segment]
        width = frame.constellation.bits_per_symbol
        bit_places = (places[:, None] * width + np.arange(width)).ravel()
        sources = np.full(self.count * size * width, len(bit_places))
        sources[bit_places] = np.arange(len(bit_places))

        def placed(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(self.known.device)

        self.is_full = len(places) == self.count * size
        self.places, self.bit_places, self.sources = map(placed, (places, bit_places, sources))
        self.times = placed(np.minimum(starts[:, None] + times, frame.size + length - 2).ravel())
        self.is_own = placed(times < (stops - starts)[:, None] + length - 1)
        self.is_filler = placed(sources[::width].reshape(self.count, size) == len(bit_places))

    @classmethod
    def of(cls, frame: Frame, pilots: Pilots, length: int) -> "Segments":
        """Return an earlier reception's: copying to a GPU waits, and a graph needs them kept."""
        positions, kept = _SEGMENTS.get(pilots, (None, {}))
        if positions is not pilots.data_positions.numpy():
            _SEGMENTS[pilots] = pilots.data_positions.numpy(), (kept := {})
        if (place := (length, pilots.known.device)) not in kept:
            with torch.inference_mode(False):
                kept[place] = cls(frame, pilots, length)
        return kept[place]

    def cut(self, frames: Blocks, constellation: Constellation) -> Blocks:
        """Return B·C blocks, for an equalizer that assumes these points."""
        count, like, taps = len(frames.samples), frames.samples, frames.taps
        known = self.known.value(like.dtype).expand(count, -1)
        samples = self._windows(like - convolve(known, frames.given_taps), like.dim() - 1)
        noise_var, energy = self._each(frames.noise_var), self._each(frames.energy)
        taps = self._each(taps) if frames.is_plain or taps.shape[2] == 1 else self._windows(taps, 2)
        rotation = None if frames.rotation is None else self._windows(frames.rotation, 1)
        rows = torch.Size([len(samples)])
        blocks = Blocks(samples, taps, noise_var, energy, rows, rotation, None, frames.estimated)
        if self.is_full:
            return blocks
        point = constellation.points_like(like)[0]
        fillers = convolve((point * self.is_filler).repeat(count, 1), blocks.given_taps)
        is_own = self.is_own.repeat(count, 1)
        samples = samples * (is_own if blocks.is_plain else is_own[:, None])
        return blocks._replace(samples=samples + fillers)

    def priors(self, prior_llr: Tensor | None, like: Tensor) -> Tensor | None:
        """Turn the priors of B frames into those of the blocks. `like` is real, [B]."""
        if not self.is_full:
            if prior_llr is None:
                prior_llr = like.new_zeros(len(like), len(self.bit_places))
            prior_llr = ops.rearrange(prior_llr, self.sources, PRIOR_LIMIT, math.inf)
        return None if prior_llr is None else prior_llr.unflatten(1, (self.count, -1)).flatten(0, 1)

    def data(self, name: str, values: Tensor) -> Tensor:
        """Return what the field `name` [B, C, ...] of a `Detection` says of the frames' data."""
        if values.dim() == 2:
            return values.mean(1)
        places = self.bit_places if name.endswith("llr") else self.places
        return values.flatten(1) if self.is_full else values.flatten(1).index_select(1, places)

    def _each(self, values: Tensor) -> Tensor:
        return values[:, None].expand(-1, self.count, *values.shape[1:]).flatten(0, 1)

    def _windows(self, values: Tensor, dim: int) -> Tensor:
        windows = values.index_select(dim, self.times).unflatten(dim, (self.count, -1))
        return windows.movedim(dim, 1).flatten(0, 1)


class Framing:
    """Hands the frames of one reception to an equalizer, and takes its output back."""

    def __init__(self, frame: Frame, length: int, equalizer: Any) -> None:
        self.frame, self.equalizer = frame, equalizer
        # A canceller may have moved the equalizer's points.
        sent, own = frame.constellation, inside(equalizer, Constellation)
        self.points = next((x for x in own if x.bits_per_symbol == sent.bits_per_symbol), sent)
        self._cut: tuple[Blocks, int, tuple[Any, ...]] | None = None  # known taps are cut only once
        self.segments = Segments.of(frame, frame.pilots, length) if frame.pilots else None
        if not frame.pilots and frame.size > MAX_BLOCK_SIZE:
            spans(frame, length)  # which says why not

    def equalize(
        self, frames: Blocks, prior_llr: Tensor | None, iteration: int, last: Pass | None
    ) -> tuple[Any, Any]:
        """Return the `detection` and the `segments` of a `Pass`."""
        if self._cut is None or self._cut[0] is not frames:
            blocks = self._blocks(frames)
            self._cut = frames, blocks.size, for_part(self.equalizer, self._arguments(blocks))
        frame, (_, size, arguments) = self.frame, self._cut
        priors = None if prior_llr is None else frame.with_prefix(prior_llr)
        previous = last and (last.segments or last.detection)
        if self.segments is not None:
            priors = self.segments.priors(priors, frames.noise_var)
            previous = tree_map_only(Tensor, lambda x: x.flatten(0, 1), previous)
        priors = for_part(self.equalizer, priors)
        found = self.equalizer(*arguments, priors, iteration=iteration, previous=previous)
        bits = size * frame.constellation.bits_per_symbol
        check_output("equalizer", found, len(arguments[0]), llr=(bits,))
        return self._join(found)

    def _arguments(self, blocks: Blocks) -> tuple[Any, ...]:
        """A prefix or an estimator leaves one branch in the shapes that any equalizer takes."""
        samples, taps = blocks.general()
        is_marked = blocks.prefix is not None if blocks.is_plain else blocks.estimated
        if not is_marked or samples.shape[1] > 1 or blocks.rotation is not None:
            return blocks.arguments
        response = ChannelResponse(taps, None, blocks.prefix, blocks.estimated)
        return samples[:, 0], BlockTaps.of(response), blocks.noise_var

    def _blocks(self, frames: Blocks) -> Blocks:
        frame = self.frame
        if self.segments is not None:
            return self.segments.cut(rotated(frame, frames), self.points)
        if frame.cyclic_prefix:
            frames = frames._replace(prefix=(frame.cyclic_prefix, frame.block_size))
        return rotated(frame, frames)

    def _join(self, found: Any) -> tuple[Any, Any]:
        frame, segments = self.frame, self.segments
        if segments is None and not frame.cyclic_prefix:
            return found, None
        if segments is not None:
            found = tree_map_only(Tensor, lambda x: x.unflatten(0, (-1, segments.count)), found)
        of_data = {}
        for name in Detection._fields[:-1]:  # but for its state
            if isinstance(values := getattr(found, name, None), Tensor):
                values = values if segments is None else segments.data(name, values)
                is_mean = values.dim() == 1
                of_data[name] = (
                    values if is_mean else frame.without_prefix(values, add=name == "llr")
                )
        return found._replace(**of_data), found
