"""Recorded samples, lined up with the symbols that were sent."""

import copy
import hashlib
import logging
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdfe.captures.alignment import CONTEXT, Aligned, Alignment, align
from torchdfe.captures.least_squares import Response, response
from torchdfe.captures.prbs import prbs_choices, prbs_name
from torchdfe.captures.resampling import Resampler, filtered
from torchdfe.captures.sent_symbols import Sent, points_of, read_sent
from torchdfe.errors import InputError, check_count, check_number
from torchdfe.io.capture_files import open_values
from torchdfe.io.recordings.recording import Recording
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.ops.definitions.metrics import label_bits

MAX_SAMPLES_PER_SYMBOL = 1e4
EARLIER = 512  # symbols before a part that it remembers
_MEASURED = 1 << 17  # symbols on which a response is measured
_LONG_GAP = 64  # symbols, which no equalizer is asked to bridge
_ALIKE = 0.95  # the squared correlation of two responses, below which a fit hardly carries over

log = logging.getLogger("torchdfe")


class Pattern(NamedTuple):
    """The sent symbols, or one period of them."""

    digest: str
    size: int
    origin: int  #: the place in it of the whole capture's first symbol


class Capture:
    """Reads samples and sent symbols, and aligns them. Its length counts the symbols in both.

    Args:
        samples: A file, or a vector of real or complex numbers.
        sent: A file or a vector: points at any scale, their indices, or bits. It may be one period
            of a repeated pattern; or a name from `"prbs7"` to `"prbs31"`.
        constellation: The points or their name. By default, the named ones that `sent` holds.
        samples_per_symbol: From 1 up; it need not be whole.
        symbol_rate: In Bd, in place of `samples_per_symbol`, for a file that has a sample rate.
        sample_format: SigMF's name for the samples of a raw file, such as `ci16_le`.

    Attributes:
        alignment: What was found: `delay` in samples, `phase` in degrees, `is_conjugated`,
            `offset`, `scale`, `carrier` in cycles a symbol, `clock_ppm` and the pattern's `period`.
    """

    def __init__(
        self,
        samples: Any,
        sent: Any,
        constellation: Constellation | str | None = None,
        *,
        samples_per_symbol: float | None = None,
        symbol_rate: float | None = None,
        sample_format: str | None = None,
    ) -> None:
        given = None if constellation is None else as_constellation(constellation)
        choices: Iterable[Sent] = []
        if name := prbs_name(sent):
            if given is None:
                raise InputError(f"{name} is bits; give the modulation")
            self.constellation = given
        else:
            listed = open_values(sent, "sent", bits=0 if given is None else given.bits_per_symbol)
            choices = (first, *_) = read_sent(listed, given)
            self.constellation = first.constellation
        is_complex = np.iscomplexobj(points_of(self.constellation))
        recording = open_values(samples, "samples", is_complex, sample_format)
        source = Resampler(recording, _per_symbol(recording, samples_per_symbol, symbol_rate))
        if given is None and len(first.readings) > 1 and source.is_complex:
            raise InputError(f"{listed.path} holds indices, of PAM or QPSK; give the modulation")
        rate = f" at {recording.sample_rate:.6g} Hz" if recording.sample_rate else ""
        log.info(
            "Read %s %s samples%s from %s, %.6g to a symbol",
            *(f"{recording.size:,}", "complex" if source.is_complex else "real", rate),
            *(recording.path, source.per_symbol),
        )
        choices = prbs_choices(name, self.constellation, source) if name else choices
        aligned = align(source, choices, name or str(listed.path))
        read = name or f"{listed.size:,} values from {listed.path},"
        log.info("Read %s as %s", read, aligned.reading.words)
        _report(aligned, source)
        self.alignment: Alignment = aligned.alignment
        self.matched_to = aligned.alignment  #: that of the capture whose fit suits it
        self.samples_per_symbol = source.per_symbol
        #: All samples, with those of `CONTEXT` more symbols at each end: [symbols, 1 or 2].
        self.stream = aligned.samples
        self.labels = aligned.labels  #: of this part's symbols
        self.earlier = np.full(EARLIER, -1, np.int16)  #: the labels before those; -1 for none
        self.start = 0  #: the place of this part's first symbol in the whole capture
        #: For each symbol, whether it is clear of slips and erased samples.
        self.intact = aligned.intact
        #: And whether it may be fitted on or scored: it is intact, and its place is this part's.
        self.counted = aligned.intact
        pattern = aligned.reading.labels.astype(np.int16)[aligned.sent.indices]
        digest = hashlib.sha256(pattern.tobytes()).hexdigest()[:16]
        self.pattern = Pattern(digest, len(pattern), aligned.followed.start)
        self.is_steadied = False  #: whether a fit's fast tracking has turned the samples back

    def __len__(self) -> int:
        return len(self.labels)

    def split(self, count: int) -> tuple["Capture", "Capture"]:
        """Return the first `count` symbols, and the rest.

        Of a repeated pattern, each part counts only its own places. The rest gets half or more.
        """
        if check_count("count", count, 0) >= len(self):
            raise InputError(
                f"the capture has {len(self):,} symbols, so the first {count:,} leave none to test"
            )
        head, tail = self.part(0, count), self.part(count, len(self))
        if len(self) <= self.pattern.size:
            return head, tail
        total = self.distinct
        order = np.roll(np.arange(self.pattern.size), -tail.places[0])
        taken = order[tail.seen[order]][: total - min(head.distinct, total // 2)]
        is_taken = np.isin(np.arange(self.pattern.size), taken)
        return head.without(is_taken), tail.without(~is_taken)

    def part(self, start: int, stop: int) -> "Capture":
        part = copy.copy(self)
        part.labels, part.intact, part.counted = (
            x[start:stop] for x in (self.labels, self.intact, self.counted)
        )
        part.start = self.start + start
        part.earlier = np.r_[self.earlier, self.labels[max(start - EARLIER, 0) : start]][-EARLIER:]
        return part

    def without(self, places: np.ndarray) -> "Capture":
        """Return the part, in which the pattern's places that are marked do not count."""
        part = copy.copy(self)
        first = self.pattern.origin + self.start
        part.counted = self.counted & ~np.resize(np.roll(places, -first), len(self))
        return part

    def alone(self) -> "Capture":
        """Return the part as a whole capture, which lets go of the other samples."""
        part = copy.copy(self)
        part.stream = self.stream[self.start : self.start + len(self) + 2 * CONTEXT].copy()
        part.labels, part.earlier = self.labels.copy(), np.full_like(self.earlier, -1)
        part.pattern = self.pattern._replace(origin=self.pattern.origin + self.start)
        part.start = 0
        return part

    def stretches(self, first: int = 0, last: int = 0) -> list["Capture"]:
        """Cut at slips and long gaps, without the `first` symbols after and the `last` before."""
        breaks = [x for x in runs(~self.intact) if x[1] - x[0] > _LONG_GAP]
        starts = [0, *(stop + first for _, stop in breaks)]
        stops = [*(start - last for start, _ in breaks), len(self)]
        return [self.part(*x) for x in zip(starts, stops, strict=True) if x[0] < x[1]]

    def inner(self, first: int, last: int) -> "Capture":
        """Leave out the `first` and the `last` symbols of the whole capture."""
        end = len(self.stream) - 2 * CONTEXT - last - self.start
        return self.part(max(first - self.start, 0), max(end, 0))

    @property
    def samples(self) -> Tensor:
        """The aligned samples, [symbols, 2]; [symbols, 1] if the recording has no more."""
        return torch.from_numpy(self.stream[CONTEXT + self.start :][: len(self)])

    @property
    def symbols(self) -> Tensor:
        """The points that were sent."""
        return self.constellation.points.detach().cpu()[torch.from_numpy(self.labels).long()]

    @property
    def bits(self) -> Tensor:
        """Their labels' bits, uint8 [symbols, Q]."""
        table = label_bits(torch.empty(2**self.constellation.bits_per_symbol)).to(torch.uint8)
        return torch.from_numpy(table.numpy()[self.labels])

    @property
    def places(self) -> np.ndarray:
        """Of the symbols in the pattern."""
        return (self.pattern.origin + self.start + np.arange(len(self))) % self.pattern.size

    @property
    def seen(self) -> np.ndarray:
        """For each place of the pattern, whether a symbol there counts."""
        periods = np.pad(self.counted, (0, -len(self) % self.pattern.size))
        return np.roll(
            periods.reshape(-1, self.pattern.size).any(0), self.pattern.origin + self.start
        )

    @property
    def distinct(self) -> int:
        """The symbols that count, and are no repeats of others."""
        return int(self.seen.sum())

    def windows(self, starts: Tensor, size: int) -> Tensor:
        """Return the samples of `size` symbols from each of `starts` [B], as real channels."""
        stream = torch.from_numpy(self.stream.view(np.float32))
        places = (CONTEXT + self.start + starts.cpu())[:, None] + torch.arange(size)
        inside = places.clamp(0, len(stream) - 1)
        return (stream[inside] * (inside == places)[..., None]).mT

    def response(self) -> Response:
        part = max(self.stretches(), key=len).part(0, _MEASURED)
        symbols = points_of(self.constellation)[part.labels]
        return response(part.samples.numpy(), symbols, self.pattern.size, min(len(part) // 32, 32))

    def like(self, known: Response, alignment: Alignment) -> "Capture":
        """Return the capture at the timing, phase, scale and offset of another."""
        own, size, rate = self.response(), 512, self.stream.shape[1]
        wanted, found = (np.fft.fft(x.taps.ravel(), size) for x in (known, own))
        # Whole samples only, where a symbol has one: they cannot be interpolated.
        centre = (len(own.taps) // 2 - len(known.taps) // 2) * rate
        delays = centre + (np.arange(-24, 25) if rate == 1 else np.arange(-6144, 6145) / 128)
        crossed = wanted * found.conj()
        sums = np.exp(-2j * np.pi * delays[:, None] * np.fft.fftfreq(size)) @ crossed
        best = int(np.abs(sums).argmax())
        gain = sums[best] / np.vdot(found, found).real
        likeness = abs(sums[best]) ** 2 / (np.vdot(found, found) * np.vdot(wanted, wanted)).real
        if likeness < _ALIKE:
            log.warning(
                "this capture's response differs from the fitted one by %.0f %% of its energy; "
                "a fit of its own will do better",
                100 * (1 - likeness),
            )
        shift = delays[best] - centre
        places = np.arange(-80, 81) + shift
        taps = np.sinc(places) * np.cos(np.pi / 2 * (places / 32).clip(-1, 1)) ** 2
        gain = gain if np.iscomplexobj(self.stream) else gain.real
        moved = copy.copy(self)
        moved.matched_to = alignment
        moved.stream = filtered(self.stream, (gain * taps).astype(self.stream.dtype))
        moved.stream += known.offset.mean() - gain * own.offset.mean()
        return moved


def runs(marks: np.ndarray) -> list[list[int]]:
    """Return where each run of marks starts and stops."""
    return list(np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).tolist())


def _per_symbol(recording: Recording, given: float | None, symbol_rate: float | None) -> float:
    if (given is None) == (symbol_rate is None):
        raise InputError("give either the samples a symbol or the symbol rate")
    if symbol_rate is not None:
        if recording.sample_rate is None:
            raise InputError(f"{recording.path} has no sample rate; give the samples a symbol")
        given = recording.sample_rate / check_number("symbol_rate", symbol_rate, 1e-9, 1e15)
        given = round(given) if abs(given - round(given)) < 1e-6 else given  # rounded times
    return check_number("the samples a symbol", given, 1, MAX_SAMPLES_PER_SYMBOL)


def _report(aligned: Aligned, source: Resampler) -> None:
    listed = len(aligned.sent.indices)
    found, (track, start, stop, lost) = aligned.alignment, aligned.followed
    facts = [f"delay {found.delay:.2f} samples"]
    if source.is_complex:
        facts += [f"phase {found.phase:.0f}°", *["conjugated"] * found.is_conjugated]
    else:
        facts += ["polarity inverted" if abs(found.phase) > 90 else "polarity upright"]
    facts += [f"offset {found.offset:.3g}", f"scale {found.scale:.3g}"]
    if source.is_complex:
        wander = 360 * track.carrier.wander.std()
        facts += [f"carrier offset {found.carrier:.3g} cycles a symbol"]
        facts += [f"phase wander {wander:.1f}°"] * bool(wander)
    wander = track.time.wander.std() / source.per_symbol
    facts += [f"clock offset {found.clock_ppm:.3g} ppm"]
    facts += [f"clock wander {wander:.2g} symbols"] * bool(wander)
    facts += [f"a pattern of {found.period:,} repeats"] if found.period else []
    log.info("Aligned %s symbols: %s", f"{stop - start:,}", ", ".join(facts))

    low, high = track.time.inverse(0), track.time.inverse(source.recording.size)
    if found.period is None:
        first = start // listed * listed
        low, high = max(low, first), min(high, first + listed)
    if stop - start < 0.9 * (high - low) - 2 * CONTEXT:
        log.warning(
            "only the samples from %s to %s follow the sent symbols; the others are left out",
            *(f"{math.floor(max(float(track.time(x)), 0)):,}" for x in (start, stop)),
        )
    shifts = np.diff(track.time.shifts)[::2]
    for (before, after), shift in zip(aligned.followed.slips, shifts, strict=True):
        log.warning(
            "a slip: %.4g samples were %s between samples %s and %s; aligned again from there",
            *(abs(shift), "dropped" if shift < 0 else "inserted"),
            *(f"{round(float(track.time(x))):,}" for x in (before, after)),
        )
    if len(erased := source.erased):
        shown = ", ".join(f"{x:,}" for x in erased[:5]) + ", ..." * (len(erased) > 5)
        log.warning("erased %s samples that are missing or outliers: %s", f"{len(erased):,}", shown)
    if spoilt := int((~aligned.intact).sum()):
        log.warning("%s symbols beside slips or erased samples do not count", f"{spoilt:,}")
    if (lost := lost - spoilt) > 0:
        log.warning("about %s symbols in between do not match, and count all the same", f"{lost:,}")
    if source.per_symbol == 1 and (found.clock_ppm or wander):
        log.warning("one sample a symbol is too few to follow a clock without loss")
