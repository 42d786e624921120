"""How the two tables fare when the prior LLRs are not consistent: N(μ, η·μ) with η ≠ 2."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchdfe import ops
from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.analysis.information import gaussian_llr
from torchdfe.arithmetic import squared
from torchdfe.build.links import build_constellation
from torchdfe.link.link import random_bits
from torchdfe.ops.definitions.prediction import ep_variance
from torchdfe.prediction.predictor import BitPredictor, BlockStatistics, SymbolPredictor
from torchdfe.report import style
from torchdfe.settings.base import Settings, setting
from torchdfe.settings.values import count, number, several, sweep, text


@dataclass(frozen=True, kw_only=True)
class _Settings(Settings):
    modulation: str = setting("16qam", text, "")
    block_size: int = setting(1024, count(1, 1 << 16), "")
    blocks: int = setting(16, count(1, 4096), "")
    variance_db: tuple[float, ...] = setting((0.0,), sweep, "ve")
    information: tuple[float, ...] = setting((0.5,), sweep, "I_A, which sets μ")
    eta: tuple[float, ...] = setting((2.0,), several(number(0)), "")


class Row(NamedTuple):
    feedback: str
    predictor: str
    eta: float
    variance_db: float
    information: float
    mse: float  #: against the block's mean posterior variance, or its Gaussian division
    mse_against_error: float  #: against the block's mean |feedback - sent symbol|²


def _measure(settings: _Settings, job: Job) -> list[Row]:
    constellation, generator = build_constellation(settings.modulation), torch.Generator()
    points, blocks = constellation.points, settings.blocks
    count = settings.block_size * constellation.bits_per_symbol
    bits = random_bits(blocks, count, generator.manual_seed(0), points.device)
    symbols = constellation(bits)
    noise = torch.randn(symbols.shape, dtype=symbols.dtype, generator=generator)
    tables = {
        "bit-wise": BitPredictor(constellation),
        "symbol-wise": SymbolPredictor(constellation),
    }
    rows, priors = [], list(itertools.product(settings.eta, settings.information))
    for done, (eta, information) in enumerate(priors):
        job.watch(done / len(priors))
        llr = constellation.group("llr", gaussian_llr(bits, information, generator, eta))
        prior_var = ops.soft_map(llr, points)[1].mean(1)
        statistics = BlockStatistics(prior_var, llr, prior_var, prior_var, 0, 0)
        for variance_db in settings.variance_db:
            ve = torch.full_like(prior_var, 10 ** (variance_db / 10))
            seen = symbols + noise * ve[:, None].sqrt()
            _, mean, spread = ops.feedback(seen, seen[:, :0], ve, 0 * ve, llr, points, False)
            for (name, table), feedback in itertools.product(tables.items(), ["APP", "EP"]):
                predicted, true, fed_back = table(ve, statistics), spread.mean(1), mean
                if feedback == "EP":
                    predicted, true = ep_variance(predicted, ve), ep_variance(true, ve)
                    fed_back = mean + (mean - seen) * (predicted / ve)[:, None]
                targets = true, squared(fed_back - symbols).mean(1)
                errors = ((predicted - target).square().mean().item() for target in targets)
                rows.append(Row(feedback, name, eta, variance_db, information, *errors))
    return rows


def run(job: Job) -> Outcome:
    settings = _Settings.parse(job.values())
    rows = _measure(settings, job)

    def mean(field: str = "mse", **wanted: object) -> float:
        own = [row for row in rows if all(getattr(row, k) == x for k, x in wanted.items())]
        return float(np.mean([getattr(row, field) for row in own]))

    figure, axes = style.panels(2, 2, size=(4.2, 3.3), sharey="row")
    lines = [["", "against γ", "against the error"]]
    for column, feedback in enumerate(["APP", "EP"]):
        for index, name in enumerate(["bit-wise", "symbol-wise"]):
            case = {"feedback": feedback, "predictor": name}
            for axis, field in [(axes[column], "eta"), (axes[2 + column], "variance_db")]:
                values = getattr(settings, field)
                curve = [mean("mse", **case, **{field: value}) for value in values]
                axis.semilogy(values, curve, **style.series(index), label=name)
            means = (f"{mean(field, **case):.1e}" for field in ("mse", "mse_against_error"))
            lines.append([f"{feedback}, {name}", *means])
        axes[column].set(title=f"{feedback} feedback", xlabel="η, the LLRs' variance over mean")
        axes[2 + column].set_xlabel("equalizer's variance $v_e$ (dB)")
        axes[2 * column].set_ylabel("mean squared error")
    figure.suptitle(style.literal(job.title), fontsize=11)
    style.legend_below(figure, axes)
    return Outcome(rows, figure, "Mean squared error of the prediction", lines)
