import math

import pytest
import torch
from scipy.integrate import quad

import torchdfe as td
from tests.helpers import TAPS, make_link, seeded
from torchdfe.analysis.information import gaussian_llr, mutual_information
from torchdfe.report.crossing import snr_at_ber


def bpsk_capacity(esn0_db):
    mean = 4 * 10 ** (esn0_db / 10)

    def loss(llr):
        density = math.exp(-((llr - mean) ** 2) / (4 * mean)) / math.sqrt(4 * math.pi * mean)
        return density * math.log2(1 + math.exp(-llr))

    return 1 - quad(loss, -50, 80)[0]


@pytest.mark.parametrize("information", [0, 0.3, 0.9, 1])
@pytest.mark.parametrize("scale", [1, 3])
def test_gaussian_priors_carry_what_they_should_whatever_their_scale(information, scale):
    bits = torch.randint(2, (200_000,), generator=seeded())
    llr = scale * gaussian_llr(bits, information, seeded(1))
    assert mutual_information(llr, bits) == pytest.approx(information, abs=0.006)


def test_rates_without_interference_are_the_capacity():
    link = make_link("bpsk", None, [0, 1j], 500)
    rates = td.achievable_rates(td.IVDFE(link.frame.constellation), link, -1.0, generator=seeded())
    found = *rates, td.information_rate(link, -1.0, blocks=128, generator=seeded())
    assert found == pytest.approx([bpsk_capacity(-1.0)] * 3, abs=0.01)


def test_the_area_under_the_map_curve_is_the_information_rate():
    link = make_link("qpsk", None, TAPS, 256)
    best, linear = (
        td.achievable_rates(kind(link.frame.constellation), link, 4.0, generator=seeded())
        for kind in (td.MAPEqualizer, td.IVLE)
    )
    assert best.turbo == pytest.approx(
        td.information_rate(link, 4.0, blocks=128, generator=seeded()), abs=0.03
    )
    assert linear.without_iterations < linear.turbo < best.turbo


def test_the_decoder_has_the_area_of_its_redundancy_and_the_trajectory_follows_it():
    link = make_link("qpsk", "7,5", "proakis-c", 1024)
    curve = td.decoder_exit_curve(link.frame, blocks=32, generator=seeded())
    assert curve.area == pytest.approx(0.5, abs=0.015)
    receiver = td.TurboReceiver(link.frame, td.IVDFE(link.frame.constellation))
    path = td.exit_trajectory(receiver, link, 8.0, blocks=32, generator=seeded())
    assert path.prior == sorted(path.prior)
    assert path.prior[1] == pytest.approx(curve.extrinsic[round(20 * path.extrinsic[0])], abs=0.08)


def test_the_matched_filter_bound_has_the_diversity_of_the_taps():
    link, root = make_link("bpsk", None, "rayleigh:2", 16), (2.5 / 3.5) ** 0.5
    found = td.matched_filter_bound(link, 10 * math.log10(5), blocks=40_000, generator=seeded())
    assert found == pytest.approx(((1 - root) / 2) ** 2 * (2 + root), rel=0.05)


def test_a_crossing_needs_points_on_both_sides():
    assert math.isnan(snr_at_ber([1, 2], [0.1, 0.01], 1e-3))
    assert math.isnan(snr_at_ber([1, 2], [0.1, 0], 1e-3))
    assert snr_at_ber([1, 2, 3], [1e-2, 1e-4, 0], 1e-3) == pytest.approx(1.5)


@pytest.mark.parametrize("esn0_db", [150, math.inf])
def test_without_noise_a_symbol_carries_all_its_bits(esn0_db):
    rate = td.information_rate(make_link(), esn0_db, blocks=1, generator=seeded())
    assert rate == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("measure", [td.information_rate, td.matched_filter_bound])
def test_a_channels_name_is_no_link(measure):
    with pytest.raises(td.InputError, match="must be a Link"):
        measure("awgn", 3)
