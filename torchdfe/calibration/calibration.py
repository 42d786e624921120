"""Learned settings for the IV DFE with EP feedback, the list DFE or frequency-domain EP."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchdfe.calibration import calibration_file
from torchdfe.calibration.fd_tuning import SELF_ITERATIONS, FDScales, LearnedFDTuning
from torchdfe.calibration.learned_list_tuning import LearnedListTuning, ListScales
from torchdfe.calibration.learned_tuning import LearnedTuning, Scales, Weights
from torchdfe.calibration.tuning import default_beta
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_ITERATIONS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.prediction.neural_predictor import NeuralPredictor

MODELS = ("beta", "predictor", "full")
_MAX_MODULATIONS = 64
# The receivers that can be calibrated, each with a shipped calibration that serves any link.
_GENERAL = {"iv-dfe-ep": "general", "list-dfe": "list-general", "fd-ep": "fd-general"}


class Calibration(Weights):
    """What training changes in `IVDFE`, `ListDFE` or `FDEqualizer`. A new one changes nothing.

    One for `IVDFE` refuses a constellation or a number of self-iterations that it was not made for.
    The others take any constellation, and the list DFE's any number of survivors. Past its last
    turbo iteration, the settings of that one repeat.

    Args:
        constellations: The one or several that it serves.
        model: `"beta"` learns β for each iteration; `"predictor"` a `NeuralPredictor`; `"full"`
            both, and scales on LLRs and variances that depend on each block's statistics.
        receiver: `"iv-dfe-ep"`; or `"list-dfe"` or `"fd-ep"`, whose only model is `"full"`.
        iterations: The turbo iterations that get settings of their own.
        self_iterations: The equalizer's; by default 0, and 3 for `"fd-ep"`.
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
        fit: bool = True,
    ) -> None:
        super().__init__()
        several = isinstance(constellations, Sequence) and not isinstance(constellations, str)
        served = list(map(as_constellation, constellations if several else [constellations]))  # type: ignore[arg-type]
        count = check_count("the number of constellations", len(served), 1, _MAX_MODULATIONS)
        self.model = choose("model", model, MODELS)
        self.iterations = check_count("iterations", iterations, 0, MAX_ITERATIONS)
        self.receiver = choose("receiver", receiver, _GENERAL)
        if self_iterations is None:
            self_iterations = SELF_ITERATIONS if self.receiver == "fd-ep" else 0
        self.self_iterations = check_count(
            "self_iterations", self_iterations, 0, MAX_SELF_ITERATIONS
        )
        for_list, for_iv = self.receiver == "list-dfe", self.receiver == "iv-dfe-ep"
        if self.receiver == "fd-ep" and self.model != "full":
            raise InputError("fd-ep has only the model 'full'")
        if for_list and (self.model != "full" or self.self_iterations):
            raise InputError("list-dfe has only the model 'full', and no self-iterations")
        #: Notes on the training, as plain JSON values. They are saved with the weights.
        self.trained_for: dict[str, Any] = {}
        #: Set for weights of version 1, which were trained with the paper's window and β, and
        #: without the widely linear treatment.
        self.for_paper_receiver = False
        self._served = [_describe(constellation) for constellation in served]

        # β passes here as a row [1, B], so that training can clip each block's gradient.
        self.per_block = nn.Identity()
        self.beta_logit = None
        if self.model != "predictor" and for_iv:
            self.beta_logit = nn.Parameter(torch.zeros(count, iterations + 1))
        self.predictors = nn.ModuleList(
            NeuralPredictor(
                points if fit else None, iterations=iterations, self_iterations=self_iterations
            )
            for points in (served if self.model != "beta" and for_iv else [])
        )
        scaled = self.model == "full" and for_iv
        self.scales = Scales(count, iterations, self_iterations) if scaled else None
        self.list_scales = ListScales(iterations) if for_list else None
        self.fd_scales = None if for_list or for_iv else FDScales(iterations, self_iterations)

    def bind(self, constellation: Constellation, self_iterations: int | None) -> LearnedTuning:
        """Return the settings for one IV DFE, or say why there are none."""
        self._check_receiver("iv-dfe-ep", self_iterations)
        sent = getattr(constellation, "sent", constellation)  # before a canceller moved the points
        points = torch.tensor(_describe(sent)["points"])
        for index, served in enumerate(self._served):
            known = torch.tensor(served["points"])
            if known.shape == points.shape and torch.allclose(known, points, atol=1e-4):
                return LearnedTuning(self, index, default_beta(constellation))
        names = ", ".join(served["name"] for served in self._served)
        raise InputError(
            f"the calibration was trained for the modulation {names}, not for this "
            f"{sent.name}; use the calibration 'general', or train one"
        )

    def bind_list(self) -> LearnedListTuning:
        """Return the settings for a list DFE."""
        self._check_receiver("list-dfe")
        return LearnedListTuning(self)

    def bind_fd(self, self_iterations: int | None) -> LearnedFDTuning:
        """Return the settings for a frequency-domain equalizer."""
        self._check_receiver("fd-ep", self_iterations)
        return LearnedFDTuning(self)

    def _check_receiver(self, name: str, self_iterations: int | None = None) -> None:
        if name != self.receiver:
            raise InputError(
                f"the calibration was trained for the receiver {self.receiver}, not for {name}, "
                f"which takes '{_GENERAL[name]}'. Where --receiver has both, give each its own, as "
                f"in {self.receiver}:calibration={_GENERAL[self.receiver]}"
            )
        if self_iterations not in (None, self.self_iterations):
            raise InputError(
                f"the calibration was trained with {self.self_iterations} self-iterations, not "
                f"{self_iterations}; leave self_iterations out, or train another"
            )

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
            "modulations": self._served,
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
                [Constellation([complex(*point) for point in one["points"]]) for one in served],
                description["model"],
                receiver=description.get("receiver", "iv-dfe-ep"),
                iterations=description["iterations"],
                self_iterations=description["self_iterations"],
                fit=False,
            )
            calibration._served = [{**one, "name": str(one["name"])} for one in served]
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
        return f"{self.receiver}, {self.model}, for {', '.join(x['name'] for x in self._served)}"


def _describe(constellation: Constellation) -> dict[str, Any]:
    points = torch.view_as_real(constellation.table.value(torch.float64))
    return {"name": constellation.name, "points": points.tolist()}
