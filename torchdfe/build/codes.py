"""The codes by name. A new code is one new file and one line in `CODES`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.errors import InputError
from torchdfe.settings.groups import FrameSettings


class CodeKind(NamedTuple):
    """How to build a code from `--code`."""

    takes: Callable[[str], bool]  #: whether the flag's value, in lower case, is of this kind
    build: Callable[[FrameSettings, str], nn.Module | None]  #: from the settings and termination


def _uncoded(_: Any, termination: str) -> None:
    if termination != "zero":
        raise InputError("--termination applies only with a code")


def _convolutional(settings: FrameSettings, termination: str) -> nn.Module:
    name = settings.code.lower()
    generators = name.removeprefix("rsc:")
    return ConvolutionalCode(generators, recursive=generators != name, termination=termination)


CODES = [
    CodeKind(lambda name: name in ("none", "uncoded"), _uncoded),
    CodeKind(lambda _: True, _convolutional),  # last: its errors say what generators look like
]


def build_code(settings: FrameSettings, termination: str = "zero") -> nn.Module | None:
    kind = next(kind for kind in CODES if kind.takes(settings.code.lower()))
    return kind.build(settings, termination)
