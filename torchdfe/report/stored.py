"""Reads the results of stored runs."""

import contextlib
import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

from torchdfe.errors import InputError
from torchdfe.report.result import Result
from torchdfe.report.tables import VERSION
from torchdfe.settings.base import read_yaml
from torchdfe.settings.entries import parse_entry
from torchdfe.settings.eval import EvalSettings


class Run(NamedTuple):
    name: str
    rows: list[Result]
    settings: EvalSettings | None  #: from the config beside the results


def read_runs(sources: Sequence[str]) -> list[Run]:
    """Read folders or CSV files, and name each by as little of its path as tells it apart."""
    given = (Path(source).expanduser().resolve() for source in sources)
    paths = list(dict.fromkeys(x.parent if x.match("results.csv") else x for x in given))
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return [_read_run(path, "/".join(path.parts[-depth:])) for path in paths]


def _read_run(source: Path, name: str) -> Run:
    path, settings = source / "results.csv" if source.is_dir() else source, None
    if not path.is_file():
        raise InputError(f"there is no {path}; give the --out of `torchdfe eval`, or its CSV")
    if (path.parent / "progress.json").exists() and path.name in ("results.csv", "set-aside.csv"):
        with contextlib.suppress(InputError, OSError):
            settings = EvalSettings.parse(read_yaml(path.parent / "config.yaml"))
    reader = csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig", errors="replace")))
    try:
        present = {*(reader.fieldnames or ()), "label", *Result._field_defaults}
        missing = [x for x in Result._fields if x not in present]
        if missing:
            raise InputError(f"it has no column {missing[0]}, so it is not from a sweep")
        rows = [_read_row(values, settings) for values in reader]
    except (ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    if not rows:
        raise InputError(f"{path} holds no results yet")
    return Run(name, rows, settings)


def _read_row(values: dict[str, Any], settings: EvalSettings | None) -> Result:
    if None in values.values():
        raise InputError("the line is cut short")
    if (version := values.get("format_version", str(VERSION))) != str(VERSION):
        raise InputError(f"it has format version {version}; this torchdfe reads {VERSION}")
    if "curve" in values:  # an experiment of `reproduce`
        values["label"] = ", ".join(filter(None, [values.get("panel"), values["curve"]]))
    elif "label" not in values:  # the first release kept the options only in the config
        entry = values["receiver"]
        values["label"] = parse_entry(entry).label(settings) if settings else entry
    kinds = Result.__annotations__.items()
    row = Result(**{key: _cell(values[key], kind) for key, kind in kinds if key in values})
    rates = row.ber, row.ber_low, row.ber_high, row.bler
    in_range = all(0 <= rate <= 1 for rate in rates) and 0 <= row.block_errors <= row.blocks
    in_range = in_range and 0 <= (row.ml_errors or 0) <= row.blocks
    if not (in_range and math.isfinite(row.esn0_db + row.ebn0_db)):
        raise InputError("an SNR, a count or a rate is out of range")
    return row


def _cell(text: str, kind: Any) -> Any:
    if type(None) in get_args(kind):
        return get_args(kind)[0](text) if text else None
    if kind is str:  # `write_csv` shields what looks like a formula
        return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text
    return text.lower() == "true" if kind is bool else kind(text)
