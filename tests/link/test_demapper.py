import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchdfe as td
from tests.helpers import complex_normal, normal, seeded


def enumerate_llrs(symbol, variance, prior, points, combine):
    labels = np.array(list(itertools.product((0, 1), repeat=len(prior))))
    metric = -(abs(symbol - points) ** 2) / variance - labels @ prior
    return [
        combine(metric[bit == 0]) - combine(metric[bit == 1]) - own
        for bit, own in zip(labels.T, prior, strict=True)
    ]


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize("name", ["bpsk", "8psk", "16qam", "256qam"])
def test_matches_enumeration(name, max_log, backend):
    constellation, g = td.Constellation(name).double(), seeded()
    symbols, variance = complex_normal(g, 2, 3), normal(g, 2, 3).exp() / 5
    prior = 3 * normal(g, 6, constellation.bits_per_symbol)
    llr = td.Demapper(constellation, max_log=max_log)(symbols, variance, prior.view(2, -1))
    cases = zip(symbols.flatten().tolist(), variance.flatten().tolist(), prior.numpy(), strict=True)
    points, combine = constellation.points.numpy(), np.max if max_log else logsumexp
    expected = [enumerate_llrs(*case, points, combine) for case in cases]
    np.testing.assert_allclose(llr.view(6, -1), expected, atol=1e-10)


@pytest.mark.parametrize("snr_db", [-20, 5, 15, 25, 40, 80])
@pytest.mark.parametrize("strength", [0, 8, 1e4])
@pytest.mark.parametrize("name", ["8psk", "16qam", "64qam"])
def test_single_precision_keeps_its_digits(name, snr_db, strength):
    constellation, g, variance = td.Constellation(name), seeded(), 10 ** (-snr_db / 10)
    bits = torch.randint(2, (600 * constellation.bits_per_symbol,), generator=g)
    symbols = constellation(bits) + variance**0.5 * complex_normal(g, 600, dtype=torch.float32)
    prior, demapper = (
        strength * normal(g, len(bits), dtype=torch.float32),
        td.Demapper(constellation),
    )
    exact = demapper(symbols.cdouble(), variance, prior.double())
    scale = 1 + 1 / variance + (strength if snr_db > 25 else 0)
    torch.testing.assert_close(
        demapper(symbols, variance, prior).double(), exact, rtol=1e-5, atol=1e-5 * scale
    )


def test_an_infinite_prior_leaves_its_own_bit_extrinsic(backend):
    llr = td.Demapper(td.Constellation("bpsk"))(torch.tensor([0.25 + 1j]), 0.5, [-math.inf])
    assert llr.item() == pytest.approx(2.0)


def test_soft_mapper_matches_closed_forms(backend):
    llr = 4 * normal(seeded(), 2, 5, 2)
    mean, variance = td.SoftMapper(td.Constellation("qpsk"))(llr.flatten(1))
    expected = torch.view_as_complex((llr / 2).tanh()) / math.sqrt(2)
    torch.testing.assert_close((mean, variance), (expected, 1 - expected.abs().square()))


def test_a_variance_for_each_block_is_not_taken_for_one_for_each_symbol():
    llr = td.Demapper(td.Constellation("bpsk"))(torch.ones(2, 2), torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(llr, torch.tensor([[4.0, 4.0], [2.0, 2.0]]))
