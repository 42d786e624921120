"""Learned settings for the IV DFE, the list DFE or frequency-domain EP."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from torchdfe.calibration import calibration_file
from torchdfe.calibration.fd_tuning import SELF_ITERATIONS, LearnedFDTuning
from torchdfe.calibration.learned_list_tuning import LearnedListTuning
from torchdfe.calibration.learned_tuning import LearnedTuning, Weights, from_pairs
from torchdfe.errors import InputError, check_count, check_number, choose, wrong_type
from torchdfe.limits import MAX_ITERATIONS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.link.trainable import Trainable

MODELS = ("beta", "predictor", "full")
_MAX_MODULATIONS = 64


class _Receiver(NamedTuple):
    """A receiver that can be calibrated."""

    tuning: Any  #: the class that adds its weights to a calibration, and applies them
    general: str  #: the shipped calibration that serves the most links
    models: tuple[str, ...] = ("full",)
    self_iterations: int = 0  #: by default
    max_self_iterations: int = MAX_SELF_ITERATIONS


_RECEIVERS = {
    "iv-dfe-ep": _Receiver(LearnedTuning, "general", MODELS),
    "iv-dfe-app": _Receiver(LearnedTuning, "app-proakis-c-8psk", MODELS, max_self_iterations=0),
    "list-dfe": _Receiver(LearnedListTuning, "list-general", max_self_iterations=0),
    "fd-ep": _Receiver(LearnedFDTuning, "fd-general", self_iterations=SELF_ITERATIONS),
}


class Calibration(Weights):
    """What training changes in `IVDFE`, `ListDFE` or `FDEqualizer`. A new one changes nothing.

    One for `IVDFE` refuses a constellation or a number of self-iterations that it was not made for.
    The others take any constellation, and the list DFE's any number of survivors. Past its last
    turbo iteration, the settings of that one repeat.

    Args:
        constellations: The one or several that it serves. It follows trainable points, and saves
            them as they then are.
        model: `"beta"` learns β for each iteration; `"predictor"` a `NeuralPredictor`; `"full"`
            both, and scales on LLRs and variances that depend on each block's statistics.
        receiver: `"iv-dfe-ep"` or `"iv-dfe-app"`; or `"list-dfe"` or `"fd-ep"`, whose only model is
            `"full"`.
        iterations: The turbo iterations that get settings of their own.
        self_iterations: The equalizer's; by default 0, and 3 for `"fd-ep"`.
        beta: The IV DFE's floor in place of its default: a number, or one for each iteration. A
            model that learns β starts there, and a β of 0 stays.
        fit: Fit the predictors to the tables, which takes seconds. Skip it before loading weights.

    >>> Calibration.load("proakis-c-8psk-r23-si2").self_iterations
    2
    """

    def __init__(
        self,
        constellations: Constellation | str | Sequence[Constellation | str],
        model: str = "full",
        *,
        receiver: str = "iv-dfe-ep",
        iterations: int = 4,
        self_iterations: int | None = None,
        beta: float | Sequence[float] | None = None,
        fit: bool = True,
    ) -> None:
        super().__init__()
        several = isinstance(constellations, Sequence) and not isinstance(constellations, str)
        served = list(map(as_constellation, constellations if several else [constellations]))  # type: ignore[arg-type]
        check_count("the number of constellations", len(served), 1, _MAX_MODULATIONS)
        self.model = choose("model", model, MODELS)
        self.iterations = check_count("iterations", iterations, 0, MAX_ITERATIONS)
        self.receiver = choose("receiver", receiver, _RECEIVERS)
        kind = _RECEIVERS[self.receiver]
        if self.model not in kind.models:
            raise InputError(f"{self.receiver} has only the model {kind.models[0]!r}")
        runs = kind.self_iterations if self_iterations is None else self_iterations
        self.self_iterations = check_count("self_iterations", runs, 0, kind.max_self_iterations)
        floors = beta if isinstance(beta, Sequence) else [] if beta is None else [beta]
        self.beta = [check_number("beta", x, 0, 100) for x in floors] or None
        if self.beta and kind.tuning is not LearnedTuning:
            raise InputError(f"{self.receiver} has no β")
        #: Notes on the training, as plain JSON values. They are saved with the weights.
        self.trained_for: dict[str, Any] = {}
        #: Set for weights of version 1, which were trained with the paper's window and β, and
        #: without the widely linear treatment.
        self.for_paper_receiver = False
        self.modulations = [{"name": x.name, "points": _pairs(x)} for x in served]
        self._moving: dict[int, Constellation] = {}
        for index, points in enumerate(served):
            self._follow(index, points)

        # β passes here as a row [1, B], so that training can clip each block's gradient.
        self.per_block = nn.Identity()
        self.predictors = nn.ModuleList()
        kind.tuning.add_weights(self, served, fit)

    def bind(self, receiver: str, points: Constellation, self_iterations: int | None = None) -> Any:
        """Return the settings for one equalizer, or say why there are none."""
        kind, own = _RECEIVERS[receiver], self.receiver
        if receiver != own:
            raise InputError(
                f"the calibration was trained for the receiver {own}, not for {receiver}, which "
                f"takes '{kind.general}'. Where --receiver has both, give each its own, as in "
                f"{own}:calibration={_RECEIVERS[own].general}"
            )
        if self_iterations not in (None, self.self_iterations):
            raise InputError(
                f"the calibration was trained with {self.self_iterations} self-iterations, not "
                f"{self_iterations}; leave self_iterations out, or train another"
            )
        return kind.tuning(self, points)

    def index(self, constellation: Constellation) -> int:
        sent = getattr(constellation, "sent", constellation)  # before a canceller moved the points
        points = torch.tensor(_pairs(sent))
        for index, served in enumerate(self._served()):
            known = torch.tensor(served["points"])
            if known.shape == points.shape and torch.allclose(known, points, atol=1e-4):
                self._follow(index, sent)
                return index
        names = ", ".join(served["name"] for served in self.modulations)
        if self.has_learned_points or sent.name == names == "custom":
            raise InputError(
                "the calibration was trained for other points than these; its own are in its "
                "`constellations`, and --modulation reads them from its file"
            )
        raise InputError(
            f"the calibration was trained for the modulation {names}, not for this "
            f"{sent.name}; use one that lists it, as 'general' does for most, or train one"
        )

    @property
    def constellations(self) -> list[Constellation]:
        """The points that it serves, as they are now. These copies do not train."""
        return [from_pairs(served["points"]) for served in self._served()]

    @property
    def has_learned_points(self) -> bool:
        return any("start" in served for served in self.modulations)

    def _follow(self, index: int, points: Constellation) -> None:
        if isinstance(points.table, Trainable):
            served, self._moving[index] = self.modulations[index], points
            self.modulations[index] = {"start": served["points"], **served, "name": points.name}

    def _served(self) -> list[dict[str, Any]]:
        now = {index: {"points": _pairs(points)} for index, points in self._moving.items()}
        return [served | now.get(index, {}) for index, served in enumerate(self.modulations)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, whole or not at all."""
        calibration_file.write(path, self.state_dict(), self.description())

    def description(self) -> dict[str, Any]:
        """Return what a file holds beside the weights."""
        return {
            "receiver": self.receiver,
            "model": self.model,
            "iterations": self.iterations,
            "self_iterations": self.self_iterations,
            "beta": self.beta,
            "modulations": self._served(),
            "trained_for": self.trained_for,
            "for_paper_receiver": self.for_paper_receiver,
        }

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Calibration":
        """Read a file, or a shipped calibration by its name. Its parameters are frozen."""
        weights, description = calibration_file.read(source)
        with calibration_file.rebuilding(source):
            served = description["modulations"]
            calibration = cls(
                [from_pairs(one["points"]) for one in served],
                description["model"],
                receiver=description.get("receiver", "iv-dfe-ep"),
                iterations=description["iterations"],
                self_iterations=description["self_iterations"],
                beta=description.get("beta"),
                fit=False,
            )
            for one in served:
                from_pairs(one.get("start", one["points"]))
            calibration.modulations = [{**one, "name": str(one["name"])} for one in served]
            calibration.trained_for = dict(description["trained_for"])
            calibration.for_paper_receiver = bool(description["for_paper_receiver"])
            calibration.to(next(iter(weights.values())).dtype).load_state_dict(weights)
        return calibration.requires_grad_(False)

    @property
    def _version(self) -> int:  # type: ignore[override]
        return 1 if self.for_paper_receiver else 2

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *others: Any) -> None:
        if "version" in metadata:
            self.for_paper_receiver = metadata["version"] == 1
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def extra_repr(self) -> str:
        names = ", ".join(served["name"] for served in self.modulations)
        return f"{self.receiver}, {self.model}, for {names}"


def as_calibration(value: Any) -> Calibration:
    if not isinstance(value, Calibration):
        raise wrong_type("calibration", "a Calibration: see Calibration.load", value)
    return value


def general_calibration(receiver: str | None) -> str:
    """Return the name of the shipped calibration that serves the most links of a receiver."""
    return _RECEIVERS[choose("receiver", receiver or "iv-dfe-ep", _RECEIVERS)].general


def _pairs(constellation: Constellation) -> list[list[float]]:
    return torch.view_as_real(constellation.table.value(torch.float64)).tolist()
