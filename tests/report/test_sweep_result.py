import math

import pytest
from scipy.stats import binomtest

import torchdfe as td
from torchdfe.report.result import Result
from torchdfe.report.stored import read_runs
from torchdfe.report.summary import setbacks


def row(snr, ber, iteration=0, label="a", spread=2.0):
    interval = (ber / spread, ber * spread) if ber else (0.0, 1e-6)
    counts = 1000, 10**9, round(ber * 1e9), math.ceil(1000 * ber)
    rates = ber, *interval, counts[-1] / 1000
    return Result(label, snr, snr - 3, iteration, *counts, *rates, 1.0, True, label)


def test_the_snr_at_a_target_on_a_straight_line():
    result = td.SweepResult([row(snr, 10 ** (-snr / 2)) for snr in (2.0, 5.0, 8.0)])
    width = 2 * math.log10(2)
    assert result.snr_at(1e-3)["a"] == pytest.approx((6, 6 - width, 6 + width))
    assert result.snr_at(1e-3, axis="Eb_N0")["a"].snr_db == pytest.approx(3)
    assert result.snr_at(1e-9)["a"] == (None, 8, None)
    assert result.snr_at(0.5)["a"] == (None, None, 2)


def test_a_point_without_errors_is_only_a_bound():
    result = td.SweepResult([row(2.0, 0.05), row(7.0, 0.0)])
    assert result.snr_at(1e-3)["a"] == (None, 2, pytest.approx(4))
    (panel,) = result.plot().axes
    drawn = {tuple(xy) for line in panel.lines for xy in line.get_xydata() if math.isfinite(xy[1])}
    assert drawn == {(2, 0.05), (7, 1e-6)}
    assert panel.get_ylim()[0] < 1e-6


@pytest.mark.parametrize("ber", [0.0, 0.003, 1.0])
def test_the_blers_interval_is_the_exact_binomial_one(ber):
    point = row(0.0, ber)
    expected = binomtest(point.block_errors, point.blocks).proportion_ci()
    assert point.interval("bler") == pytest.approx(tuple(expected))


def test_only_a_clear_setback_is_reported():
    bers = {"clear": [0.05, 0.01, 0.09], "chance": [0.05, 0.01, 0.03], "fine": [0.05, 0.01, 0.0]}
    rows = [row(1.0, x, i, name) for name, own in bers.items() for i, x in enumerate(own)]
    (line,) = setbacks(rows)
    assert line.startswith("clear ends worse")
    assert line.endswith("--iterations 1")


@pytest.mark.parametrize("label", ["=1+1", "_$^$", 'a,"b"\x1b[31m'])
def test_any_name_survives_the_file_the_table_and_the_legend(label, tmp_path):
    result = td.SweepResult([row(1.0, 0.1, label=label)])
    result.save(tmp_path / "a.csv")
    assert read_runs([tmp_path / "a.csv"])[0].rows == result.rows
    assert "\x1b" not in repr(result)
    assert len(result.plot(tmp_path / "a.svg").legends[0].texts) == 1
