"""Writes `docs/api.md` from the docstrings: `make docs`. With `--check`, only compares."""

import ast
import inspect
import re
import sys
import textwrap
from pathlib import Path
from typing import Any

import torchdfe as td

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

This page is generated from the docstrings by `make docs`. [The Python API](python.md) explains how
the parts fit together, and [Conventions](conventions.md) defines the shape letters.
"""
#: The members that are public, besides `forward` and the fields of a named tuple.
MEMBERS = {
    "Calibration": "load save",
    "Capture": "split",
    "CaptureFit": "learn score loader load save",
    "Channel": "taps",
    "Constellation": "points is_real",
    "FadingChannel": "watterson",
    "Frame": "encode data to_decoder to_equalizer spectral_efficiency",
    "LDPCCode": "nr matrix",
    "Modem": "transmit decode",
    "NeuralCanceller": "constellation fit_points load save",
    "Reception": "bits",
    "SweepResult": "plot snr_at save",
    "Waveform": "preamble frame blocks between",
}


def _node(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _call(name: str, function: Any) -> str:
    """Spell a call as the source does, which is the same in every version of Python."""
    arguments = _node(function).args
    arguments.args = [x for x in arguments.args if x.arg not in ("self", "cls")]
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return f"`{name}({ast.unparse(arguments)})`"


def _prose(thing: Any) -> str:
    """Turn a docstring's arguments into a list, and its examples into code."""
    paragraphs = []
    for text in inspect.cleandoc(thing.__doc__ or "").split("\n\n"):
        if text.startswith(("Args:", "Attributes:")):
            items = re.split(r"\n    (?=\S)", text)[1:]
            text = "\n".join(
                "- `{}`: {}".format(*" ".join(x.split()).split(": ", 1)) for x in items
            )
        elif text.startswith(">>>"):
            text = f"```pycon\n{text}\n```"
        paragraphs.append(text)
    return "\n\n".join(paragraphs)


def _fields(kind: type) -> str:
    lines = re.findall(r"^    (\w+): .*?(?:  #: (.*))?$", inspect.getsource(kind), re.MULTILINE)
    fields = getattr(kind, "_fields", ())
    return "\n".join(f"- `{x}`{': ' * bool(says)}{says}" for x, says in lines if x in fields)


def _is_ours(function: Any) -> bool:
    return inspect.isfunction(function) and function.__module__.startswith("torchdfe.")


def _entry(name: str) -> list[str]:
    thing = getattr(td, name)
    if not thing.__doc__:
        raise SystemExit(f"{name} has no docstring")
    if not inspect.isclass(thing):
        return [f"## {name}", _call(name, thing), _prose(thing)]
    parts = [f"## {name}", _call(name, thing.__init__) if _is_ours(thing.__init__) else ""]
    parts += [_prose(thing), _fields(thing)]
    for member in ["forward"] * _is_ours(vars(thing).get("forward")) + MEMBERS.get(
        name, ""
    ).split():
        found = inspect.getattr_static(thing, member)
        function = getattr(found, "fget", getattr(found, "__func__", found))
        title = f"`.{member}`" if isinstance(found, property) else _call(f".{member}", function)
        parts += [f"### {title}", _prose(function)]
    return parts


def page() -> str:
    names = sorted([*td.__all__, "LinkData", "ReceiverTask"], key=str.lower)
    return "\n\n".join([HEAD.strip(), *(x for name in names for x in _entry(name) if x)]) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        raise SystemExit("docs/api.md does not match the docstrings; run `make docs`")
