"""What `torchdfe capture` does: it compares receivers on a capture, and writes the results."""

import dataclasses
import hashlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torchdfe.atomic import atomic_path
from torchdfe.build.devices import choose_device
from torchdfe.build.links import build_constellation, build_frame, with_absolute_paths
from torchdfe.build.receivers import build_receivers
from torchdfe.captures import fit_file, plots
from torchdfe.captures.capture import Capture
from torchdfe.captures.fit import MIN_TRAINING, CaptureFit, map_taps
from torchdfe.captures.learning import check_pattern
from torchdfe.captures.prbs import prbs_name
from torchdfe.captures.scoring import Score
from torchdfe.captures.sent_symbols import points_of
from torchdfe.captures.shaping import entropy
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.errors import InputError
from torchdfe.io.arrays import split_variable
from torchdfe.io.recordings.recording import files_of
from torchdfe.link.constellation import Constellation
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.report import style
from torchdfe.report.progress import progress_bar
from torchdfe.report.tables import print_table, write_csv
from torchdfe.settings.capture import CaptureSettings

BASELINE = "ffe"

log = logging.getLogger("torchdfe")


class Row(NamedTuple):
    """A row of `results.csv`."""

    receiver: str
    bits: int
    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float
    gmi: float | None
    llr_file: str


class Comparison:
    """Reads and checks all that it can before `run` writes anything."""

    def __init__(self, settings: CaptureSettings) -> None:
        self.device = choose_device(settings, prefer_cpu=True)
        self.stored = CaptureFit.load(settings.fitted) if settings.fitted else None
        points, per_symbol = None, settings.samples_per_symbol
        if self.stored:
            known = self.stored.fitted.validation
            points = known.constellation
            per_symbol = per_symbol or (None if settings.symbol_rate else known.samples_per_symbol)
        if settings.modulation.lower() != "auto":
            points = build_constellation(settings.modulation)
        files = {name: getattr(settings, name) for name in ("samples", "sent", "fitted")}
        files = {name: x for name, x in files.items() if x and not prbs_name(x)}
        found: Any = {k: str(Path(x).expanduser().absolute()) for k, x in files.items() if x}
        self.settings = dataclasses.replace(with_absolute_paths(settings), **found)
        capture = Capture(
            settings.samples,
            settings.sent,
            points,
            samples_per_symbol=per_symbol,
            symbol_rate=settings.symbol_rate,
            sample_format=settings.sample_format,
        )
        #: These tell the run from one on other files of the same names.
        self.contents = {name: f"{path} {_digest(path)}" for name, path in found.items()}
        count = settings.train_symbols
        if count is None:
            count = 0 if self.stored else len(capture) // 2
        if count < MIN_TRAINING and not self.stored:
            raise InputError(f"--train-symbols must be at least {MIN_TRAINING}; or give --fitted")
        self.training, self.test = capture.split(count)
        if self.stored:
            self.test = self.stored.matched(self.test)
        if settings.learn:
            check_pattern(self.training)
        size = next(iter(self._receivers(capture.constellation).values())).frame.size
        if settings.is_coded and size > len(self.test):
            raise InputError(
                f"a codeword takes {size:,} symbols, and {len(self.test):,} are tested"
            )

    def run(self, folder: Path) -> None:
        if fit_file.is_from_python(folder):
            raise InputError(f"{folder} holds a fit that was saved from Python; change --out")
        fit = self._fit()
        fit_file.write(folder, fit.fitted, by_command=True)
        test = fit.unseen(self.test)
        rows, outlines = list[Row](), dict[str, plots.Outline]()
        with progress_bar("receiving") as show:
            trials = list(self._trials(fit))
            for done, (name, own_fit, receiver) in enumerate(trials):
                show(done / len(trials), name)
                score = own_fit.score(test, receiver)
                gmi = rows[-1].gmi if score.gmi is None else score.gmi
                rows.append(Row(name, *score[:5], gmi, self._write_llr(folder, name, score, rows)))
                if score.gmi is not None:
                    outlines[name] = plots.Outline.of(score, fit.constellation.bits_per_symbol)
                tested = score.start
                del score  # before the next one is made
        write_csv(folder / "results.csv", rows)
        known = self.training if len(self.training) > len(self.test) // 8 else self.test
        is_real = not np.iscomplexobj(points_of(fit.constellation))
        style.save(plots.response_figure(known, fit.taps.cpu().numpy()), folder / "response.png")
        style.save(plots.symbols_figure(outlines, is_real), folder / "symbols.png")
        style.save(plots.errors_figure(outlines), folder / "errors.png")
        lines = [
            [name, f"{n:,}", f"{errors:,}", f"{ber:.2e}", f"{low:.1e} to {high:.1e}", f"{gmi:.4f}"]
            for name, n, errors, ber, low, high, gmi, _ in rows
        ]
        header = ["receiver", "bits", "errors", "BER", "95 % interval", "GMI"]
        print_table(f"Tested from symbol {tested:,} on", header, lines)
        log.info("Wrote results.csv, the LLRs, three plots and the fit to %s", folder)

    def _fit(self) -> CaptureFit:
        settings = self.settings
        fit = (self.stored or CaptureFit(self.training, max_taps=settings.max_taps)).to(self.device)
        log.info(
            "%s: a front end over ±%d symbols, and a target of length %d",
            "Loaded the fit" if self.stored else f"Fitted on {len(self.training):,} symbols",
            *(int(fit.linear.model().front_end.behind), len(fit.linear.taps)),
        )
        if search := fit.fitted.search:
            log.info("The phase is tracked blindly, with a window of ±%d symbols", search.window)
        if (bits := entropy(self.test)) < fit.constellation.bits_per_symbol:
            log.info("The symbols are shaped: their entropy is %.4f bits", bits)
        if self.test.distinct < self.test.counted.sum():
            log.info("Scoring %s places of the pattern", f"{self.test.distinct:,}")
        if settings.learn:
            return fit.learn(self.training, steps=settings.learn_steps, seed=settings.seed)
        return fit

    def _receivers(self, points: Constellation) -> dict[str, TurboReceiver]:
        frame = build_frame(self.settings, points=points)
        return build_receivers(self.settings.receiver, frame, self.settings)

    def _trials(self, fit: CaptureFit) -> Iterator[tuple[str, CaptureFit, nn.Module]]:
        """An entry's own name goes to its final result. Suffixes mark the steps towards it."""
        linear, final = (self._receivers(x.constellation) for x in (fit.linear, fit))
        first = next(iter(linear.values()))
        slicer = ListDFE(first.frame.constellation)  # on one tap, it is the exact demapper
        loop = {name: getattr(first, name) for name in ("iterations", "early_stop", "best_pass")}
        plain = TurboReceiver(first.frame, slicer, first.decoder, **loop)
        listed = [(BASELINE, fit.baseline, plain)]
        is_long = len(fit.taps) > map_taps(fit.constellation)
        for name, receiver in final.items():
            if is_long and isinstance(receiver.equalizer, MAPEqualizer):
                listed.append((name, fit.linear, linear[name]))
                continue
            if self.settings.learn or fit.is_learned:
                listed.append((f"{name} linear", fit.linear, linear[name]))
            listed.append((name, fit, receiver))
        for name, own_fit, receiver in listed:
            if receiver.decoder is not None:
                yield f"{name} uncoded", own_fit, receiver.equalizer
            yield name, own_fit, receiver

    def _write_llr(self, folder: Path, name: str, score: Score, rows: list[Row]) -> str:
        """Also write the bits that the LLRs are of."""
        file = f"llr-{re.sub(r'[^A-Za-z0-9.=]+', '-', name)[:80]}.npy"
        if file.lower() in [row.llr_file.lower() for row in rows]:
            file = f"llr-{len(rows) + 1}.npy"
        arrays = {file: score.llr}
        if len(rows) < 1 + self.settings.is_coded:
            arrays["info_bits.npy" if score.gmi is None else "bits.npy"] = score.sent_bits
        for target, values in arrays.items():
            with atomic_path(folder / target) as scratch:
                np.save(scratch, values.numpy())
        return file


def _digest(spec: str) -> str:
    path, digest = split_variable(spec)[0], hashlib.sha256()
    for file in filter(Path.is_file, [path, path / fit_file.FIT, *files_of(path)[1:]]):
        with file.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:16]
