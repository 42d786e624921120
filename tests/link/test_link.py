import math

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import TAPS, make_link, seeded


def test_samples_are_the_convolution_plus_noise_of_the_stated_variance():
    sent = make_link(block_size=200).double()(200, 7.0, seeded())
    taps = np.array(TAPS) / np.linalg.norm(TAPS)
    noise = sent.samples.numpy() - [np.convolve(x, taps) for x in sent.symbols.numpy()]
    assert sent.noise_var[0].item() == pytest.approx(10**-0.7)
    assert noise.real.var() == pytest.approx(10**-0.7 / 2, rel=0.03)
    assert noise.imag.var() == pytest.approx(10**-0.7 / 2, rel=0.03)
    assert abs((noise**2).mean()) < 0.005
    assert abs(sent.bits.float().mean(0) - 0.5).max() < 0.15


def test_fading_has_unit_mean_energy_and_a_bank_is_drawn_from():
    energy = td.Channel("Rayleigh:4")(20_000, seeded()).abs().square().sum(1)
    assert (energy.mean().item(), energy.var().item()) == pytest.approx((1, 0.25), rel=0.05)
    drawn = td.Channel([[2, 0], [0, 3j]])(100, seeded())
    assert {tuple(row) for row in drawn.tolist()} == {(1, 0), (0, 1j)}


def test_a_generator_is_the_only_randomness():
    state, link = torch.get_rng_state(), make_link(channel="rayleigh:3")
    td.IVDFE(
        link.frame.constellation, calibration=td.Calibration(link.frame.constellation, fit=False)
    )
    torch.testing.assert_close(link(4, 5.0, seeded()), link(4, 5.0, seeded()), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("taps", "message"),
    [
        ([0, 0], "all zero"),
        ([[1, 0], [0, 0]], "all zero"),
        ([1, math.inf], "taps contains"),
        ("rayleigh:9999", "past the limit"),
        ("rayleigh", "rayleigh:L"),
        ("proakis-d", "unknown channel"),
    ],
)
def test_bad_channels(taps, message):
    with pytest.raises(td.InputError, match=message):
        td.Channel(taps)


def test_taps_in_either_byte_order():
    assert torch.equal(td.Channel(np.array([3, 4], ">f8")).taps, td.Channel([3, 4]).taps)


def test_a_list_of_parameters_is_refused_with_the_cure():
    with pytest.raises(td.InputError, match=r"torch\.stack"):
        td.Channel([torch.nn.Parameter(torch.tensor(1.0))])
