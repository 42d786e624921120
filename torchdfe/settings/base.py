"""Dataclasses whose fields are both flags and YAML keys."""

import dataclasses
import difflib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import yaml

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.io.text import read_text

VERSION = 3


def setting(default: Any, read: Callable[[Any], Any], help: str) -> Any:
    """Declare a field, the reader of its value, and its line in `--help`."""
    return dataclasses.field(default=default, metadata={"read": read, "help": help})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Read and check values, which may be text or already typed."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        parsed = {}
        for name, value in values.items():
            if name not in fields:
                close = difflib.get_close_matches(name, fields, n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Keys: {', '.join(fields)}."
                raise InputError(f"unknown key {name!r}. {hint}")
            if value is None and fields[name].default is None:
                continue
            if value is None:
                raise InputError(f"{name} has no value; give one, or remove its line")
            try:
                parsed[name] = fields[name].metadata["read"](value)
            except InputError as error:
                raise InputError(f"{flag(name)}: {error}") from None
        return cls(**parsed)

    def as_mapping(self) -> dict[str, Any]:
        values = dataclasses.asdict(self).items()
        return {name: list(x) if isinstance(x, tuple) else x for name, x in values}

    def save(self, path: Path) -> None:
        values = {"version": VERSION, **self.as_mapping()}
        dumped = yaml.safe_dump(
            values, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        with atomic_path(path) as scratch:
            scratch.write_text(dumped, encoding="utf-8")


class _Loader(yaml.BaseLoader):
    """Leaves every scalar but null as text, and refuses a key that is given twice."""

    def construct_scalar(self, node: Any) -> Any:
        is_null = node.style is None and node.value.lower() in ("", "~", "null")
        return None if is_null else super().construct_scalar(node)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):  # a few nested ones expand to gigabytes
            raise InputError("YAML aliases (*name) are not read; write the value out")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        values = {}
        for key, value in node.value:
            name = str(self.construct_object(key)).strip().lstrip("-").lower().replace("-", "_")
            if name in values:
                raise InputError(f"line {key.start_mark.line + 1}: {name} is given twice")
            values[name] = self.construct_object(value, deep=True)
        return values


def read_yaml(
    path: Path, from_version_1: Callable[[dict[str, Any]], dict[str, Any]] = dict
) -> dict[str, Any]:
    """Return the keys of a config file, with their values as text."""
    text = read_text(path).replace("\t", " ").replace("\u00a0", " ")
    try:
        values = yaml.load(text, _Loader) or {}
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{path}: {line}this is not YAML ({error.problem})") from None
    except (yaml.YAMLError, InputError, RecursionError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold lines of the form `key: value`")
    version = values.pop("version", str(VERSION))
    if version not in [str(known + 1) for known in range(VERSION)]:
        raise InputError(f"{path} has format version {version}; this torchdfe reads {VERSION}")
    values = values if version == str(VERSION) else with_default_stretch(values)
    return from_version_1(values) if version == "1" else values


def with_default_stretch(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Up to version 2 of configs and runs, a stretch of 32 stood for the default."""
    return {key: None if (key, str(x)) == ("stretch", "32") else x for key, x in stored.items()}
