"""Joins what a command asks for to what its folder holds."""

import contextlib
import dataclasses
import itertools
import logging
import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from torch import nn

from torchdfe.build.links import with_absolute_paths
from torchdfe.errors import InputError
from torchdfe.report.result import Result
from torchdfe.report.tables import write_csv
from torchdfe.runs.curves import Curve, absolute, load_curves, portable, save_curves
from torchdfe.runs.failures import FAILURES
from torchdfe.runs.folder import ConflictError
from torchdfe.runs.plan import Plan, as_points, last_point
from torchdfe.settings.base import flag, read_yaml
from torchdfe.settings.eval import EvalSettings

SET_ASIDE = "set-aside.csv"

log = logging.getLogger("torchdfe")


class Growth:
    """A folder's curves, with the command's among them. Those that it does not name stay."""

    def __init__(
        self, settings: EvalSettings, receivers: Mapping[str, nn.Module], plan: Plan, folder: Path
    ) -> None:
        self.settings, self.plan, self.folder = settings, plan, folder
        self.block = plan.block
        self.asked = {
            text: Curve.of(text, receiver, self.block, settings)
            for text, receiver in receivers.items()
        }
        self.others, self.set_aside = load_curves(folder, self.block)
        for stored, curve in itertools.product(self.others, self.asked.values()):
            stored.adopt_digest(curve)
        self._order = [curve.entry for curve in self.others]
        self.found: dict[str, Curve] = {}
        # Under its own entry first; but `iv-le:llr-scale=1` is a stored `iv-le` too.
        for renamed in (False, True):
            for text, curve in self.asked.items():
                same = [x for x in self.others if not x.differences(curve)]
                same = [x for x in same if renamed or x.entry == text]
                if same and text not in self.found:
                    self.found[text] = same[0]
                    self.others.remove(same[0])
        for other in self.others:
            if other.entry in self.asked:
                changed = ", ".join(map(flag, other.differences(self.asked[other.entry])))
                raise ConflictError(
                    f"{folder} holds {other.entry} with a different {changed}; to add a curve "
                    f"beside it, give the entry its own options (--receiver {other.name}:"
                    "OPTION=VALUE); for a new run, change --out"
                )

    def begin(self) -> None:
        """Hand the sweep the stored counts that it may add to."""
        if self.found or self.others:
            log.info("Resuming the run in %s", self.folder)
        if self.plan.failures.most and (self.folder / FAILURES).exists():
            self.plan.failures.load(self.folder / FAILURES)
        for text, curve in self.asked.items():
            curve.min_ber, curve.min_bler = self.plan.stop.lowest
            if text in self.found:
                self._take_up(curve, self.found[text])
            self.plan.tallies[text], self.plan.extra[text] = curve.tallies, curve.owed
            last = last_point(curve.tallies, curve.lowest, self.block.info_bits)
            if last < as_points(self.plan.esn0_db)[0]:
                flags = " or ".join(flag(x) for x in ("min_ber", "min_bler") if getattr(curve, x))
                log.info("%s is below %s at Es/N0 = %g dB already", curve.label, flags, last)
        for curve in self.others:
            is_current = curve.revision == self.block.revision(curve.name, curve.options)
            if not is_current or curve.options.get("best_pass", True) is None:
                _note_age(curve)

    def _take_up(self, curve: Curve, stored: Curve) -> None:
        text = curve.entry
        self.plan.tallies[text] = dict(stored.tallies)
        if not stored.counts_like(curve) and self.plan.has_work(text):
            curve.owed = sorted({*stored.owed, *(row.esn0_db for row in stored.rows(self.block))})
            self.set_aside.append(stored)
            log.warning(
                "%s has changed since its counts were stored, so they cannot grow. They are kept "
                "in %s, and the curve is computed afresh",
                *(stored.label, self.folder / SET_ASIDE),
            )
            return
        if not stored.counts_like(curve):
            _note_age(stored)
            curve.options["best_pass"] = stored.options.get("best_pass")
        curve.tallies, curve.owed = self.plan.tallies[text], stored.owed
        curve.revision, curve.weights = stored.revision, stored.weights
        if stored.portable_entry == text != stored.entry:
            curve.entry, curve.label = stored.entry, stored.label  # as typed, not as in the config

    def curves(self) -> list[Curve]:
        """Return them in the command's order if it names them all, else in the folder's."""
        curves = [*self.others, *self.asked.values()]
        places = {entry: place for place, entry in enumerate(self._order) if self.others}
        return sorted(curves, key=lambda curve: places.get(curve.entry, len(places)))

    def save(self) -> list[Result]:
        self.plan.failures.save(self.folder / FAILURES)
        save_curves(self.folder, self.curves(), self.set_aside)
        if self.set_aside:
            old = [
                row._replace(label=f"{curve.label} (set aside {number})")
                for number, curve in enumerate(self.set_aside, 1)
                for row in curve.rows(self.block)
            ]
            write_csv(self.folder / SET_ASIDE, old, Result._fields)
        rows, uses = [], Counter[str]()
        for curve in self.curves():
            # Tables and plots group by label, and two entries with other flags may share one.
            uses[curve.label] += 1
            label = curve.label + f" ({uses[curve.label]})" * (uses[curve.label] > 1)
            rows += [row._replace(label=label) for row in curve.rows(self.block)]
        if self.plan.snr_gain_db is None:
            return rows
        return [row._replace(snr_db=self._in_3_khz(row.esn0_db)) for row in rows]

    def _in_3_khz(self, esn0_db: float) -> float:
        return round(esn0_db - (self.plan.snr_gain_db or 0), 6) + 0.0

    def config(self) -> EvalSettings:
        """Return the command, widened to the folder's receivers, SNRs and stop rule."""
        source, canceller = self.settings.calibration, self.settings.canceller
        settings = dataclasses.replace(
            with_absolute_paths(self.settings),
            calibration=source and portable(source),
            canceller=canceller and absolute(canceller),
        )
        with contextlib.suppress(InputError, OSError):
            before = EvalSettings.parse(read_yaml(self.folder / "config.yaml"))
            blocks, errors = before.max_blocks, before.target_errors
            more_errors = (errors or math.inf) >= (settings.target_errors or math.inf)
            if blocks >= settings.max_blocks and more_errors:
                settings = dataclasses.replace(settings, max_blocks=blocks, target_errors=errors)
        stored = {snr for x in self.curves() for snr in (*x.tallies, *x.owed)}
        more = stored - set(as_points(self.plan.esn0_db))
        esn0, ebn0, snr = settings.esn0, settings.ebn0, settings.snr
        return dataclasses.replace(
            settings,
            receiver=tuple(curve.entry_for(settings) for curve in self.curves()),
            esn0=esn0 and tuple(sorted({*esn0, *more})),
            ebn0=ebn0 and tuple(as_points([*ebn0, *map(self.block.ebn0_db, more)])),
            snr=snr and tuple(sorted({*snr, *map(self._in_3_khz, more)})),
            batch_size=self.plan.batch_size,
        )


def _note_age(curve: Curve) -> None:
    log.info(
        "The counts of %s are those of an earlier revision of that receiver; for today's, "
        "change --out",
        curve.label,
    )
