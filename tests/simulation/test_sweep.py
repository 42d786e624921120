import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import block_error_rates, make_link, receive
from torchdfe.atomic import atomic_path
from torchdfe.build import devices
from torchdfe.errors import RunError
from torchdfe.report.result import Errors, ber_interval
from torchdfe.report.tables import write_csv
from torchdfe.runs.plan import Plan, StopRule
from torchdfe.runs.tally import Tally
from torchdfe.simulation.link_trial import LinkTrial, draw_batch
from torchdfe.simulation.sweep import run_sweep
from torchdfe.simulation.team import Team


def make_sweep(stop, esn0_db=(5.0,), kinds=(td.IVLE, td.IVDFE)):
    link = make_link()
    receivers = {
        kind.__name__: td.TurboReceiver(link.frame, kind(link.frame.constellation))
        for kind in kinds
    }
    trial = LinkTrial(link, receivers, seed=3)
    trial.plan = Plan(trial.block, esn0_db, stop, batch_size=16)
    return trial


def counts(sweep):
    list(run_sweep(sweep, sweep.plan, Team(torch.device("cpu"))))
    return {
        (name, point): (own[snr].blocks, own[snr].errors)
        for name, own in sweep.plan.tallies.items()
        for point, snr in enumerate(sweep.plan.esn0_db)
        if snr in own
    }


def test_counts_are_those_of_the_batches():
    sweep = make_sweep(StopRule(40))
    batches = [draw_batch(sweep.link, size, 5.0, 3, i) for i, size in enumerate([16, 16, 8])]
    rates = torch.cat([block_error_rates(receive(sweep.receivers["IVDFE"], x), x) for x in batches])
    wrong = (rates * 33).round().long().T
    expected = [(row.sum(), (row > 0).sum(), row.square().sum()) for row in wrong]
    assert counts(sweep)["IVDFE", 0] == (40, tuple(expected))


def test_stop_rules_are_each_receivers_own():
    stop, snrs = StopRule(160, target_errors=10, min_ber=1e-3), (0.0, 6.0, 14.0, 20.0)
    both = counts(make_sweep(stop, snrs))
    assert [both["IVDFE", point][0] for point in (0, 2)] == [16, 160]
    assert ("IVDFE", 3) not in both
    assert counts(make_sweep(stop, snrs, [td.IVDFE])).items() <= both.items()


@pytest.mark.parametrize("stride", [16, 4])
def test_a_sweep_that_grows_in_any_steps_counts_as_one_run(stride, monkeypatch):
    monkeypatch.setattr(LinkTrial, "stride", lambda *_: stride)
    rng = np.random.default_rng(stride)
    for _ in range(6):
        tallies, targets = {}, sorted(rng.integers(1, 30, 3))
        for blocks, target in zip(sorted(rng.integers(1, 70, 3)), targets, strict=True):
            stop = StopRule(int(blocks), int(target))
            grown = make_sweep(stop, (3.0, 6.0), [td.IVLE])
            grown.plan.tallies = tallies
            found = counts(grown)
        assert found == counts(make_sweep(stop, (3.0, 6.0), [td.IVLE]))


def test_a_batch_that_was_never_counted_is_not_subtracted():
    stored, other = (Tally(n, n, 1.0, (Errors(bits, 1, bits**2),)) for n, bits in [(20, 3), (4, 5)])
    assert stored.without(other) == Tally()


def test_a_batch_in_parts_counts_the_same(monkeypatch):
    def fading():
        sweep = make_sweep(StopRule(32), kinds=[td.IVLE])
        sweep.link = make_link(channel="rayleigh:3")
        return sweep

    whole = counts(fading())
    monkeypatch.setattr(devices, "blocks_per_call", lambda *_: 8)
    sweep, sizes = fading(), []
    sweep.receivers["IVLE"].register_forward_pre_hook(lambda _, x: sizes.append(len(x[1])))
    assert counts(sweep) == whole
    assert sizes == [8] * 4


def test_a_nan_is_never_counted_as_a_zero_bit():
    class Broken(td.IVLE):
        def detect(self, blocks, turn):
            return td.Detection(torch.full_like(turn.prior_llr, torch.nan).flatten(1))

    with pytest.raises(RunError, match="Broken gave NaN"):
        counts(make_sweep(StopRule(16), kinds=[Broken]))


def test_the_interval_covers_bursty_errors():
    rng, blocks, covered = np.random.default_rng(0), 1000, 0
    for _ in range(600):
        wrong = (rng.random(blocks) < 0.03) * rng.geometric(0.1, blocks)
        errors = Errors(int(wrong.sum()), int((wrong > 0).sum()), int((wrong**2).sum()))
        low, high = ber_interval(errors, blocks, 400)
        covered += low <= 0.03 * 10 / 400 <= high
    assert 0.93 < covered / 600 < 0.99
    low, high = ber_interval(Errors(0, 0, 0), 1000, 400)
    assert (low, high) == pytest.approx((0, 3.689 / 1000 / 2), rel=1e-3)


def test_text_stays_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", [("=1+1", -2.5)], ["name", "value"])
    assert (tmp_path / "a.csv").read_text() == "name,value,format_version\n'=1+1,-2.5,1\n"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_path(path) as scratch:
        scratch.write_text("new") / 0
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("a.txt", "old")]
