"""A trial whose error rates are known exactly."""

import numpy as np
import torch
from scipy.special import ndtr

from torchdfe.report.result import Errors
from torchdfe.runs.plan import BlockFormat, Plan, StopRule
from torchdfe.runs.tally import Tally
from torchdfe.simulation.search import outcome, run_search
from torchdfe.simulation.team import Team

BITS = 200
#: The BLER against the SNR in dB.
CURVES = {
    "waterfall": lambda snr: ndtr(-snr / 1.2),
    "cliff": lambda snr: ndtr(-snr / 0.15),
    "uncoded": lambda snr: 1 - (1 - ndtr(-((2 * 10 ** (snr / 10)) ** 0.5))) ** BITS,
    "fading": lambda snr: -np.expm1(-(10 ** (-snr / 10))),
    "flare": lambda snr: ndtr(-snr / 0.5) + 0.02 * ndtr(snr / 0.5) * 10 ** (-max(snr, 0) / 4),
    "floor": lambda snr: 0.2 + 0.8 * ndtr(-snr),
}


class Known:
    """As in a real sweep, a block that fails at one SNR fails at all below. It has 8 wrong bits."""

    block = BlockFormat(BITS, BITS, False, False, False)

    def __init__(self, curve, shift, seed):
        self.receivers, self.seed = {"a": None}, seed
        self.bler = lambda snr: CURVES[curve](snr - shift)

    def stride(self, *_):
        return None

    def measure(self, _, snr, piece, batch_size):
        index, first = divmod(piece.start, batch_size)
        luck = np.random.default_rng([self.seed, index]).random(batch_size)
        failed = int((luck[first : first + piece.stop - piece.start] < self.bler(snr)).sum())
        errors = (Errors(8 * failed, failed, 64 * failed),)
        return lambda: Tally(piece.stop - piece.start, piece.drawn, 1.0, errors)


def searched(trial, goal, max_blocks=10**7, batch_size=1024):
    plan = Plan(trial.block, [], StopRule(max_blocks), batch_size)
    list(run_search([goal], trial, plan, Team(torch.device("cpu"))))
    return outcome(plan, "a", goal), plan
