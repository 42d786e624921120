import cmath
import itertools
import math

import pytest
import torch

import torchdfe as td
from torchdfe.link.constellation import CONSTELLATIONS


def points(name):
    return td.Constellation(name).double().points


def test_cross_qam_has_the_least_gray_penalty():
    """Smith (1975) gives 7/6 wrong bits for a step to a neighbour."""
    values = points("32qam") * math.sqrt(20)
    grid = {complex(x, y) for x in range(-5, 6, 2) for y in range(-5, 6, 2) if abs(x * y) < 25}
    assert {complex(round(z.real, 9), round(z.imag, 9)) for z in values.tolist()} == grid
    flips = [
        [(a ^ b).bit_count() for b in range(32) if 1 < abs(values[a] - values[b]) < 2.1]
        for a in range(32)
    ]
    assert sum(sum(own) / len(own) for own in flips) / 32 == pytest.approx(7 / 6)


@pytest.mark.parametrize(
    ("name", "rings", "known"),
    [
        ("16apsk", {1: 4, 2.85: 12}, {0b0100: (2.85, 15), 0b1011: (2.85, -105), 0b1110: (1, 135)}),
        ("32apsk", {1: 4, 2.84: 12, 5.27: 16}, {0: (2.84, 45), 17: (1, 45), 30: (5.27, 180)}),
    ],
)
def test_apsk_follows_dvb_s2(name, rings, known):
    values = points(name) / points(name).abs().min()
    for radius, count in rings.items():
        ring = values[(values.abs() - radius).abs() < 1e-9]
        steps = ring.angle().remainder(2 * math.pi - 1e-12).sort().values.diff()
        assert steps.tolist() == pytest.approx([2 * math.pi / count] * (count - 1))
    for label, (radius, degrees) in known.items():
        assert values[label].item() == pytest.approx(cmath.rect(radius, math.radians(degrees)))


@pytest.mark.parametrize(
    "name", [x for x in CONSTELLATIONS if x not in ("32qam", "16apsk", "32apsk")]
)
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
