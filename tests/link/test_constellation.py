import cmath
import itertools
import math

import pytest
import torch

import torchdfe as td
from torchdfe.link.constellation import CONSTELLATIONS


def points(name):
    return td.Constellation(name).double().points


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_unit_power_and_gray_labels(name):
    values = points(name)
    assert values.abs().square().mean().item() == pytest.approx(1, abs=1e-14)
    distance = (values[:, None] - values).abs() + 9 * torch.eye(len(values))
    neighbours = (distance < 1.001 * distance.min()).nonzero().tolist()
    assert all((a ^ b).bit_count() == 1 for a, b in neighbours)


def test_qam_follows_38_211():
    for label, bits in enumerate(itertools.product((1, -1), repeat=6)):
        real, imag = (bits[i] * (4 - bits[i + 2] * (2 - bits[i + 4])) for i in (0, 1))
        assert points("64qam")[label].item() == pytest.approx(complex(real, imag) / math.sqrt(42))
    assert points("qpsk")[1].item() == pytest.approx((1 - 1j) / math.sqrt(2))


def test_psk_labels_and_first_bit_most_significant():
    for i in range(8):
        bits = [int(bit) for bit in f"{i ^ (i >> 1):03b}"]
        symbol = td.Constellation("8-PSK").double()(bits).item()
        assert symbol == pytest.approx(cmath.exp(2j * math.pi * i / 8), abs=1e-15)


def test_custom_points_keep_their_order_and_get_unit_power():
    torch.testing.assert_close(points([3, 4j]), torch.tensor([3, 4j]).cdouble() / 12.5**0.5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("8pks", "Did you mean '8psk'"),
        ([1, 2, 3], "2, 4, 8"),
        ([1, 1], "repeated"),
        ([1, math.nan], "points contains NaN"),
        (range(8192), "limit of 4,096"),
    ],
)
def test_bad_points(given, message):
    with pytest.raises(td.InputError, match=message):
        td.Constellation(given)


@pytest.mark.parametrize(("bits", "message"), [([0, 1], "whole symbols"), ([0, 2, 1], "0 and 1")])
def test_bad_bits(bits, message):
    with pytest.raises(td.InputError, match=message):
        td.Constellation("8psk")(bits)
