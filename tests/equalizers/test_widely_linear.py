"""Real points against plain real-valued MMSE estimation."""

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import TAPS, make_link, normal, receive, seeded

KINDS = [td.IVDFE, td.IVLE, td.ClassicDFE, td.LouDFE, td.TaoDFE, td.TVEqualizer]


def test_the_tv_le_is_the_block_estimator_of_the_real_and_imaginary_parts(backend):
    size, link = 6, make_link("4pam", None, block_size=6).double()
    sent, prior = link(1, 8.0, seeded()), normal(seeded(), 12)
    soft = td.SoftMapper("4pam")(prior)
    matrix = np.array([np.convolve(unit, sent.taps) for unit in np.eye(size)]).T
    matrix, y = np.r_[matrix.real, matrix.imag], np.r_[sent.samples[0].real, sent.samples[0].imag]
    expected = []
    for k, others in enumerate(1 - np.eye(size)):
        noise = sent.noise_var.item() / 2 * np.eye(len(y))
        f = np.linalg.solve(
            noise + matrix * (others * soft.variance.numpy()) @ matrix.T, matrix[:, k]
        )
        residual = y - matrix @ (others * soft.mean.real.numpy())
        expected.append((f @ residual / (f @ matrix[:, k]), 2 / (f @ matrix[:, k])))
    symbols, variances = torch.tensor(expected).T
    equalizer = td.TVEqualizer("4pam", feedback="prior", window_before=8, window_after=8)
    found = equalizer(sent.samples[0], sent.taps, sent.noise_var[0], prior)
    torch.testing.assert_close(found.llr, td.Demapper("4pam")(symbols, variances, prior))


@pytest.mark.parametrize("kind", KINDS)
def test_bpsk_on_a_real_channel_is_one_axis_of_qpsk(kind):
    """QPSK's two axes do not meet on a real channel, and its noise is circular."""
    link = make_link("bpsk", None, [0.3, 0.8, -0.5], 20).double()
    sent, prior = link(3, 3.0, seeded()), normal(seeded(), 3, 20)
    both = sent.samples.real * (1 + 1j) / 2**0.5
    doubled = kind("qpsk")(both, sent.taps, sent.noise_var / 2, prior.repeat_interleave(2, 1))
    found = kind("bpsk")(sent.samples, sent.taps, sent.noise_var, prior)
    # The two prediction tables are integrated apart.
    tolerance = 0.1 if kind is td.IVDFE else 1e-9
    torch.testing.assert_close(found.llr, doubled.llr[:, ::2], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_turned_points_are_real_too(kind):
    turn, link = 0.6 + 0.8j, make_link("4pam", None).double()
    sent, turned = link(3, 9.0, seeded()), td.Constellation(turn * link.frame.constellation.points)
    assert turned.is_real
    assert not td.Constellation("qpsk").is_real
    found = kind(turned)(turn * sent.samples, sent.taps, sent.noise_var)
    expected = receive(kind("4pam"), sent)
    torch.testing.assert_close((found.llr, found.symbols), (expected.llr, turn * expected.symbols))


@pytest.mark.parametrize("kind", [td.IVLE, td.IVDFE])
def test_the_promised_variance_is_the_measured_one_on_a_complex_channel(kind):
    link = make_link("4pam", None, TAPS, 256)
    sent = link(200, 6.0, seeded())
    found, circular = (receive(kind("4pam", widely_linear=x), sent) for x in (True, False))
    errors = [(x.symbols - sent.symbols).real.square().mean().item() for x in (found, circular)]
    assert errors[0] == pytest.approx(found.equalized_var.mean().item() / 2, rel=0.05)
    assert errors[0] < errors[1]
