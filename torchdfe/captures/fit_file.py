"""The file of a capture's fit."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe.calibration.weights_file import WeightsFile
from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.captures.alignment import CONTEXT, Alignment
from torchdfe.captures.capture import EARLIER, Capture, Pattern
from torchdfe.captures.front_end import FrontEnd
from torchdfe.captures.least_squares import Response
from torchdfe.captures.phase_noise import PhaseSearch
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_TAPS
from torchdfe.link.constellation import CONSTELLATIONS, Constellation

FILE = WeightsFile("fit", 2)
FIT = "fit.safetensors"


class Fitted(NamedTuple):
    #: "full"; "short", for the MAP equalizer; "baseline"; and with a canceller, "learned".
    front_ends: nn.ModuleDict
    canceller: NeuralCanceller | None
    response: Response  #: to which another capture is matched
    validation: Capture  #: on which the scale of any receiver's LLRs is chosen
    guards: tuple[int, int]  #: the symbols at a capture's ends that lack neighbours
    seen: np.ndarray  #: for each place of the sent pattern, whether it was trained on
    log_ratios: np.ndarray  #: of `Shaping`
    search: PhaseSearch | None


def write(folder: str | os.PathLike[str], fitted: Fitted, by_command: bool = False) -> None:
    part, response, canceller = fitted.validation, fitted.response, fitted.canceller
    tensors = {
        "points": part.constellation.table.value(torch.float64),
        "response.taps": torch.tensor(response.taps),
        "response.offset": torch.tensor(response.offset),
        "validation.samples": torch.tensor(part.stream),
        "validation.labels": torch.tensor(part.labels),
        "validation.counted": torch.tensor(part.counted),
        "seen": torch.tensor(np.packbits(fitted.seen)),
        "log_ratios": torch.tensor(fitted.log_ratios),
        **fitted.front_ends.state_dict(prefix="front_ends."),
    }
    if canceller is not None:
        tensors |= canceller.state_dict(prefix="canceller.")
    offset = complex(part.alignment.offset)
    description = {
        "modulation": part.constellation.name,
        "samples_per_symbol": part.samples_per_symbol,
        "alignment": part.alignment._asdict() | {"offset": [offset.real, offset.imag]},
        "canceller": None if canceller is None else canceller.description()["options"],
        "guards": fitted.guards,
        "pattern": part.pattern,
        "search": fitted.search,
        "by_command": by_command,
        "complex": [name for name, x in tensors.items() if x.is_complex()],
    }
    real = {k: torch.view_as_real(x) if x.is_complex() else x.clone() for k, x in tensors.items()}
    Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    FILE.write(Path(folder).expanduser() / FIT, real, description)


def is_from_python(folder: Path) -> bool:
    """Whether the folder holds a fit that `torchdfe capture` did not write."""
    try:
        return not FILE.read(folder / FIT).description.get("by_command")
    except (InputError, FileNotFoundError):
        return False


def read(source: str | os.PathLike[str]) -> Fitted:
    path = Path(source).expanduser()
    path = path / FIT if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"there is no fit at {path}; give the --out folder of torchdfe capture")
    tensors, description, version = FILE.read(path)
    with FILE.rebuilding(path):
        if version == 1:
            labels = tensors["validation.labels"]
            tensors |= {"validation.counted": labels >= 0, "log_ratios": torch.zeros(0)}
            tensors["seen"] = torch.zeros(-(-len(labels) // 8), dtype=torch.uint8)
            description |= {"pattern": ("", len(labels), 0), "search": None}
            description["guards"] = description["guards"][:1] * 2  # the last lacked a margin
        tensors |= {name: torch.view_as_complex(tensors[name]) for name in description["complex"]}
        part = _validation(tensors, description)
        first, last = (check_count("a guard", x, 0) for x in description["guards"])
        canceller = None
        if description["canceller"] is not None:
            canceller = NeuralCanceller(part.constellation, **description["canceller"])
            canceller.requires_grad_(False).load_state_dict(_under("canceller.", tensors))
        names = ["full", "short", "baseline", *["learned"] * (canceller is not None)]
        front_ends = nn.ModuleDict({name: _front_end(tensors, name, part) for name in names})
        taps, offset = (tensors[f"response.{name}"].numpy() for name in ("taps", "offset"))
        if taps.shape[1:] != part.stream.shape[1:] or not 0 < len(taps) <= MAX_TAPS:
            raise ValueError("its response does not fit its samples")
        seen = np.unpackbits(tensors["seen"].numpy()).astype(bool)[: part.pattern.size]
        log_ratios, count = tensors["log_ratios"].numpy(), len(part.constellation.points)
        if len(seen) != part.pattern.size or len(log_ratios) not in (0, count):
            raise ValueError("it does not fit its symbols")
        search = description["search"] and PhaseSearch(*description["search"])
    response = Response(taps, offset, 1.0)
    return Fitted(front_ends, canceller, response, part, (first, last), seen, log_ratios, search)


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): x for key, x in tensors.items() if key.startswith(prefix)}


def _validation(tensors: dict[str, Tensor], description: dict[str, Any]) -> Capture:
    part, name = Capture.__new__(Capture), description["modulation"]
    found = description["alignment"]
    part.constellation = Constellation(name if name in CONSTELLATIONS else tensors["points"])
    part.samples_per_symbol = float(description["samples_per_symbol"])
    part.alignment = Alignment(**found | {"offset": complex(*found["offset"])})
    part.stream, part.labels = (tensors[f"validation.{x}"].numpy() for x in ("samples", "labels"))
    part.earlier = np.full(EARLIER, -1, np.int16)
    part.start, part.matched_to = 0, part.alignment
    part.counted = part.intact = tensors["validation.counted"].numpy().reshape(len(part))
    part.pattern, part.is_steadied = Pattern(*description["pattern"]), True
    fits = part.stream.shape in [(len(part) + 2 * CONTEXT, rate) for rate in (1, 2)]
    is_known = np.isin(part.labels, np.arange(len(part.constellation.points))).all()
    types = part.stream.dtype in (np.float32, np.complex64) and part.labels.dtype == np.int16
    if not (fits and is_known and types and part.labels.ndim == 1 and len(part)):
        raise ValueError("its samples and labels do not fit each other")
    return part


def _front_end(tensors: dict[str, Tensor], name: str, part: Capture) -> FrontEnd:
    front_end = FrontEnd(**_under(f"front_ends.{name}.", tensors))
    check_count("the length of a target", len(front_end.target), 1, MAX_TAPS)
    check_count("the reach of a filter", int(front_end.behind), 0, CONTEXT)
    parts, channels = len(front_end.bias), part.stream.view(np.float32).shape[1]
    shapes = front_end.weight.shape[:-1], front_end.target.shape[1:], front_end.bias.dim()
    if shapes != ((parts, channels), (parts,), 1) or parts > 2 or float(front_end.noise_var) <= 0:
        raise ValueError(f"its front end {name} does not fit its samples")
    return front_end
