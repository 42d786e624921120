import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import norm

import torchdfe as td
from tests.helpers import make_link
from tests.simulation.closed_forms import BITS, Known, searched
from torchdfe.runs.plan import Plan, StopRule
from torchdfe.simulation.search import Goal, outcome, run_search
from torchdfe.simulation.sweep import run_sweep
from torchdfe.simulation.team import Team

ALONE = Team(torch.device("cpu"))
CASES = [
    ("waterfall", Goal("bler", 0.1, 0.1)),
    ("waterfall", Goal("ber", 2e-3, 0.2)),
    ("cliff", Goal("bler", 0.01, 0.1)),
    ("uncoded", Goal("bler", 0.5, 0.1)),
    ("fading", Goal("bler", 0.1, 0.5)),
    ("flare", Goal("bler", 0.01, 0.5)),
]


@pytest.mark.parametrize("runs", [20, pytest.param(200, marks=pytest.mark.thorough)])
def test_the_interval_is_narrow_and_covers_the_truth(runs):
    shifts, covered = np.random.default_rng(0).uniform(-10, 30, runs), []
    for (curve, goal), seed in ((case, seed) for case in CASES for seed in range(runs)):
        trial = Known(curve, shifts[seed], len(covered))
        bler = goal.target * (BITS / 8 if goal.metric == "ber" else 1)
        truth = brentq(lambda snr, trial=trial, bler=bler: trial.bler(snr) - bler, -30, 60)
        found, plan = searched(trial, goal)
        assert found.status == "found"
        assert found.esn0_low <= found.esn0_db <= found.esn0_high <= found.esn0_low + goal.precision
        near = sum(x.blocks for snr, x in plan.tallies["a"].items() if abs(snr - truth) < 4)
        assert near > 0.6 * found.blocks
        covered.append(found.esn0_low <= truth <= found.esn0_high)
    assert np.mean(covered) > 0.95 - 2 * math.sqrt(0.05 * 0.95 / len(covered))


def test_goals_that_share_points_are_all_met():
    goals = [Goal("bler", target, 0.2) for target in (0.12, 0.1, 0.08, 0.06)]
    for seed in range(10):
        plan = Plan(Known.block, [], StopRule(10**6), 1024)
        list(run_search(goals, Known("waterfall", seed / 7, seed), plan, ALONE))
        assert {outcome(plan, "a", goal).status for goal in goals} == {"found"}


def test_an_even_grid_with_three_times_the_blocks_is_less_precise():
    for seed, step in itertools.product(range(3), [1, 0.5, 0.25]):
        trial, goal = Known("waterfall", 1.5 + seed / 3, seed), Goal("bler", 0.1, 0.1)
        snrs = np.arange(0, 6.1, step).tolist()
        # The points below the target stop early, at next to no cost.
        blocks = 3 * searched(trial, goal)[0].blocks // sum(trial.bler(x) < 0.2 for x in snrs)
        plan = Plan(trial.block, snrs, StopRule(blocks, blocks // 5), 1024)
        list(run_sweep(trial, plan, ALONE))
        assert outcome(plan, "a", goal).status == "exhausted"


def test_a_floor_and_a_lack_of_blocks_are_told_apart():
    floor, _ = searched(Known("floor", 3, 0), Goal("bler", 0.05, 0.1))
    assert floor[:5] == (None, 80, None, None, "floor")
    assert (floor.floor, floor.blocks < 2000) == (pytest.approx(0.2, abs=0.1), True)
    wide, _ = searched(Known("waterfall", 3, 0), Goal("bler", 0.01, 0.1), 3000)
    assert wide.status == "exhausted"
    assert wide.esn0_low < 3 + 1.2 * norm.isf(0.01) < wide.esn0_high < wide.esn0_low + 1
    blind, plan = searched(Known("waterfall", 3, 0), Goal("bler", 1e-8, 0.1), 3000)
    assert (blind.esn0_db, blind.esn0_high, blind.status) == (None, None, "exhausted")
    assert 5 < blind.esn0_low < 3 + 1.2 * norm.isf(1e-8)
    assert max(tally.blocks for tally in plan.tallies["a"].values()) == 3000


def test_a_search_that_is_interrupted_again_and_again_ends_as_an_unbroken_one():
    trial, goal = Known("waterfall", 7, 0), Goal("bler", 0.1, 0.1)
    expected, whole = searched(trial, goal, batch_size=128)
    plan = Plan(trial.block, [], StopRule(10**7), 128)
    while next(run_search([goal], trial, plan, ALONE), None):
        pass
    assert (outcome(plan, "a", goal), plan.tallies) == (expected, whole.tallies)


def test_uncoded_bpsk_needs_what_theory_says():
    link = make_link("bpsk", None, "awgn", block_size=64)
    receiver = td.TurboReceiver(link.frame, td.IVLE("bpsk"))
    for target, ber in [({"ber": 0.01}, 0.01), ({"bler": 0.1}, 1 - 0.9 ** (1 / 64))]:
        found = td.required_snr(receiver, link, **target)
        assert found.esn0_low < 10 * math.log10(norm.isf(ber) ** 2 / 2) < found.esn0_high
        assert (found.ebn0_db, found.esn0_high - found.esn0_low <= 0.1) == (found.esn0_db, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either bler or ber"),
        ({"ber": 0.1, "bler": 0.1}, "either bler or ber"),
        ({"ber": 0.5}, "between 0 and 0.5"),
        ({"bler": 0}, "between 0 and 1"),
        ({"bler": "low"}, "bler must be a number"),
        ({"bler": 0.1, "precision": 0}, "precision"),
    ],
)
def test_mistakes(options, words):
    link = make_link()
    with pytest.raises(td.InputError, match=words):
        td.required_snr(td.TurboReceiver(link.frame, td.IVLE("8psk")), link, **options)
