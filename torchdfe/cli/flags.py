"""Turns a settings class into flags, and flags and a config file into settings."""

import argparse
import dataclasses
import difflib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from torchdfe.errors import InputError, choose
from torchdfe.io.text import plain
from torchdfe.settings.base import Settings, flag, read_yaml
from torchdfe.settings.entries import entries, parse_entry
from torchdfe.settings.groups import FILE_KEYS, overridden
from torchdfe.settings.values import paths, switch, text

AnySettings = TypeVar("AnySettings", bound=Settings)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(
    kind: type[AnySettings],
    command: str,
    about: str,
    argv: Sequence[str],
    complete: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> AnySettings:
    """Read `argv`. The field that the class names as POSITIONAL comes without a flag.

    `complete` may add to the values that the user gave, before the defaults do.
    """
    parser = _Parser(prog=f"torchdfe {command}", description=about, allow_abbrev=False)
    recipes = {path.stem: path for path in _recipes(kind)}
    named = f"; or a recipe: {', '.join(recipes)}" * bool(recipes)
    parser.add_argument(
        "--config", metavar="FILE", help=f"YAML with these keys, which flags override{named}"
    )
    positional = getattr(kind, "POSITIONAL", None)
    for field in dataclasses.fields(kind):
        shown = field.default not in (None, ()) and field.default is not False
        about_field = field.metadata["help"] + (f" (default: {text(field.default)})" * shown)
        options: dict[str, Any] = {"help": about_field.replace("%", "%%")}
        if field.name == positional:
            many = field.metadata["read"] is paths
            parser.add_argument(field.name, nargs="*" if many else "?", **options)
        elif field.metadata["read"] is switch:
            parser.add_argument(flag(field.name), action=argparse.BooleanOptionalAction, **options)
        else:
            parser.add_argument(flag(field.name), metavar="X", **options)
    namespace, unknown = parser.parse_known_intermixed_args(_attach_negative_values(argv))
    if unknown:
        flags = [flag(name) for name in vars(namespace)]
        close = difflib.get_close_matches(unknown[0].split("=")[0], flags, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"See `{parser.prog} --help`."
        raise InputError(f"unknown argument {unknown[0]!r}. {hint}")

    given = {name: value for name, value in vars(namespace).items() if value not in (None, [])}
    values = _read_config(_find_config(given.pop("config"), recipes)) if "config" in given else {}
    return kind.parse(complete(overridden(values, given)))


def _recipes(kind: type[Settings]) -> list[Path]:
    folder = getattr(kind, "RECIPES", None)
    return sorted((Path(__file__).parents[1] / "recipes" / folder).glob("*.yaml")) if folder else []


def _find_config(name: str, recipes: dict[str, Path]) -> Path:
    """Return the user's file; or else the recipe that a word such as `general` names."""
    path = Path(name).expanduser()
    is_word = len(path.parts) == 1 and not path.suffix
    if recipes and is_word and (path.is_dir() or not path.exists()):
        return recipes[choose("recipe", name, recipes)]
    return path


def _read_config(path: Path) -> dict[str, Any]:
    def find(spec: str) -> str:
        """A file that is not in the working folder may lie beside the config."""
        from torchdfe.io.arrays import split_variable  # loads NumPy, which `--help` does without

        file = split_variable(spec)[0]
        is_file = re.fullmatch(r"\.[A-Za-z][\w-]*", file.suffix) and (path.parent / file).is_file()
        return str(path.parent / spec) if is_file and not file.exists() else spec

    def migrate(values: dict[str, Any]) -> dict[str, Any]:
        from torchdfe.build.former_rates import with_former_rates  # loads PyTorch

        return with_former_rates(values)

    values = read_yaml(path, migrate)
    links = values["links"] if isinstance(values.get("links"), list) else []
    for own in (x for x in (values, *links) if isinstance(x, dict)):
        own |= {name: find(own[name]) for name in FILE_KEYS if isinstance(own.get(name), str)}
        if own.get("receiver"):
            own["receiver"] = [parse_entry(x).with_files(find) for x in entries(own["receiver"])]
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
