"""Turns frames with pilots into the blocks that an equalizer takes, and back.

The pilots' echo is subtracted. Where L-1 or more of them stand together, nothing reaches across,
so the frame is cut there. Pilots that stay inside a segment, and the places that fill short
segments up, become the point of label 0 with a certain prior. So any equalizer can take them.
A cyclic prefix passes for further data: it gets its symbols' priors, and its LLRs add to theirs.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.equalizers.blocks import MIN_RELATIVE_NOISE, Blocks, energy_of
from torchdfe.equalizers.equalizer import Detection, keywords_for
from torchdfe.errors import InputError
from torchdfe.limits import MAX_BLOCK_SIZE
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import PRIOR_LIMIT, Frame
from torchdfe.link.pilots import Pilots
from torchdfe.link.response import convolve
from torchdfe.ops.eager import kept_on_device
from torchdfe.receiver.early_stopping import Pass
from torchdfe.receiver.protocols import check_output
from torchdfe.torch_private import tree_map_only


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
    heard = pad(turns, (reach, reach), value=1.0).unfold(0, reach + 1, 1).flip(1)
    return frames._replace(samples=samples, taps=taps * heard, rotation=heard[None])


class Segments:
    """The C segments of K symbols of a frame with pilots."""

    def __init__(self, frame: Frame, pilots: Pilots, length: int) -> None:
        self.known = pilots.known
        starts, stops = spans(frame, length)
        self.count, size = len(starts), int((stops - starts).max())
        positions, heard = pilots.data_positions.numpy(), np.arange(size + length - 1)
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
        self.times = placed(np.minimum(starts[:, None] + heard, frame.size + length - 2).ravel())
        self.is_own = placed(heard < (stops - starts)[:, None] + length - 1)
        self.is_filler = placed(sources[::width].reshape(self.count, size) == len(bit_places))

    def cut(self, frames: Blocks, constellation: Constellation) -> Blocks:
        """Return B·C blocks, for an equalizer that assumes these points."""
        count, like, taps = len(frames.samples), frames.samples, frames.taps
        known = self.known.value(like.dtype).expand(count, -1)
        samples = self._windows(like - convolve(known, frames.given_taps), like.dim() - 1)
        noise_var, energy = self._each(frames.noise_var), self._each(frames.energy)
        if frames.is_plain or taps.shape[2] == 1:
            taps = self._each(taps)
        else:
            taps = self._windows(taps, 2)
            energy = torch.maximum(energy_of(taps), MIN_RELATIVE_NOISE * energy)
        rotation = None if frames.rotation is None else self._windows(frames.rotation, 1)
        blocks = Blocks(samples, taps, noise_var, energy, torch.Size([len(samples)]), rotation)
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
        self.frame, self.equalizer, self.segments = frame, equalizer, None
        own = getattr(equalizer, "constellation", None)  # a canceller may have moved the points
        self._points = own if isinstance(own, Constellation) else frame.constellation
        self._cut: tuple[Blocks, Blocks] | None = None  # known taps are cut only once
        if pilots := frame.pilots:
            self.segments = kept_on_device(
                pilots.data_positions, length, lambda: Segments(frame, pilots, length)
            )
        elif frame.size > MAX_BLOCK_SIZE:
            spans(frame, length)  # which says why not

    def equalize(
        self, frames: Blocks, prior_llr: Tensor | None, iteration: int, last: Pass | None
    ) -> tuple[Any, Any]:
        """Return the `detection` and the `segments` of a `Pass`."""
        blocks, priors, previous = self._split(frames, prior_llr, last)
        keywords = keywords_for(self.equalizer, blocks, iteration, previous)
        found = self.equalizer(*blocks.arguments, priors, **keywords)
        bits = blocks.size * self.frame.constellation.bits_per_symbol
        check_output("equalizer", found, len(blocks.samples), llr=(bits,))
        return self._join(found)

    def _split(
        self, frames: Blocks, prior_llr: Tensor | None, last: Pass | None
    ) -> tuple[Blocks, Tensor | None, Any]:
        """Return the equalizer's blocks, their priors and its last output."""
        frame = self.frame
        prior_llr = None if prior_llr is None else frame.with_prefix(prior_llr)
        if self._cut is None or self._cut[0] is not frames:
            self._cut = frames, self._blocks(frames)
        if self.segments is None:
            return self._cut[1], prior_llr, last and (last.segments or last.detection)
        previous = last and tree_map_only(Tensor, lambda x: x.flatten(0, 1), last.segments)
        return self._cut[1], self.segments.priors(prior_llr, frames.noise_var), previous

    def _blocks(self, frames: Blocks) -> Blocks:
        frame = self.frame
        if self.segments is not None:
            return self.segments.cut(rotated(frame, frames), self._points)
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
        for name in Detection._fields:
            if (values := getattr(found, name, None)) is not None:
                values = values if segments is None else segments.data(name, values)
                is_mean = values.dim() == 1
                of_data[name] = (
                    values if is_mean else frame.without_prefix(values, add=name == "llr")
                )
        return found._replace(**of_data), found
