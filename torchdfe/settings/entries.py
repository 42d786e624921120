"""Entries of `--receiver`: a name and options of its own, as in `iv-dfe-ep:beta=0.1:early-stop`."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchdfe.errors import InputError, choose, squash
from torchdfe.io.text import plain
from torchdfe.settings.groups import FILE_KEYS, ReceiverSettings
from torchdfe.settings.receivers import EQUALIZERS, LDPC_OPTIONS, LOOP_OPTIONS
from torchdfe.settings.values import switch, text

_FIELDS = {field.name: field for field in dataclasses.fields(ReceiverSettings)}
# A colon that no word follows belongs to a value, as in C:\runs.
_COLON = re.compile(r":(?=\s*[\w-]*\s*(?:[=:]|$))")


class Entry(NamedTuple):
    text: str  #: as typed; a bare name in its proper spelling
    name: str
    own: dict[str, Any]

    def options(self, settings: ReceiverSettings) -> dict[str, Any]:
        """Return every option of this receiver: its own, or else the command's."""
        shared = {key: getattr(settings, key) for key in option_names(self.name)}
        if self.name == "iv-dfe-app":  # beside another that takes --calibration, it is theirs
            others = {parse_entry(x).name for x in getattr(settings, "receiver", ())} - {self.name}
            if any("calibration" in EQUALIZERS[name].options for name in others):
                shared["calibration"] = None
        return shared | self.own

    def label(self, settings: ReceiverSettings) -> str:
        """Say what the curve is: the entry, and the command's flags that change it."""
        shown = {
            key: _short(value) if key in FILE_KEYS else value
            for key, value in self.options(settings).items()
            # Plots and tables show the iteration anyway.
            if key not in (*self.own, "iterations") and value != getattr(type(settings), key)
        }
        return spell(self.text, shown)

    def with_files(self, find: Callable[[str], str]) -> str:
        """Return the entry with each file that it names replaced by what `find` makes of it."""
        own = {key: find(x) if key in FILE_KEYS and x else x for key, x in self.own.items()}
        return self.text if own == self.own else spell(self.name, own)


def option_names(name: str) -> tuple[str, ...]:
    return (*EQUALIZERS[name].options, *LOOP_OPTIONS, *LDPC_OPTIONS)


def spell(name: str, options: Mapping[str, Any]) -> str:
    """Write an entry as `parse_entry` reads it."""
    for key, value in options.items():
        word = str(value).lower() if value is None or isinstance(value, bool) else text(value)
        name += f":{key.replace('_', '-')}" + (f"={word}" if value is not True else "")
    return name


def parse_entry(typed: str) -> Entry:
    """Read one entry.

    >>> parse_entry("IV_LE:llr-scale=0.8:early-stop")[1:]
    ('iv-le', {'llr_scale': 0.8, 'early_stop': True})
    """
    head, *parts = _COLON.split(typed)
    name, own = choose("receiver", head, EQUALIZERS), {}
    known = [key.replace("_", "-") for key in option_names(name)]
    for part in parts:
        word, equals, value = (piece.strip() for piece in part.partition("="))
        key = choose(f"option of {name}", word, known).replace("-", "_")
        read = _FIELDS[key].metadata["read"]
        if key in own:
            raise InputError(f"{typed}: {word} is given twice")
        if not value and (equals or read is not switch):
            raise InputError(f"{typed}: {word} needs a value, as in {name}:{word}=VALUE")
        try:
            unset = value.lower() == "none" and _FIELDS[key].default is None
            own[key] = None if unset else read(value or "true")
        except InputError as error:
            raise InputError(f"{typed}: {word}: {error}") from None
    return Entry(typed if own else name, name, own)


def entries(value: Any) -> tuple[str, ...]:
    """Read `--receiver`. In YAML an entry may also be `name: {option: value}`.

    >>> entries("iv-dfe-ep:beta=0.1,0.3,iv-le map")
    ('iv-dfe-ep:beta=0.1,0.3', 'iv-le', 'map')
    """
    items = value if isinstance(value, list | tuple) else [value]
    line = plain(",".join(_from_mapping(x) if isinstance(x, dict) else text(x) for x in items))
    found: list[str] = []
    line = line[1:-1] if line.startswith("[") and line.endswith("]") else line
    for gap, word in re.findall(r"([\s,;]*)([^\s,;]+)", line):
        if found and _continues(found[-1], word):
            found[-1] += gap + word
        else:
            found.append(word)
    if not found:
        raise InputError("expected at least one value")
    return tuple(found)


def _continues(entry: str, word: str) -> bool:
    """Whether `word` is more of the last value: a list of numbers, or a path with spaces."""
    key, equals, _ = _COLON.split(entry)[-1].partition("=")
    if not equals or squash(word.split(":")[0]) in map(squash, EQUALIZERS):
        return False
    return squash(key) in FILE_KEYS or not word[0].isalpha()


def _from_mapping(item: dict[str, Any]) -> str:
    for key in ("name", "receiver"):
        if key in item:
            return spell(text(item[key]), {k: x for k, x in item.items() if k != key})
    written = []
    for key, options in item.items():
        name = choose("receiver", key, EQUALIZERS)
        is_line = options is not None and not isinstance(options, dict)
        written.append(f"{name}:{text(options)}" if is_line else spell(name, options or {}))
    return ",".join(written)


def _short(source: str) -> str:
    """Name a file without its folders; a training run's file, by that run."""
    path = Path(source)
    return (path.parent.name if path.stem in FILE_KEYS else "") or path.name or source
