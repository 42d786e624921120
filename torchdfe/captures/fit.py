"""What a receiver learns of a link from the training part of a capture."""

import copy
import logging
import os
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

from torchdfe.captures import fit_file
from torchdfe.captures.capture import Capture
from torchdfe.captures.fit_file import Fitted
from torchdfe.captures.learning import learn
from torchdfe.captures.loader import KnownBlocks
from torchdfe.captures.model import Model
from torchdfe.captures.phase_noise import PhaseSearch, with_known_symbols
from torchdfe.captures.regression import MOST_SYMBOLS, Regression
from torchdfe.captures.scoring import Score, best_scale, counted_llr, score_coded, score_uncoded
from torchdfe.captures.sent_symbols import points_of
from torchdfe.captures.shaping import Shaping
from torchdfe.checks import check_module
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.limits import MAX_BLOCK_SIZE, MAX_TAPS
from torchdfe.link.constellation import Constellation
from torchdfe.receiver.protocols import check_part
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.report.progress import progress_bar

MIN_TRAINING = 200
_VALIDATION = 1 << 15  # the last symbols of the training part, which scale a receiver's LLRs
_MAP_BITS = 12  # of the states that the MAP equalizer's target may have
_LEAST_GUARD = 16

log = logging.getLogger("torchdfe")


class CaptureFit:
    """A front end and its target, which turn a capture into what any equalizer takes.

    Args:
        training: The part of a capture whose symbols the receiver may know.
        max_taps: The longest target that may be chosen.
    """

    def __init__(self, training: Capture, *, max_taps: int = 128) -> None:
        _check_capture("training", training)
        max_taps = check_count("max_taps", max_taps, 1, MAX_TAPS)
        training = training.inner(_LEAST_GUARD, _LEAST_GUARD)
        if min(len(training) + _LEAST_GUARD, 2 * training.counted.sum()) < MIN_TRAINING:
            raise InputError(f"a fit needs at least {MIN_TRAINING} training symbols")
        shaping, longest = Shaping.of(training), max(training.stretches(), key=lambda x: x.distinct)
        validation = _last(longest, _VALIDATION).alone()
        recent, search = _last(training, MOST_SYMBOLS), None
        if steadied := with_known_symbols(recent):
            regression = Regression(steadied, shaping)
            judged = (_last(x, _VALIDATION) for x in (recent, steadied))
            search = PhaseSearch.chosen(regression.front_end(1), *judged)
        if search is None:
            regression = Regression(recent, shaping)
        full, baseline = regression.front_end(max_taps), regression.front_end(1)
        most = map_taps(training.constellation)
        short = full if len(full.target) <= most else regression.front_end(most)
        front_ends = nn.ModuleDict({"full": full, "short": short, "baseline": baseline})
        # A block's margins must hold signal, or `fd-ep` goes wrong throughout.
        reach = max(int(full.behind), int(baseline.behind), _LEAST_GUARD)
        margin = Model(full, baseline).margin()
        guards = reach + margin + len(full.target), max(reach, margin) + _LEAST_GUARD
        validation = search(baseline, validation) if search else validation
        self.fitted = Fitted(
            *(front_ends, None, training.response(), validation, guards),
            *(training.seen, shaping.log_ratios, search),
        )
        _check_labels(Model(baseline, baseline), validation)

    @property
    def constellation(self) -> Constellation:
        """The points on which to build an equalizer."""
        return (self.fitted.canceller or self.fitted.validation).constellation

    @property
    def taps(self) -> torch.Tensor:
        """The target h [L]."""
        return self.model().front_end.taps

    @property
    def noise_var(self) -> float:
        """σ² behind the front end."""
        return float(self.model().front_end.noise_var)

    @property
    def baseline(self) -> "CaptureFit":
        """The fit of a plain feed-forward filter, whose target is one tap."""
        plain = self.fitted.front_ends["baseline"]
        front_ends = nn.ModuleDict(dict.fromkeys(("full", "short", "baseline"), plain))
        return self._with(front_ends=front_ends, canceller=None)

    @property
    def is_learned(self) -> bool:
        return self.fitted.canceller is not None

    @property
    def linear(self) -> "CaptureFit":
        """The fit without what was learned."""
        return self._with(canceller=None)

    def learn(self, training: Capture, *, steps: int | None = None, seed: int = 0) -> "CaptureFit":
        """Train points, front end and canceller. Return that fit; or the linear, if as good.

        By default the number of `steps` grows with the training part, up to 2,400.
        """
        steps = None if steps is None else check_count("steps", steps, 1)
        part, seed = self._usable(training), check_count("seed", seed, 0)
        with progress_bar("learning") as show:
            model = learn(part, self.linear.model(), steps, seed, show)
        if model is None:
            return self.linear
        front_ends = nn.ModuleDict({**self.fitted.front_ends, "learned": model.front_end})
        is_same = part.pattern.digest == self.fitted.validation.pattern.digest
        seen = self.fitted.seen | part.seen if is_same else self.fitted.seen
        return self._with(front_ends=front_ends, canceller=model.canceller, seen=seen)

    def score(self, test: Capture, receiver: nn.Module | None = None) -> Score:
        """Receive a part of this capture or of another, and compare with what was sent.

        `receiver` is an equalizer, by default the list DFE. A `TurboReceiver` whose frame has a
        code gives the score that the capture would have had with that code.
        """
        stretches = self.unseen(test).stretches(*self.fitted.guards)
        receiver = ListDFE(self.constellation) if receiver is None else receiver
        loop = receiver if isinstance(receiver, TurboReceiver) else None
        equalizer, own = (receiver, 1.0) if loop is None else (loop.equalizer, loop.llr_scale)
        self._check_receiver(equalizer, loop)
        model, validation = self.model(equalizer), self.fitted.validation
        validation = validation.inner(*(min(x, len(validation) // 4) for x in self.fitted.guards))
        scale = best_scale(*counted_llr(model, [validation], equalizer)[:2])
        if loop is None or loop.decoder is None:
            return score_uncoded(model, stretches, equalizer, own * scale)
        # An equalizer that holds back does so for the decoder's sake.
        return score_coded(model, stretches, loop, own * min(scale, 1.0))

    def loader(
        self, part: Capture, block_size: int = 256, batch_size: int = 16, *, seed: int | None = 0
    ) -> DataLoader:
        """Return a part's blocks behind the linear front end, for `ReceiverTask`.

        They are `Transmission`s of an uncoded `Frame`. With `seed=None` they are not shuffled.
        """
        size = check_count("block_size", block_size, 1, MAX_BLOCK_SIZE)
        blocks = KnownBlocks(self.linear.model().front_end, self._usable(part), size)
        seed = None if seed is None else check_count("seed", seed, 0)
        shuffle = None if seed is None else torch.Generator().manual_seed(seed)
        return blocks.loader(check_count("batch_size", batch_size, 1), shuffle)

    def to(self, device: torch.device | str) -> "CaptureFit":
        """Return a copy that receives on `device`."""
        front_ends, canceller = copy.deepcopy(self.fitted[:2])
        moved = None if canceller is None else canceller.to(device)
        return self._with(front_ends=front_ends.to(device), canceller=moved)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `fit.safetensors` into a folder."""
        fit_file.write(folder, self.fitted)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "CaptureFit":
        """Read what `save` or `torchdfe capture` wrote."""
        fit = cls.__new__(cls)
        fit.fitted = fit_file.read(folder)
        return fit

    def matched(self, capture: Capture) -> Capture:
        """Return another capture as the fitted one would have been."""
        _check_capture("the capture", capture)
        own = self.fitted.validation
        if not _same_points(capture.constellation, own.constellation):
            raise InputError(
                f"the fit is for {own.constellation.name}, and the capture holds other points: "
                f"{capture.constellation.name}"
            )
        if _kind(capture) != _kind(own):
            raise InputError(f"the fit is for {_kind(own)}, and the capture has {_kind(capture)}")
        if capture.matched_to != own.matched_to:
            capture = capture.like(self.fitted.response, own.matched_to)
        if self.fitted.search and not capture.is_steadied:
            return self.fitted.search(self.model().baseline, capture)
        return capture

    def unseen(self, test: Capture) -> Capture:
        """Return what is scored of a part: not its ends, nor the places that the fit trained on."""
        test, own, seen = self._usable(test), self.fitted.validation, self.fitted.seen
        if test.pattern.digest == own.pattern.digest:
            if (fresh := test.without(seen)).counted.any():
                if count := test.counted.sum() - fresh.counted.sum():
                    log.warning(
                        "%d symbols do not count: the fit was trained on their places", count
                    )
                return fresh
        elif own.pattern.digest or own.labels[-64:].tobytes() not in test.labels.tobytes():
            return test  # a fit of version 1 knows only its last symbols
        log.warning("the fit was trained on symbols that are scored here, which flatters it")
        return test

    def _usable(self, part: Capture) -> Capture:
        part = self.matched(part).inner(*self.fitted.guards)
        if not part.counted.any():
            raise InputError(
                "no symbol is left: the first {} and the last {} of a capture only give the others "
                "their neighbours".format(*self.fitted.guards)
            )
        return part

    def model(self, equalizer: nn.Module | None = None) -> Model:
        """Return what stands before an equalizer."""
        front_ends, canceller, *_, log_ratios, _ = self.fitted
        parts = [] if equalizer is None else equalizer.modules()
        name = "short" if any(isinstance(x, MAPEqualizer) for x in parts) else "full"
        chosen: Any = front_ends[name if canceller is None else "learned"], front_ends["baseline"]
        # A canceller has learned the prior with all else.
        return Model(chosen[0], chosen[1], canceller, np.zeros(0) if canceller else log_ratios)

    def _with(self, **changes: Any) -> "CaptureFit":
        other = copy.copy(self)
        other.fitted = self.fitted._replace(**changes)
        return other

    def _check_receiver(self, equalizer: nn.Module, loop: TurboReceiver | None) -> None:
        check_part("equalizer", equalizer)
        points = getattr(equalizer, "constellation", self.constellation)
        check_module("the equalizer's constellation", points, Constellation)
        if not _same_points(points, self.constellation):
            raise InputError("the equalizer has other points than the fit; use fit.constellation")
        if loop is None:
            return
        if loop.frame.constellation.bits_per_symbol != points.bits_per_symbol:
            raise InputError("the frame has other points than the fit; use fit.constellation")
        if loop.frame.pilots or loop.frame.rotation or loop.estimator or loop.canceller:
            raise InputError(
                "a capture's receiver takes no pilots, rotation, estimator or canceller: its "
                "symbols are given, and its channel is the fit's"
            )


def map_taps(constellation: Constellation) -> int:
    """Return the longest target that the MAP equalizer is given."""
    return _MAP_BITS // constellation.bits_per_symbol + 1


def _last(part: Capture, count: int) -> Capture:
    """Return the part's last symbols, without those at either end that do not count."""
    first, last = np.flatnonzero(part.counted)[[0, -1]].tolist()
    return part.part(max(last + 1 - count, first), last + 1)


def _check_capture(name: str, value: Any) -> None:
    if not isinstance(value, Capture):
        raise wrong_type(name, "a Capture, or a part that its split returns", value)


def _kind(capture: Capture) -> str:
    kind = "complex" if np.iscomplexobj(capture.stream) else "real"
    return f"{kind} samples, {'one' if capture.stream.shape[1] == 1 else 'several'} to a symbol"


def _same_points(first: Constellation, second: Constellation) -> bool:
    one, other = points_of(first), points_of(second)
    return one.shape == other.shape and np.allclose(one, other, atol=1e-4)


def _check_labels(baseline: Model, part: Capture) -> None:
    """Warn where symbols that were sent as one point gather at another."""
    samples, taps, _ = baseline.blocks(part, torch.tensor([0]), len(part))
    points, labels, seen = points_of(part.constellation), part.labels, (samples[0] / taps).numpy()
    seen = seen * np.vdot(points[labels], points[labels]) / np.vdot(points[labels], seen)
    for label in np.flatnonzero(np.bincount(labels) >= 16):
        own = seen[labels == label]
        distances = np.abs(own.mean() - points)
        if distances[label] > distances.min() + 6 * own.std() / len(own) ** 0.5:
            log.warning(
                "the symbols sent as label %d gather at the point of label %d. The link is far "
                "from linear, or the sent file numbers the points otherwise: then give the points",
                *(label, distances.argmin()),
            )
            return
