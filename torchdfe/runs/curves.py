"""The curves of a sweep's folder: what each one is, and its counts, in `progress.json`."""

import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from torchdfe.calibration.calibration import Calibration
from torchdfe.calibration.calibration_file import SHIPPED, locate
from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.errors import InputError
from torchdfe.report.result import Result
from torchdfe.runs.fingerprints import digest, digests_elsewhere
from torchdfe.runs.folder import RECORD, read_json, write_json
from torchdfe.runs.plan import BlockFormat, Lowest, StopRule, as_points
from torchdfe.runs.results import results
from torchdfe.runs.tally import Errors, Tally
from torchdfe.settings.base import read_yaml, with_default_stretch
from torchdfe.settings.entries import parse_entry, spell
from torchdfe.settings.groups import FILE_KEYS, ReceiverSettings

PROGRESS, VERSION = "progress.json", 3


@dataclass
class Curve:
    entry: str  #: as typed
    label: str
    options: dict[str, Any]  #: all that apply; a calibration by its shipped name or its path
    weights: str | None  #: the digest of its calibration; then any `+` and that of its canceller
    revision: int  #: of the receiver that counted
    min_ber: float = 0.0
    tallies: dict[float, Tally] = field(default_factory=dict)
    #: The SNRs of the curve that this one replaces, until it has them too.
    owed: list[float] = field(default_factory=list)
    min_bler: float = 0.0

    @classmethod
    def of(cls, text: str, receiver: nn.Module, block: BlockFormat, settings: Any) -> "Curve":
        entry = parse_entry(text)
        options = entry.options(settings)
        if options.get("calibration"):
            options["calibration"] = portable(options["calibration"])
        learned = [digest(part) for part in receiver.modules() if isinstance(part, Calibration)]
        weights = next(iter(learned), None)
        if isinstance(canceller := getattr(receiver, "canceller", None), NeuralCanceller):
            options["canceller"] = absolute(options["canceller"])
            weights = f"{weights or ''}+{digest(canceller)}"
        current = block.revision(entry.name, options)
        return cls(text, entry.label(settings), options, weights, current)

    @property
    def name(self) -> str:
        return parse_entry(self.entry).name

    @property
    def lowest(self) -> Lowest:
        return Lowest(self.min_ber, self.min_bler)

    @property
    def portable_entry(self) -> str:
        entry = parse_entry(self.entry)
        files = {x: self.options[key] for key, x in entry.own.items() if key in FILE_KEYS}
        return entry.with_files(files.__getitem__)

    def differences(self, other: "Curve") -> list[str]:
        """Name the settings in which the two are different receivers."""
        if self.name != other.name:
            return ["receiver"]
        # An option that a later release adds is absent from older curves, which had its default.
        keys = [key for key in self.options | other.options if key not in FILE_KEYS]
        found = [key for key in keys if self._option(key) != other._option(key)]
        if None in (self.options.get("best_pass"), other.options.get("best_pass")):
            found = [key for key in found if key != "best_pass"]  # which is then a revision
        source = self._option("calibration")
        # A release may train a shipped calibration anew. That makes a revision, not a conflict.
        shipped = source and source == other._option("calibration") and Path(source).name == source
        own, others = ((curve.weights or "").partition("+") for curve in (self, other))
        found += ["calibration"] * (own[0] != others[0] and not shipped)
        return found + ["canceller"] * (own[2] != others[2])

    def adopt_digest(self, asked: "Curve") -> None:
        """Take the digest of `asked`'s canceller, if the stored one differs only by rounding."""
        (head, _, own), theirs = ((x.weights or "").partition("+") for x in (self, asked))
        load = partial(NeuralCanceller.load, asked.options.get("canceller") or "")
        if own and theirs[2] not in ("", own) and own in digests_elsewhere(load):
            self.weights = f"{head}+{theirs[2]}"

    def counts_like(self, other: "Curve") -> bool:
        own, theirs = ((x.revision, x.weights, x._option("best_pass")) for x in (self, other))
        return own == theirs

    def entry_for(self, settings: ReceiverSettings) -> str:
        """Return an entry that means this curve beside these flags, from any working folder."""
        entry = parse_entry(self.portable_entry)
        meant = entry.options(settings)
        changed = {key: self._option(key) for key in meant if self._option(key) != meant[key]}
        return spell(entry.name, entry.own | changed) if changed else entry.text

    def rows(self, block: BlockFormat) -> list[Result]:
        return list(results(self.entry, self.label, self.tallies, block, self.lowest))

    def _option(self, key: str) -> Any:
        value = self.options.get(key, getattr(ReceiverSettings, key, None))
        value = bool(self.options.get(key)) if key == "best_pass" else value
        return tuple(value) if isinstance(value, list) else value


def portable(calibration: str) -> str:
    """Return a shipped calibration's proper name, or another's absolute path."""
    with contextlib.suppress(InputError):
        if (path := locate(calibration)).parent == SHIPPED:
            return path.stem
    return absolute(calibration)


def absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())


def save_curves(folder: Path, curves: list[Curve], set_aside: list[Curve]) -> None:
    def written(curve: Curve) -> dict[str, Any]:
        tallies = [[snr, *tally[:-1]] for snr, tally in curve.tallies.items()]  # but for `kept`
        return {**vars(curve), "tallies": tallies}

    values = {"curves": [*map(written, curves)], "set_aside": [*map(written, set_aside)]}
    write_json(folder / PROGRESS, values, VERSION)


def load_curves(folder: Path, block: BlockFormat) -> tuple[list[Curve], list[Curve]]:
    """Return the folder's curves, and those that it has set aside."""
    path = folder / PROGRESS
    if not path.exists():
        return [], []
    stored = read_json(path, VERSION)
    try:
        if stored["version"] == 1:
            curves, set_aside = _from_version_1(stored["tallies"], folder, block), []
        else:
            curves, set_aside = [*map(_read, stored["curves"])], [*map(_read, stored["set_aside"])]
        for curve in [*curves, *set_aside] if stored["version"] < VERSION else ():
            _from_version_2(curve, block)
        return curves, set_aside
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged; remove it to start the run again") from None


def _read(values: Mapping[str, Any]) -> Curve:
    curve = Curve(**values)
    parse_entry(curve.entry)
    tallies = {float(snr): _tally(*tally) for snr, *tally in values["tallies"]}
    return dataclasses.replace(curve, options=dict(curve.options), tallies=tallies)


def _tally(
    blocks: int,
    drawn: int,
    seconds: float,
    errors: Any,
    complete: bool = False,
    misfits: Any = (),
    ml_errors: int | None = None,
) -> Tally:
    counts = tuple(Errors(*map(int, row)) for row in errors)
    if not 0 <= blocks <= drawn or bool(blocks) != bool(counts) or (complete and not blocks):
        raise ValueError
    more = bool(complete), tuple(map(float, misfits)), ml_errors and int(ml_errors)
    return Tally(int(blocks), int(drawn), float(seconds), counts, *more)


def _from_version_2(curve: Curve, block: BlockFormat) -> None:
    # Only LDPC codes kept their best pass. None says that the user had no choice.
    has_one_pass = all(len(tally.errors) == 1 for tally in curve.tallies.values())
    curve.options["best_pass"] = block.is_ldpc or has_one_pass or None
    # A stretch of 32 stood for the default, and dense points took no more than 8.
    if "stretch" not in parse_entry(curve.entry).own:
        curve.options = with_default_stretch(curve.options)
    if (curve.options.get("stretch") or 0) > 8 and (block.varies or block.is_estimated):
        curve.revision = 0


def _from_version_1(rows: Any, folder: Path, block: BlockFormat) -> list[Curve]:
    """Version 1 kept only counts, by the SNR's index, and left the rest to `run.json`."""
    run = read_json(folder / RECORD)["run"]
    source = None
    if run["calibration"]:
        # The record has the calibration's digest; only the config has its name.
        source = f"unknown-{run['calibration']}"
        with contextlib.suppress(InputError, OSError):
            source = read_yaml(folder / "config.yaml").get("calibration") or source
    flags = {key: run[key] for key in ReceiverSettings().as_mapping() if key in run}
    settings = ReceiverSettings.parse(flags | {"calibration": source and portable(source)})
    points = as_points(run["esn0"] or [*map(block.esn0_db, run["ebn0"])])
    stop, curves = StopRule(run["max_blocks"], run["target_errors"]), {}
    for name, point, _, blocks, seconds, errors in rows:
        if name not in curves:
            entry = parse_entry(name)
            options = entry.options(settings)
            weights = run["calibration"] if "calibration" in options else None
            curves[name] = Curve(name, entry.label(settings), options, weights, 1, run["min_ber"])
        tally = _tally(blocks, blocks, seconds, errors)
        curves[name].tallies[points[point]] = tally._replace(complete=stop.ends_point(tally))
    return list(curves.values())
