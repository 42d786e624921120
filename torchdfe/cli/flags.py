"""Turns a settings class into flags, and flags and a config file into settings."""

import argparse
import dataclasses
import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from torchdfe.errors import InputError
from torchdfe.io.text import plain
from torchdfe.settings.base import Settings, flag, read_yaml
from torchdfe.settings.groups import ALTERNATIVES, FILE_KEYS
from torchdfe.settings.values import switch, text

AnySettings = TypeVar("AnySettings", bound=Settings)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(kind: type[AnySettings], command: str, about: str, argv: Sequence[str]) -> AnySettings:
    """Read `argv`. The field that the class names as POSITIONAL comes without a flag."""
    parser = _Parser(prog=f"torchdfe {command}", description=about, allow_abbrev=False)
    parser.add_argument("--config", metavar="FILE", help="YAML with these keys; flags override it")
    positional = getattr(kind, "POSITIONAL", None)
    for field in dataclasses.fields(kind):
        shown = field.default not in (None, ()) and field.default is not False
        about_field = field.metadata["help"] + (f" (default: {text(field.default)})" * shown)
        options: dict[str, Any] = {"help": about_field.replace("%", "%%")}
        if field.name == positional:
            parser.add_argument(field.name, nargs="?", **options)
        elif field.metadata["read"] is switch:
            parser.add_argument(flag(field.name), action=argparse.BooleanOptionalAction, **options)
        else:
            parser.add_argument(flag(field.name), metavar="X", **options)
    namespace, unknown = parser.parse_known_args(_attach_negative_values(argv))
    if unknown:
        flags = [flag(name) for name in vars(namespace)]
        close = difflib.get_close_matches(unknown[0].split("=")[0], flags, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"See `{parser.prog} --help`."
        raise InputError(f"unknown argument {unknown[0]!r}. {hint}")

    given = {name: value for name, value in vars(namespace).items() if value is not None}
    values = _read_config(Path(given.pop("config")).expanduser()) if "config" in given else {}
    for group in ALTERNATIVES:
        if given.keys() & set(group):
            values = {name: value for name, value in values.items() if name not in group}
    if text(given.get("code", "")).lower() == "none":
        values = {name: x for name, x in values.items() if name not in ("rate", "puncture")}
    return kind.parse(values | given)


def _read_config(path: Path) -> dict[str, Any]:
    values = read_yaml(path)
    # A file that is not in the working folder may lie beside the config.
    for name in FILE_KEYS:
        value = values.get(name)
        if isinstance(value, str) and re.search(r"\.[A-Za-z]\w*$", value):
            beside = path.parent / value
            values[name] = str(beside) if beside.is_file() and not Path(value).exists() else value
    return values


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """Join `--esn0 -5:5:1`, whose value argparse would take for a flag."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", plain(word)):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
