import itertools
import json
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchdfe as td
from tests.helpers import normal, seeded


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize(
    ("generators", "recursive"), [("13,15", False), ("13,15,17", True), ("561,753", False)]
)
def test_matches_enumeration(generators, recursive, max_log, backend):
    code, g = td.ConvolutionalCode(generators, recursive=recursive), seeded()
    words = np.array(list(itertools.product((0, 1), repeat=9)))
    codewords = code(words).numpy()
    llr, prior = 2 * normal(g, codewords.shape[1]), normal(g, 9)
    metric, combine = (
        -(codewords @ llr.numpy()) - words @ prior.numpy(),
        max if max_log else logsumexp,
    )

    def posterior(bits):
        return np.array([combine(metric[bit == 0]) - combine(metric[bit == 1]) for bit in bits.T])

    decoded = td.BCJR(code, max_log=max_log)(llr, prior)
    np.testing.assert_allclose(decoded.info_llr, posterior(words), atol=1e-9)
    np.testing.assert_allclose(decoded.extrinsic_llr + llr, posterior(codewords), atol=1e-9)


@pytest.mark.parametrize("name", ["7_5", "133_171"])
def test_matches_itpp(name, shared, backend):
    reference = json.loads((shared / f"reference/itpp_nsc_{name}.json").read_text())
    code = td.ConvolutionalCode(reference["generators_octal"])
    for case in reference["cases"]:
        assert code(case["info_bits"]).tolist() == case["coded_bits"]
        info, extrinsic = td.BCJR(code)(case["llr_coded_in"], case["llr_data_prior"])
        np.testing.assert_allclose(extrinsic, case["extrinsic_coded"], atol=1e-9, rtol=0)
        expected = np.add(case["extrinsic_data"], case["llr_data_prior"])
        np.testing.assert_allclose(info, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("scale", [0.01, 3, 30, 60, 150, 1e4])
@pytest.mark.parametrize("noise", [0.1, 3])
@pytest.mark.parametrize("generators", ["13,15", "133,171", "3,7"])
def test_single_precision_keeps_its_digits_on_both_sides_of_underflow(generators, scale, noise):
    code, g = td.ConvolutionalCode(generators), seeded()
    signs = 1 - 2.0 * code(torch.randint(2, (40, 60), generator=g))
    llr = scale * (signs + noise * normal(g, *signs.shape, dtype=torch.float32)).clamp(-1.3, 1.3)
    found = [x.double() for x in td.BCJR(code)(llr)]
    torch.testing.assert_close(
        found, list(td.BCJR(code)(llr.double())), rtol=1e-5, atol=1e-5 * (1 + scale)
    )


@pytest.mark.parametrize("size", [1e4, math.inf])
def test_contradictory_certainties_give_finite_values_and_gradients(size, backend):
    llr = (size * normal(seeded(), 3, 40, dtype=torch.float32).sign()).requires_grad_()
    decoded = td.BCJR(td.ConvolutionalCode("13,15"))(llr)
    (gradient,) = torch.autograd.grad(sum(x.sum() for x in decoded), llr)
    assert all(x.isfinite().all() for x in (*decoded, gradient))


@pytest.mark.parametrize(
    ("llr", "message"),
    [([0.0] * 9, "punctured"), ([0.0] * 4, "llr has shape"), ([math.nan] * 8, "NaN")],
)
def test_bad_llrs(llr, message):
    with pytest.raises(td.InputError, match=message):
        td.BCJR(td.ConvolutionalCode("7,5"))(llr)
