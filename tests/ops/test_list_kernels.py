"""What the table of cases leaves out: real values, long lists, and both routes of the search."""

import itertools

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import make_link, normal, seeded
from tests.ops import cases, parity
from torchdfe import ops
from torchdfe.ops.cpu.selection import network


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8, 11, 12])
def test_the_network_sorts(size):
    """By the 0-1 principle, it is enough that it sorts all words of bits."""
    words = np.array(list(itertools.product((0, 1), repeat=size)))
    for low, high in network(size):
        words[:, [low, high]] = np.sort(words[:, [low, high]])
    assert (np.diff(words) >= 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize(
    "case",
    [
        (cases.whiten, 17, 7, 3, 2, "hnv", normal),
        (cases.list_search, 17, 8, 2, 4, 6, False, normal),
        (cases.list_search, 2, 7, 3, 4, 43),
        (cases.list_search, 2, 9, 1, 8, 17),
    ],
    ids=["real-whiten", "real-search", "43-survivors", "17-survivors"],
)
def test_real_values_and_long_lists_match_the_definition(case, dtype):
    parity.assert_matches_definition(*cases.arguments(case, dtype), "numba")


@pytest.mark.parametrize("size", [1e4, torch.inf])
def test_certain_bits_match_the_definition(size):
    operation, values = cases.arguments((cases.list_search, 5, 6, 3, 3, 4))
    values[5][:, 1, 0], values[5][:, 3, 1] = size, -size
    parity.assert_matches_definition(operation, values, "numba")


@pytest.mark.parametrize("prior", [0.0, 30.0, -30.0, 100.0])
@pytest.mark.parametrize("esn0", [0.0, 16.0, 22.0, 40.0])
def test_single_precision_loses_no_digit_to_its_range(esn0, prior):
    """From where probabilities are enough to where they are not; with wrong priors too."""
    link = make_link("8psk", None, block_size=24)
    sent, points = link(48, esn0, seeded()), link.frame.constellation.points
    llr = normal(seeded(), 48, 24, 3).float() + prior * (1.0 - 2.0 * sent.bits.view(48, 24, 3))
    gaussians = torch.zeros_like(sent.symbols), torch.ones(48, 1)
    received = sent.samples[:, None], sent.taps.expand(48, 1, 1, 3), sent.noise_var[:, None, None]
    values = (
        *ops.whiten(*received, *gaussians),
        *gaussians,
        llr.clamp(-abs(prior) - 1, abs(prior) + 1),
        torch.zeros(48),
        points,
    )
    found = ops.list_search(*values, 6, 40.0)[0]
    with td.use_backend("torch"):
        wide = [x.to(torch.promote_types(x.dtype, torch.float64)) for x in values]
        expected = ops.list_search(*wide, 6, 40.0)[0]
    # Rounding may break a near tie the other way, in a block or two.
    assert ((found - expected).abs().amax((1, 2)) > 0.01).sum() <= 2


def test_a_nan_leads_no_index_out_of_bounds():
    operation, values = cases.arguments((cases.list_search, 3, 40, 3, 4, 12), torch.float32)
    expected = operation(*values)[0]
    values[0][1, 3], values[2][1, 9] = torch.nan, -torch.inf
    found = operation(*values)[0]
    assert found[1].isnan().any()
    torch.testing.assert_close(found[0::2], expected[0::2], rtol=1e-4, atol=1e-4)
