"""The equalizers against plain NumPy, enumeration and outside implementations."""

import itertools
import json

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchdfe as td
from tests.helpers import TAPS, make_link, normal, seeded
from torchdfe import ops

NOISE = 0.05


def textbook(samples, taps, prior, points, kind, feedback_var=None):
    """The paper's equations for one block: 1/ξ - va, dense matrices and the Gaussian division."""
    (size, bits), length = prior.shape, len(taps)
    before, after = length + 1, 2 * length
    own, window = before + length - 1, before + after + 1
    matrix = np.array([np.pad(taps[::-1], (i, window - 1 - i)) for i in range(window)])
    labels = np.array(list(itertools.product((0, 1), repeat=bits)))

    def moments(metric):
        p = np.exp(metric - logsumexp(metric))
        return p @ points, p @ abs(points) ** 2 - abs(p @ points) ** 2

    priors = [moments(-labels @ llr) for llr in prior]
    means, variances = (np.pad(x, (own, after)) for x in zip(*priors, strict=True))
    samples, va, estimates = np.pad(samples, (before, after)), variances.sum() / size, []
    for k in range(size):
        static = np.r_[[feedback_var] * own, [va] * (after + 1)]
        v = variances[k : k + own + after + 1] if feedback_var is None else static
        solved = np.linalg.solve(
            NOISE * np.eye(window) + matrix * v @ matrix.conj().T, matrix[:, own]
        )
        xi = np.vdot(matrix[:, own], solved).real
        residual = samples[k : k + window] - matrix @ means[k : k + own + after + 1]
        xe, ve = means[k + own] + np.vdot(solved, residual) / xi, 1 / xi - v[own]
        estimates.append(xe)
        mu, gamma = moments(-(abs(xe - points) ** 2) / ve - labels @ prior[k])
        if kind == "ep" and feedback_var is not None:
            gamma = feedback_var * ve / (feedback_var + ve)
        if kind == "ep" and gamma < ve:
            mu, gamma = (mu * ve - xe * gamma) / (ve - gamma), ve * gamma / (ve - gamma)
        if kind == "hard":
            mu = points[np.argmax(-(abs(xe - points) ** 2) / ve - labels @ prior[k])]
        if kind != "prior":
            means[k + own], variances[k + own] = mu, gamma
    return estimates


@pytest.fixture
def block():
    link = make_link("8psk", None, block_size=14).double()
    sent = link(1, -10 * np.log10(NOISE), seeded())
    return link.frame.constellation, sent.samples[0], sent.taps, normal(seeded(), 14, 3)


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("ep", td.IVDFE),
        ("app", lambda c: td.IVDFE(c, feedback="app")),
        ("prior", td.IVLE),
        ("app", td.ClassicDFE),
        ("app", td.TaoDFE),
        ("hard", lambda c: td.ClassicDFE(c, hard=True)),
        *[
            (kind, lambda c, kind=kind: td.TVEqualizer(c, feedback=kind))
            for kind in ("prior", "app", "ep")
        ],
    ],
)
def test_matches_the_textbook(kind, make, block, backend):
    constellation, samples, taps, prior = block
    equalizer = make(constellation)
    found = equalizer(samples, taps, NOISE, prior.flatten())
    vc = None if isinstance(equalizer, td.TVEqualizer) else found.feedback_var.item()
    expected = textbook(
        *(x.numpy() for x in (samples, taps, prior, constellation.points)), kind, vc
    )
    np.testing.assert_allclose(found.symbols, expected, atol=1e-9)


def test_lou_is_linear_first_and_then_uses_the_last_posteriors(block):
    constellation, samples, taps, prior = block
    received, lou = (samples, taps, NOISE, prior.flatten()), td.LouDFE(constellation)
    first = lou(*received)
    torch.testing.assert_close(first.llr, td.IVLE(constellation)(*received).llr)
    expected = td.SoftMapper(constellation)(first.llr + prior.flatten()).variance.mean()
    torch.testing.assert_close(lou(*received, iteration=1, previous=first).feedback_var, expected)


def test_tao_measures_the_first_linearly_equalized_symbols(block):
    constellation, samples, taps, _ = block
    linear = td.IVLE(constellation)(samples, taps, NOISE)
    p = (
        -(linear.symbols[:3, None] - constellation.points).abs().square() / linear.equalized_var
    ).softmax(1)
    expected = (1 - (p.cdouble() @ constellation.points).abs().square()).mean()
    torch.testing.assert_close(
        td.TaoDFE(constellation, symbols=3)(samples, taps, NOISE).feedback_var, expected
    )


def test_beta_floors_the_prediction_per_iteration_and_only_with_priors(block):
    constellation, samples, taps, prior = block
    nothing = torch.zeros(prior.numel())
    assert td.IVDFE(constellation)(samples, taps, 1e-3).feedback_var < 1e-3
    assert td.IVDFE(constellation)(samples, taps, 1e-3, nothing).feedback_var == pytest.approx(0.2)
    equalizer = td.IVDFE(constellation, beta=[0.5, 0.3])
    floors = [equalizer(samples, taps, 1e-3, iteration=i).feedback_var.item() for i in range(3)]
    assert floors == pytest.approx([0.5, 0.3, 0.3])


def test_the_ep_prediction_is_the_measured_variance_at_iteration_0():
    link = make_link("8psk", None, "proakis-c", 256)
    sent = link(200, 19.0, seeded())
    found = td.IVDFE(link.frame.constellation)(sent.samples, sent.taps, sent.noise_var)
    measured = (found.feedback - sent.symbols).abs().square().mean().item()
    assert (found.feedback_var.mean().item(), measured) == pytest.approx((0.415, 0.413), rel=0.03)


def test_tv_le_matches_ep4idd(shared):
    def vector(parts):
        return torch.tensor(np.array(parts["re"]) + 1j * np.array(parts["im"]))

    for case in json.loads((shared / "reference/ep4idd_fir_lmmse.json").read_text())["cases"]:
        # Their priors are not products of bits' priors, so give each symbol two points of its own.
        mean, spread = vector(case["prior_mean"]), torch.tensor(np.sqrt(case["prior_var"]))
        points = torch.zeros(128, dtype=torch.cdouble)
        points[:96] = torch.stack([mean + spread, mean - spread], 1).flatten()
        index = torch.tensor([[int(b) for b in f"{k:06b}"] for k in range(case["n"])])
        llr = torch.nn.functional.pad(1e3 * (1 - 2 * index.double()), (0, 1))
        inputs = (
            vector(case["y"]),
            vector(case["h"])[None],
            torch.tensor(case["sigma_w2"]).double(),
            llr,
        )
        xe, ve, *_ = ops.time_varying(
            *(x[None] for x in inputs), points, case["N2_past"], case["N1_future"], 1, "prior"
        )
        np.testing.assert_allclose(xe[0], vector(case["ext_mean"]), atol=1e-5)
        np.testing.assert_allclose(ve[0], case["ext_var"], atol=1e-5)


@pytest.mark.parametrize(("taps", "size"), [(TAPS, 5), (TAPS[:2], 4), (TAPS, 1), (TAPS[:1], 3)])
def test_map_matches_enumeration(taps, size, backend):
    link = make_link([1, 0.3j, -0.8, 0.5 - 1j], None, taps, size).double()
    sent, prior = link(1, 4.0, seeded()), normal(seeded(), 2 * size)
    words = np.array(list(itertools.product((0, 1), repeat=2 * size)))
    clean = np.array([np.convolve(x, sent.taps) for x in link.frame(words).numpy()])
    metric = (
        -(abs(sent.samples.numpy() - clean) ** 2).sum(1) / sent.noise_var.item()
        - words @ prior.numpy()
    )
    expected = [logsumexp(metric[bit == 0]) - logsumexp(metric[bit == 1]) for bit in words.T]
    found = td.MAPEqualizer(link.frame.constellation)(
        sent.samples, sent.taps, sent.noise_var, prior
    )
    np.testing.assert_allclose(found.llr[0] + prior, expected, atol=1e-9)


def test_map_matches_itpp(shared, backend):
    reference = json.loads((shared / "reference/itpp_equalizer_proakis_b.json").read_text())
    terminated = [case for case in reference["cases"] if case["terminated"]]
    assert terminated
    for case in terminated:
        guards = np.convolve(np.pad(np.zeros(case["n"]), 2, constant_values=1), reference["h"])
        received = (
            case["y_real"] - guards[2:-2],
            reference["h"],
            case["sigma_w2"],
            case["llr_prior"],
        )
        found = td.MAPEqualizer(td.Constellation("bpsk"))(*received)
        np.testing.assert_allclose(found.llr, case["extrinsic"], atol=1e-9, rtol=0)


def test_map_refuses_a_large_trellis():
    with pytest.raises(td.InputError, match=r"16\^11 states.*65,536"):
        td.MAPEqualizer(td.Constellation("16qam"))(torch.ones(40), torch.ones(12), 0.1)


def test_the_estimator_is_unbiased_and_differentiable():
    g = seeded()
    preamble = normal(g, 40, dtype=torch.cdouble)
    estimator, clean = td.ChannelEstimator(preamble, 3), torch.tensor(np.convolve(preamble, TAPS))
    taps, noise_var = estimator(clean + 0.3 * normal(g, 4000, 42, dtype=torch.cdouble))
    np.testing.assert_allclose(taps.mean(0), TAPS, atol=3e-3)
    assert noise_var.mean().item() == pytest.approx(0.09, rel=0.01)
    assert torch.autograd.gradcheck(estimator, normal(g, 42, dtype=torch.cdouble).requires_grad_())
