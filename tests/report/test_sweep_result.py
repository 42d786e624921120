import itertools
import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binomtest

import torchdfe as td
from tests.simulation.closed_forms import CURVES
from torchdfe.report.result import Result
from torchdfe.report.stored import read_runs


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


@pytest.mark.parametrize("step", [0.25, 0.5, 1.0, 2.0])
@pytest.mark.parametrize("curve", ["waterfall", "cliff", "uncoded", "fading", "flare"])
def test_the_interval_of_an_snr_includes_the_error_of_interpolating(curve, step):
    """With so many blocks, there is no other."""
    missed = []
    for shift, target in itertools.product(np.arange(0, step, step / 8), [0.5, 0.1, 1e-3]):
        rates = {x: float(CURVES[curve](x - shift)) for x in np.arange(-8, 40, step).tolist()}
        wrong = {x: round(1e9 * rate) for x, rate in rates.items()}
        rows = [
            row(x, 0)._replace(blocks=10**9, block_errors=n, bler=n / 1e9) for x, n in wrong.items()
        ]
        _, low, high = td.SweepResult(rows).snr_at(target, metric="bler")["a"]
        truth = shift + brentq(lambda x, target=target: CURVES[curve](x) - target, -8, 40)
        missed.append(max(low - truth, truth - high, 0))
        assert high - low < (1.01 * step if curve in ("cliff", "flare") else 0.3 * step**2 + 0.01)
    assert not any(missed)


def test_two_points_alone_do_not_tell_where_between_them_a_curve_falls():
    result = td.SweepResult([row(2.0, 1e-2), row(4.0, 1e-4)])
    assert result.snr_at(1e-3)["a"] == (3, 2, 4)


def test_the_ml_bound_is_the_best_that_any_curve_gives():
    counted = {"a": [0, 20, None], "b": [5, 10, 2]}
    rows = [
        row(float(snr), 0.1, label=name)._replace(ml_errors=count)
        for name, own in counted.items()
        for snr, count in enumerate(own)
    ]
    (panel,) = td.SweepResult(rows, no_isi=list).plot(metric="bler", bound=True).axes
    (line,) = (x for x in panel.lines if x.get_label() == "ML bound")
    assert line.get_xydata().tolist() == [[0, 0.005], [1, 0.02], [2, 0.002]]


def test_a_point_without_errors_is_only_a_bound():
    result = td.SweepResult([row(2.0, 0.05), row(7.0, 0.0)])
    assert result.snr_at(1e-3)["a"] == (None, 2, 7)
    (panel,) = result.plot().axes
    curve, *_, strip = panel.lines
    assert [tuple(xy) for xy in curve.get_xydata() if math.isfinite(xy[1])] == [(2, 0.05)]
    assert list(strip.get_xdata()) == [7]


def test_points_without_errors_lie_apart_and_below_every_rate():
    rows = [
        row(snr, 1e-3 * (name == "worse" or snr < 2), label=name)
        for name in ("a", "worse", "b")
        for snr in (1.0, 2.0)
    ]
    figure = td.SweepResult(rows).plot(size=(3.5, 3))
    figure.canvas.draw()
    (panel,) = figure.axes
    a, b = (x.get_transform().transform(x.get_xydata())[0, 1] for x in panel.lines[-2:])
    assert a - b > 3.5 * figure.dpi / 72  # more than a marker
    assert a < panel.transData.transform((2, 1e-3 / 2))[1]


def test_a_figure_for_a_paper(tmp_path):
    labels = "iv-dfe-ep:calibration=runs/mine", "list-dfe:survivors=16", "my own"
    result = td.SweepResult([row(1.0, 0.1, 4, label) for label in labels])

    def legend(**options):
        return [text.get_text() for text in result.plot(iteration=4, **options).legends[0].texts]

    assert legend() == ["IV DFE EP, calibrated (mine)", "List DFE, 16 survivors", "my own"]
    assert legend(curves=["my own", 2], labels="B,A") == ["B", "A"]
    assert legend(curves=[3, 2], labels={"my own": "C"}) == ["C", "List DFE, 16 survivors"]
    figure = result.plot(size=(3.5, 2.5), xlim=(0, 4), ylim=(1e-5, 0.5))
    assert tuple(figure.get_size_inches()) == (3.5, 2.5)
    assert figure.axes[0].axis() == (0, 4, 1e-5, 0.5)
    figure.savefig(tmp_path / "a.pdf")
    assert b"/Type3" not in (pdf := (tmp_path / "a.pdf").read_bytes())
    assert b"/FontFile2" in pdf
    for options, message in [
        ({"labels": ["a"]}, "give 3 labels"),
        ({"curves": [4]}, "no curve '4'"),
        ({"ylim": (0, 1)}, "ylim must be"),
        ({"xlim": (3, 1)}, "two rising numbers"),
        ({"bound": True}, "needs one link"),
    ]:
        with pytest.raises(td.InputError, match=message):
            result.plot(**options)


def test_the_bound_is_the_closed_form_of_bpsk():
    link = td.Link(td.Frame("bpsk"), td.Channel([1, 0.9j, -0.5]))
    receiver = td.TurboReceiver(link.frame, td.IVLE("bpsk"))
    result = td.sweep(receiver, link, [5, 6], max_blocks=256, progress=False)
    (bound,) = (x for x in result.plot(bound=True).axes[0].lines if x.get_label() == "no ISI")
    snr, ber = bound.get_xydata()[0]
    assert ber == pytest.approx(math.erfc(10 ** (snr / 20)) / 2, rel=0.1)
    assert ber >= result.rows[0].ber


@pytest.mark.parametrize("ber", [0.0, 0.003, 1.0])
def test_the_blers_interval_is_the_exact_binomial_one(ber):
    point = row(0.0, ber)
    expected = binomtest(point.block_errors, point.blocks).proportion_ci()
    assert point.interval("bler") == pytest.approx(tuple(expected))


@pytest.mark.parametrize("label", ["=1+1", "_$^$", 'a,"b"\x1b[31m'])
def test_any_name_survives_the_file_the_table_and_the_legend(label, tmp_path):
    result = td.SweepResult([row(1.0, 0.1, label=label)])
    result.save(tmp_path / "a.csv")
    assert read_runs([tmp_path / "a.csv"])[0].rows == result.rows
    assert "\x1b" not in repr(result)
    assert len(result.plot(tmp_path / "a.svg").legends[0].texts) == 1
