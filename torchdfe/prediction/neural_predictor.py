"""A learned φ_DEM."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.errors import check_count
from torchdfe.limits import MAX_ITERATIONS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.perceptron import INPUT_SCALE, INPUT_SHIFT, perceptron
from torchdfe.ops.definitions.prediction import MAX_SHARE, ep_variance, logit_posterior, of_priors
from torchdfe.prediction.perceptron import Perceptron
from torchdfe.prediction.predictor import BlockStatistics, SymbolPredictor

_HIDDEN = 24


class NeuralPredictor(nn.Module):
    """A small network in place of the look-up table. It sees ve, va, σ² and the sweep's number.

    It predicts the EP variance v as a share of va, and returns γ = v·ve/(v + ve), so that
    0 ≤ γ < ve whatever its weights are.

    Args:
        constellation: If given, the network is fitted to its symbol-wise table, in seconds.
        iterations: Turbo iterations up to this one get biases of their own.
        self_iterations: Likewise.
    """

    def __init__(
        self,
        constellation: Constellation | str | None = None,
        *,
        iterations: int = 4,
        self_iterations: int = 0,
    ) -> None:
        super().__init__()
        cases = (
            check_count("iterations", iterations, 0, MAX_ITERATIONS) + 1,
            check_count("self_iterations", self_iterations, 0, MAX_SELF_ITERATIONS) + 1,
        )
        self.network = Perceptron(5, _HIDDEN, 1, cases)
        if constellation is not None:
            self.network.load_state_dict(_fit(SymbolPredictor(constellation).cpu(), cases))

    def forward(self, equalized_var: Tensor, statistics: BlockStatistics) -> Tensor:
        case = statistics.iteration, statistics.self_iteration
        known = *of_priors(statistics.prior_var), statistics.noise_var, statistics.future_var
        logit = self.network([equalized_var, *known], case)[0]
        return logit_posterior(logit, equalized_var, statistics.prior_var)

    def operands(self, statistics: BlockStatistics) -> list[Any]:
        """Describe this predictor to `ops.prediction`."""
        case = statistics.iteration, statistics.self_iteration
        return self.network.operands(case, statistics.prior_var.dtype)


def _fit(table: SymbolPredictor, cases: tuple[int, int]) -> dict[str, Tensor]:
    """Return weights that match the table, and that ignore the inputs which it does not have."""
    equalized_var, prior_var = torch.cartesian_prod(
        torch.logspace(-4, 2, 61, dtype=torch.float64),
        torch.linspace(0.1, 1.0, 18, dtype=torch.float64) ** 3,
    ).T
    posterior_var = table.look_up(equalized_var, prior_var)
    share = ep_variance(posterior_var, equalized_var) / prior_var
    # Errors are relative, except in variances that are small beside both va and ve.
    slack = 0.05 * (equalized_var / prior_var).clamp(max=1)
    network = Perceptron(3, _HIDDEN, 1, (1,)).double()
    with torch.no_grad():
        # The table falls steeply at a ve that depends on the points: centre the units there.
        steep = (
            equalized_var[(share > 0.3) & (prior_var > 0.9)].min().log() * INPUT_SCALE + INPUT_SHIFT
        )
        network.hidden_weight.mul_(torch.tensor([0.5, 1.0, 1.0])).add_(
            torch.tensor([1.5, 0.0, 0.0])
        )
        network.hidden_bias.copy_(torch.linspace(-3, 3, _HIDDEN) - 1.5 * steep)
    inputs = torch.stack([equalized_var, *of_priors(prior_var)])
    optimizer = torch.optim.LBFGS(
        network.parameters(),
        max_iter=500,
        history_size=40,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def error() -> Tensor:
        optimizer.zero_grad()
        fitted = MAX_SHARE * perceptron(inputs, *network.layers((0,), inputs.dtype))[0].sigmoid()
        loss = ((fitted + slack) / (share + slack)).log().square().mean()
        # Small weights keep the fit from being a fine balance that training would upset.
        loss = loss + 1e-7 * network.output_weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(error)
    weights = network.state_dict()
    weights["hidden_weight"] = nn.functional.pad(weights["hidden_weight"], (0, 2))
    for name in ("hidden_bias", "output_bias"):
        weights[name] = weights[name].expand(*cases, -1)
    return weights
