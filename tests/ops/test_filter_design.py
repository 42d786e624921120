"""The kernels' filter design, which uses Σ's structure, where rounding could tell."""

import pytest
import torch

import torchdfe as td
from tests.helpers import complex_normal, seeded
from tests.ops import parity
from torchdfe import ops

VARIANCES = [(0.0, 1.0), (1.0, 0.0), (0.2, 1.0), (1.0, 1.0), (1e-5, 1e-3), (2.0, 1e-6)]


def awkward_channels(length):
    """Random taps, a null of high order, one strong tap first or last, and leading zeros."""
    taps = complex_normal(seeded(), 5, length, dtype=torch.float64)
    taps[1] = 0
    taps[1, :5] = torch.tensor([1.0, 4, 6, 4, 1]) * (0.7j * torch.arange(5)).exp()
    taps[2, 1:] *= 1e-6
    taps[3, :-1] *= 1e-3
    taps[4, : length // 2] = 0
    return taps / taps.norm(dim=1, keepdim=True)


def hard_inputs(length, esn0_db, real):
    taps = awkward_channels(length).repeat_interleave(len(VARIANCES), 0)
    taps = torch.view_as_real(taps).flatten(1) if real else taps
    vc, va = torch.tensor(VARIANCES, dtype=torch.float64).repeat(5, 1).T
    return [
        taps,
        torch.full_like(vc, 10 ** (-esn0_db / 10)),
        vc,
        va,
        length + 1,
        2 * length,
        1 + real,
    ]


def worst_error(found, expected):
    """The largest error of a block, relative to its values."""
    found, expected = (x.reshape(len(x), -1) for x in (found, expected))
    return ((found - expected).norm(dim=1) / expected.norm(dim=1)).max()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("length", [5, 48])  # the longer one's factor is not kept whole
@pytest.mark.parametrize(("esn0_db", "tolerance"), [(20, 1e-11), (60, 1e-7)])
def test_filters_and_gradients_are_those_of_a_dense_solve(length, esn0_db, tolerance, real):
    """Σ's condition number is about the SNR, so either side loses that many digits."""
    values = hard_inputs(length, esn0_db, real)
    found, expected = (
        parity.values_and_gradients(ops.filters, values, name) for name in ("numba", "torch")
    )
    for ours, theirs in zip(found[:4], expected, strict=False):
        assert worst_error(ours, theirs) < tolerance
    variances = (torch.stack(x[4:], dim=1) for x in (found, expected))
    assert worst_error(*variances) < 1000 * tolerance  # σ²'s gradient loses them twice


@pytest.mark.parametrize("real", [False, True])
def test_at_the_least_noise_the_filters_still_make_the_promised_error(real):
    _, noise_var, vc, va, *window = values = hard_inputs(48, 100, real)
    forward, cancel, ve = ops.filters(*values)
    powers, own = cancel.abs().square(), cancel.shape[1] - 1 - window[1]
    made = noise_var * forward.abs().square().sum(1)
    made += vc * powers[:, :own].sum(1) + va * powers[:, own + 1 :].sum(1)
    with td.use_backend("torch"):
        least = ops.filters(*values)[2]
    torch.testing.assert_close([made, ve], [least, least], rtol=1e-3, atol=0)
