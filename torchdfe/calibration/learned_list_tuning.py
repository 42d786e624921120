"""A calibration's settings for the list DFE."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import mean_square
from torchdfe.calibration.learned_values import as_factor, note
from torchdfe.calibration.list_tuning import (
    ListStatistics,
    ListTuning,
    Outcome,
    OutputSettings,
    SearchSettings,
)
from torchdfe.link.frame import PRIOR_LIMIT
from torchdfe.prediction.perceptron import Perceptron

_HIDDEN = 16


class ListScales(nn.Module):
    """The networks. They are told of the constellation and the list, and so serve any."""

    def __init__(self, iterations: int) -> None:
        super().__init__()
        # Files store the networks of `search` and `output` under these names.
        self.outlook = Perceptron(7, _HIDDEN, len(SearchSettings._fields), (iterations + 1,))
        self.verdict = Perceptron(9, _HIDDEN, len(OutputSettings._fields), (iterations + 1,))


class LearnedListTuning(ListTuning):
    """Multiplies the settings of `ListTuning` by learned factors, which start at 1."""

    ldpc_gain = 0.12  # it has learned to temper less

    @staticmethod
    def add_weights(calibration: Any, *_: Any) -> None:
        calibration.list_scales = ListScales(calibration.iterations)

    def __init__(self, calibration: nn.Module, *_: Any) -> None:
        super().__init__()
        self.calibration = calibration
        #: While this is a dictionary, it collects the mean of every learned value.
        self.record: dict[str, float] | None = None

    def search(self, statistics: ListStatistics) -> SearchSettings:
        last, unknown = statistics.last, torch.ones_like(statistics.noise_var)
        inputs = [_power(statistics.prior_llr), *(last[1:] if last else (unknown, unknown))]
        *factors, weight = self._factors("outlook", statistics, inputs)
        *values, pruned = super().search(statistics)
        found = SearchSettings._make([*map(torch.mul, values, factors), pruned + weight.log()])
        note(self.record, statistics.iteration, **found._asdict())
        return found

    def output(self, statistics: ListStatistics, outcome: Outcome) -> OutputSettings:
        inputs = [_power(outcome.llr), _power(statistics.prior_llr), outcome.prior_var]
        inputs += [outcome.equalized_var, outcome.pruning_loss.clamp(min=0)]
        factors = self._factors("verdict", statistics, inputs)
        found = OutputSettings._make(map(torch.mul, super().output(statistics, outcome), factors))
        note(self.record, statistics.iteration, **found._asdict())
        return found

    def _factors(self, name: str, statistics: ListStatistics, inputs: list[Tensor]) -> Tensor:
        # Scaled to lie about the middle of the networks' range.
        ratio = statistics.points_a_survivor
        link = statistics.points / 200, ratio / 10, 1.0 if statistics.is_real else 0.1
        inputs = [statistics.noise_var, *statistics.for_each_block(*link), *inputs]
        network = self.calibration.get_submodule(f"list_scales.{name}")
        # A list that holds every state is exact, and stays so.
        outputs = network(inputs, (statistics.iteration,)) * float(ratio > 0)
        return as_factor(outputs)


def _power(llr: Tensor) -> Tensor:
    return mean_square(llr, PRIOR_LIMIT) / 100
