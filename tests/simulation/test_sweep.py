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
from torchdfe.runs.plan import Lowest, Plan, StopRule
from torchdfe.runs.tally import Tally, block_errors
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
    stop, snrs = StopRule(160, target_errors=10, lowest=Lowest(1e-3)), (0.0, 6.0, 14.0, 20.0)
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


@pytest.mark.parametrize("lost", [0.0, 3e-4, 1e-3])
def test_the_interval_covers_bursty_errors_and_rare_blocks_that_are_lost(lost):
    rng, blocks, outside = np.random.default_rng(0), 1000, np.zeros(2)
    for _ in range(400):
        wrong = (rng.random(blocks) < 0.03) * rng.geometric(0.5, blocks)
        wrong += (rng.random(blocks) < lost) * 150
        errors = Errors(int(wrong.sum()), int((wrong > 0).sum()), int((wrong**2).sum()))
        low, high = ber_interval(errors, blocks, 400)
        ber = (0.03 * 2 + lost * 150) / 400
        outside += ber < low, ber > high
    assert (outside / 400 < 0.035).all()


@torch.no_grad()
def test_the_interval_covers_a_real_receiver_in_its_error_floor():
    link = make_link("8psk", "7,5", "proakis-c", 64, rate="2/3")
    receiver = td.TurboReceiver(link.frame, td.IVDFE("8psk"), iterations=2)
    sent, bits = draw_batch(link, 16_384, 24.0, 0, 0), link.frame.info_bits
    wrong = block_errors(receive(receiver, sent).llr[:, -1], sent.bits).numpy()
    rng, ber, outside = np.random.default_rng(0), wrong.mean() / bits, np.zeros(3)
    for some in rng.choice(wrong, (400, 1000)):
        errors = Errors(int(some.sum()), int((some > 0).sum()), int((some**2).sum()))
        low, high = ber_interval(errors, 1000, bits)
        outside += ber < low, ber > high, ber > ber_interval(errors, 1000, bits, burst=0)[1]
    # The last allows only for one more block of the usual size.
    assert (outside / 400 < 0.03).tolist() == [True, True, False]


def test_the_interval_with_no_errors_and_with_very_many():
    low, high = ber_interval(Errors(0, 0, 0), 1000, 400)
    assert (low, high) == pytest.approx((0, 3.689 / 1000 / 2), rel=1e-3)
    # Past 64 bits, and as wide as the normal approximation: each fourth block has 2¹⁰ errors.
    low, high = ber_interval(Errors(2**58, 2**48, 2**68), 2**50, 2**12)
    assert high - low == pytest.approx(2 * 1.96 * (3 / 16 / 2**50) ** 0.5 / 4, rel=1e-2)


@pytest.mark.parametrize("size", [1, 127, 128, 700])
def test_wrong_bits_are_counted_past_a_byte(size):
    llr = torch.randn(3, 2, size, generator=torch.Generator().manual_seed(0))
    bits = torch.stack([llr[0, 0] > 0, llr[1, 1] < 0, llr[0, 1] < 0]).byte()[:, None]
    assert torch.equal(block_errors(llr, bits), ((llr < 0) != bits).sum(-1))


def test_text_stays_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", [("=1+1", -2.5)], ["name", "value"])
    assert (tmp_path / "a.csv").read_text() == "name,value,format_version\n'=1+1,-2.5,1\n"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_path(path) as scratch:
        scratch.write_text("new") / 0
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("a.txt", "old")]
