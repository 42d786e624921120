"""The codes by name. A new code is one new file and one line in `CODES`."""

import logging
import re
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.decoders.ldpc_decoder import LDPCDecoder
from torchdfe.errors import InputError, check_count
from torchdfe.io.ldpc_files import read_matrix
from torchdfe.io.text import plain
from torchdfe.limits import MAX_LDPC_BITS
from torchdfe.settings.groups import DecoderSettings, FrameSettings, names_matrix

log = logging.getLogger("torchdfe")


class CodeKind(NamedTuple):
    """How to build a code from `--code`."""

    takes: Callable[[str], bool]  #: whether the flag's value, in lower case, is of this kind
    #: From the settings, the termination, and the bits that a frame holds.
    build: Callable[[FrameSettings, str, int], nn.Module | None]


def _uncoded(_settings: Any, termination: str, _capacity: int) -> None:
    if termination != "zero":
        raise InputError("--termination applies only with a code")


def _convolutional(settings: FrameSettings, termination: str, _capacity: int) -> nn.Module:
    name = settings.code.lower()
    generators = name.removeprefix("rsc:")
    if re.search(r"[/\\]|^(?!0o)[0-9]*[a-z][^,]*$|\.[a-z]", generators):
        raise InputError(
            f"--code {settings.code}: give octal generators such as 133,171; or, for an LDPC code, "
            "5g or a file that ends in .alist, .qc, .txt, .csv, .mat, .npy or .npz"
        )
    return ConvolutionalCode(generators, recursive=generators != name, termination=termination)


def _nr(settings: FrameSettings, termination: str, capacity: int) -> nn.Module:
    _refuse_termination(termination)
    if settings.puncture:
        raise InputError("--puncture does not apply to --code 5g; give its --rate")
    check_count("the number of bits in a frame of --code 5g", capacity, 2, MAX_LDPC_BITS)
    typed = re.sub(r"\s", "", plain(settings.rate or "1/2"))
    is_number = re.fullmatch(r"[0-9]{1,9}/0*[1-9][0-9]{0,8}|0?\.[0-9]{1,20}", typed)
    info_bits = round(Fraction(typed) * capacity) if is_number else 0
    if not 0 < info_bits < capacity:
        raise InputError(
            f"--rate {settings.rate}: give a fraction between 0 and 1, such as 3/4 or 0.75, that "
            f"leaves both information and parity among the frame's {capacity:,} bits"
        )
    return _decodable(LDPCCode.nr(info_bits, capacity))


def _from_matrix(settings: FrameSettings, termination: str, _capacity: int) -> nn.Module:
    _refuse_termination(termination)
    if settings.rate:
        raise InputError("--rate does not apply to a code from a file, whose matrix sets it")
    sent = _unpunctured(settings.code, settings.puncture) if settings.puncture else None
    code = LDPCCode(settings.code, sent=sent)
    log.info("Read a code of %d in %d bits from %s", code.info_bits, code.coded_bits, settings.code)
    return _decodable(code)


def _decodable(code: LDPCCode) -> LDPCCode:
    if fault := code.decoding_fault():
        raise InputError(f"--code: {fault}")
    return code


def _unpunctured(file: str, puncture: str) -> np.ndarray:
    """Return the columns that are sent, without those in a list such as `1-162,1944`."""
    *_, (_, width), sent = read_matrix(Path(file))
    for item in re.split(r"[,\s]+", re.sub(r" *- *", "-", plain(puncture)).strip(" ,[]")):
        found = re.fullmatch(r"([0-9]{1,9})(?:[-:]([0-9]{1,9}))?", item)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= width:
            raise InputError(
                f"--puncture {item}: list the matrix's columns that are not sent, from 1 to "
                f"{width}, as in 1-8,20"
            )
        sent = sent[(sent < first - 1) | (sent >= last)]
    return sent


def _refuse_termination(termination: str) -> None:
    if termination != "zero":
        raise InputError("--termination applies only to a convolutional code")


CODES = [
    CodeKind(lambda name: name in ("none", "uncoded"), _uncoded),
    CodeKind(lambda name: name == "5g", _nr),
    CodeKind(names_matrix, _from_matrix),
    CodeKind(lambda _: True, _convolutional),  # last: its errors say what generators look like
]


def build_code(
    settings: FrameSettings, termination: str = "zero", capacity: int = 0
) -> nn.Module | None:
    """Only the 5G code needs the `capacity` of the frame, in bits."""
    kind = next(kind for kind in CODES if kind.takes(settings.code.lower()))
    return kind.build(settings, termination, capacity)


def build_decoder(code: nn.Module | None, rounds: int, check_rule: str) -> nn.Module | None:
    """Return None for a code whose decoder has no settings: the receiver then picks it."""
    if isinstance(code, LDPCCode):
        return LDPCDecoder(code, rounds, check_rule)
    if (rounds, check_rule) != (DecoderSettings.rounds, DecoderSettings.check_rule):
        raise InputError("--rounds and --check-rule apply only to an LDPC code, such as --code 5g")
    return None
