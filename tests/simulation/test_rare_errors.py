import itertools
from pathlib import Path

import pytest
import torch
from scipy.stats import binomtest

import torchdfe as td
from tests.cli.sweeps import SMALL, counts
from tests.helpers import make_link, receive
from torchdfe.build.channels import build_link
from torchdfe.build.receivers import build_receivers
from torchdfe.report.result import Errors
from torchdfe.runs.plan import BlockFormat, Lowest, Plan, StopRule
from torchdfe.runs.tally import Tally
from torchdfe.settings.base import read_yaml
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation import time_left
from torchdfe.simulation.link_trial import draw_batch


def test_ml_errors_are_all_of_an_ml_receivers_and_bound_those_of_others():
    link = make_link("qpsk", "7,5", block_size=8)
    words = torch.tensor(list(itertools.product([0, 1], repeat=6)), dtype=torch.uint8)

    class Exhaustive(torch.nn.Module):
        def forward(self, samples, taps, _):
            clean = sum(
                torch.nn.functional.pad(tap * link.frame(words), (i, len(taps) - 1 - i))
                for i, tap in enumerate(taps)
            )
            return 1.0 - 2.0 * words[(samples[:, None] - clean).abs().square().sum(-1).argmin(1)]

    linear = td.TurboReceiver(link.frame, td.IVLE("qpsk"), iterations=0)
    options = {"max_blocks": 500, "batch_size": 128, "target_errors": 0}
    best, other = td.sweep({"ml": Exhaustive(), "le": linear}, link, 1.0, **options).rows
    assert 0 < other.ml_errors < best.ml_errors == best.block_errors < other.block_errors
    exact = binomtest(best.block_errors, 500).proportion_ci()
    assert (best.bler_low, best.bler_high) == pytest.approx(tuple(exact))
    clipped = td.Link(link.frame, link.channel, converter=td.Converter(4))
    assert td.sweep(linear, clipped, 1.0, max_blocks=8).rows[0].ml_errors is None


@pytest.mark.parametrize("channel", ["proakis-b", "rayleigh:2 --doppler 1e-3 --antennas 2"])
def test_kept_failures_are_the_first_frames_that_failed(cli, channel):
    flags = f"{SMALL} --channel {channel} --receiver iv-le,tao --esn0 7,60 --out a"
    cli(f"{flags} --max-blocks 32 --keep-failures 3")
    assert "failed frames" in cli(f"{flags} --max-blocks 96 --keep-failures 100").out
    settings = EvalSettings.parse(read_yaml(Path("a/config.yaml")))
    link = build_link(settings)
    receiver = build_receivers(["iv-le"], link.frame, settings)["iv-le"]
    batches = [draw_batch(link, 32, 7.0, 0, index) for index in range(3)]
    failed = [x.samples[(receive(receiver, x).bits != x.bits).any(1)] for x in batches]
    kept = td.read_failures("a", "iv-le", 7)
    assert torch.equal(kept.samples, torch.cat([failed[0][:3], *failed[1:]]))
    assert (receive(receiver, kept).bits != kept.bits).any(1).all()
    assert torch.equal(kept.symbols, link.frame(kept.bits))
    assert len(td.read_failures("a/failures.safetensors").bits) > len(kept.bits)
    with pytest.raises(td.InputError, match="those of iv-le at 7 dB, tao at 7 dB"):
        td.read_failures("a", esn0_db=60)


def test_missing_and_damaged_failures_are_named(cli):
    flags = f"{SMALL} --channel awgn --esn0 40 --max-blocks 8 --keep-failures 2 --out a"
    assert "No frame was kept" in cli(flags).out
    with pytest.raises(td.InputError, match="there is no"):
        td.read_failures("a")
    before = counts("a")
    Path("a/failures.safetensors").write_text("damaged")
    assert "cannot read failed frames" in cli(flags, 2).err
    assert counts("a") == before


def _plan(stop):
    """The BLER is 0.1 at 0 dB, and falls tenfold with each dB."""
    plan = Plan(BlockFormat(100, 100, False, False, False), range(6), stop, 100)
    for snr, blocks, failed in [(0, 1000, 100), (1, 4000, 40)]:
        plan.store("a", snr, Tally(blocks, blocks, 1.0, (Errors(failed, failed, failed),)))
    return plan


def test_the_blocks_left_follow_the_curve_to_its_end():
    def left(*stop):
        return time_left.blocks_left(_plan(StopRule(*stop)), "a", range(6))

    assert left(500_000, 100) == pytest.approx(6000 + 100_000 + 3 * 500_000, abs=200)
    assert left(500_000, 100, Lowest(bler=2e-3)) == pytest.approx(106_000, abs=200)
    assert left(500_000, 100, Lowest(ber=2e-5)) == pytest.approx(106_000, abs=200)
    assert left(5000) == 6 * 5000 - 5000


def test_the_time_left_goes_by_the_pace_after_the_first_round(monkeypatch):
    plan, clock = _plan(StopRule(5000)), iter([500.0, 510.0])
    monkeypatch.setattr(time_left.time, "monotonic", lambda: next(clock, 510.0))
    estimate = time_left.TimeLeft(plan, {"a": range(6)})
    assert not estimate.words()
    plan.store("a", 1, plan.tally("a", 1).plus(plan.tally("a", 0)))
    assert estimate.words() == "; about 4 min left"  # 24,000 blocks at 100 a second
