import itertools
import json
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchdfe as td
from tests.helpers import normal, seeded
from tests.ops.parity import values_and_gradients
from torchdfe import ops


@pytest.mark.parametrize("termination", ["zero", "tail-biting", "none"])
@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize(
    ("generators", "recursive", "count"),
    [("13,15", False, 9), ("13,15,17", True, 9), ("561,753", False, 9), ("133,171", False, 4)],
)
def test_matches_enumeration(generators, recursive, count, max_log, termination, backend):
    code = td.ConvolutionalCode(generators, recursive=recursive, termination=termination)
    words, g = np.array(list(itertools.product((0, 1), repeat=count))), seeded()
    codewords = code(words).numpy()
    llr, prior = 2 * normal(g, codewords.shape[1]), normal(g, count)
    metric, combine = (
        -(codewords @ llr.numpy()) - words @ prior.numpy(),
        max if max_log else logsumexp,
    )

    def posterior(bits):
        sums = [[combine([-1e30, *metric[bit == value]]) for bit in bits.T] for value in (0, 1)]
        return np.subtract(*sums).clip(-1e14, 1e14)

    decoded = td.BCJR(code, max_log=max_log)(llr, prior)
    np.testing.assert_allclose(decoded.info_llr, posterior(words), atol=1e-9)
    np.testing.assert_allclose(decoded.extrinsic_llr + llr, posterior(codewords), atol=1e-9)


def test_a_certain_bit_of_a_tail_biting_word_does_not_reach_its_own_extrinsic(backend):
    decoder = td.BCJR(td.ConvolutionalCode("13,15", termination="tail-biting"))
    llr = normal(seeded(), 20).repeat(3, 1)
    llr[:, 0] = torch.tensor([0, math.inf, -math.inf])
    own = decoder(llr).extrinsic_llr[:, 0]
    torch.testing.assert_close(own, own[:1].expand(3))


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize(("generators", "recursive"), [("7,5", False), ("13,15", True)])
def test_a_long_tail_biting_word_matches_the_sum_over_start_states(
    generators, recursive, max_log, backend
):
    code, g = (
        td.ConvolutionalCode(generators, recursive=recursive, termination="tail-biting"),
        seeded(),
    )
    signs = 1.0 - 2.0 * code(torch.randint(2, (2, 200), generator=g))
    llr = 4 * signs + 8**0.5 * normal(g, 2, 400)

    def wrapped(llr):
        info, extrinsic = td.BCJR(code, max_log=max_log)(llr)
        return info, extrinsic.view(2, 200, 2)

    def summed(llr):
        return ops.tail_biting(llr.view(2, 200, 2), code.branch_bits, max_log)

    found = values_and_gradients(wrapped, [llr], backend)
    torch.testing.assert_close(
        found, values_and_gradients(summed, [llr], "numba"), atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("termination", ["tail-biting", "none"])
def test_gradients_reach_the_llrs_and_the_priors(termination, backend):
    decoder, g = td.BCJR(td.ConvolutionalCode("7,5", termination=termination)), seeded()
    inputs = normal(g, 8).requires_grad_(), normal(g, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda *values: tuple(decoder(*values)), inputs)


def test_decodes_a_word_of_829_440_bits():
    code, g = td.ConvolutionalCode("133,171", termination="tail-biting"), seeded()
    bits = torch.randint(2, (829_440,), generator=g)
    llr = 10 - 20.0 * code(bits) + 20**0.5 * torch.randn(2 * len(bits), generator=g)
    assert torch.equal(td.BCJR(code)(llr).info_llr < 0, bits.bool())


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


def test_a_trellis_past_the_limit_is_refused():
    with pytest.raises(td.InputError, match="shorter blocks"):
        td.BCJR(td.ConvolutionalCode("561,753"))(torch.zeros(2**21 + 2))
