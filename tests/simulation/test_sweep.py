import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import block_error_rates, make_link, receive
from torchdfe.atomic import atomic_path
from torchdfe.errors import RunError
from torchdfe.report.tables import write_csv
from torchdfe.simulation.sweep import StopRule, Sweep, draw_batch
from torchdfe.simulation.tally import Errors, ber_interval


def make_sweep(stop, esn0_db=(5.0,), kinds=(td.IVLE, td.IVDFE)):
    link = make_link()
    receivers = {
        kind.__name__: td.TurboReceiver(link.frame, kind(link.frame.constellation))
        for kind in kinds
    }
    return Sweep(link, receivers, esn0_db, stop, batch_size=16, seed=3)


def counts(sweep):
    list(sweep.run())
    return {key: (tally.blocks, tally.errors) for key, tally in sweep.tallies.items()}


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
