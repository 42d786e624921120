import itertools
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdfe as td
from tests.helpers import normal, read_rows, seeded
from tests.ops import cases, ldpc_cases, parity
from torchdfe.ops.cpu import ldpc_circulants

RULES = ["sum-product", "min-sum"]
TREE = [
    [1, 1, 1, 0, 1, 0, 0, 0, 0, 0],
    [0, 0, 1, 1, 0, 1, 0, 0, 0, 0],
    [0, 0, 0, 0, 1, 0, 1, 1, 0, 0],
    [0, 0, 1, 0, 0, 0, 0, 0, 1, 1],
]


def enumerate_llrs(code, llr, max_log):
    bits = torch.tensor(list(itertools.product((0, 1), repeat=code.info_bits)))
    words = code(bits)
    metrics = (-llr @ words.double().T)[..., None]
    total = torch.amax if max_log else torch.logsumexp

    def of(labels):
        zeros, ones = (total(metrics.masked_fill(labels != bit, -math.inf), 1) for bit in (0, 1))
        return zeros - ones

    return of(bits), of(words) - llr


def awgn(code, words, ebn0_db):
    generator, variance = seeded(), code.coded_bits / code.info_bits / 2 / 10 ** (ebn0_db / 10)
    bits = torch.randint(2, (words, code.info_bits), generator=generator)
    noise = variance**0.5 * normal(generator, words, code.coded_bits, dtype=torch.float32)
    return bits, 2 / variance * (1.0 - 2.0 * code(bits) + noise)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("scale", [0.01, 2.0, 8.0])
def test_on_a_tree_the_llrs_are_those_of_enumeration_whatever_came_before(rule, scale, backend):
    code = td.LDPCCode(TREE, sent=[9, 0, 1, 3, 4, 5, 6, 7, 8, 0])  # 2 is punctured, 0 repeated
    decoder, previous = td.LDPCDecoder(code, 6, rule, early_stop=False, weights=1.0), None
    for llr in scale * normal(seeded(), 2, 18, 10):
        previous = decoder(llr, previous=previous)
        expected = enumerate_llrs(code, llr, rule == "min-sum")
        torch.testing.assert_close(previous[:2], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("rule", RULES)
def test_calls_that_keep_their_messages_add_up(rule, backend):
    code = td.LDPCCode.nr(60, 130)
    llr, short = awgn(code, 3, 1.0)[1].double(), td.LDPCDecoder(code, 2, rule, early_stop=False)
    whole, second = td.LDPCDecoder(code, 4, rule, False)(llr), short(llr, previous=short(llr))
    torch.testing.assert_close(second._replace(rounds=2 * second.rounds), whole)


def test_each_word_stops_at_its_first_codeword(backend):
    code = td.LDPCCode(td.LDPCCode.nr(30, 60).matrix)
    llr = awgn(code, 20, 0.5)[1].double()
    stopped = td.LDPCDecoder(code, 5)(llr)
    assert len(stopped.rounds.unique()) > 2
    assert 0 < stopped.converged.sum() < 20
    for rounds in range(1, 6):
        plain, here = td.LDPCDecoder(code, rounds, early_stop=False)(llr), stopped.rounds == rounds
        torch.testing.assert_close([x[here] for x in stopped], [x[here] for x in plain])
        assert not plain.converged[stopped.rounds > rounds].any()
        syndrome = code.matrix @ (llr + plain.extrinsic_llr < 0).byte().numpy().T % 2
        assert plain.unsatisfied.tolist() == syndrome.sum(0).tolist()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_infinite_and_zero_llrs(rule, dtype, backend):
    code = td.LDPCCode.nr(40, 120)
    bits = torch.randint(2, (40,), generator=seeded())
    sure = math.inf * (1.0 - 2.0 * code(bits))
    erased, clashing = sure.masked_fill(torch.arange(120) % 5 == 0, 0), sure.roll(1)
    llr = torch.stack([sure, erased, clashing, torch.zeros(120)]).to(dtype).requires_grad_()
    decoder = td.LDPCDecoder(code, 8, rule)
    decoded = decoder(llr, previous=decoder(llr))
    (gradient,) = torch.autograd.grad(decoded.info_llr.sum() + decoded.extrinsic_llr.sum(), llr)
    assert all(x.isfinite().all() for x in (*decoded, gradient))
    assert decoded.converged.tolist() == [True, True, False, False]
    assert ((decoded.info_llr[:2] < 0) == bits).all()
    assert (decoded.extrinsic_llr[0] * sure > 0).all()
    assert not decoded.extrinsic_llr[3].any()


@pytest.mark.parametrize("rule", RULES)
def test_gradcheck(rule):
    code = td.LDPCCode(ldpc_cases.MATRIX, sent=ldpc_cases.SENT)
    weights = torch.nn.Parameter(torch.tensor([0.9, 0.7], dtype=torch.float64))
    decoder, llr = td.LDPCDecoder(code, 3, rule, False, weights=weights), normal(seeded(), 2, 2, 10)
    if rule == "sum-product":
        llr[0, :, 3] = 0  # where neither |x| nor its sign has a gradient

    def twice(llr, _weights):
        return decoder(llr[1], previous=decoder(llr[0]))[:2]

    assert torch.autograd.gradcheck(twice, (llr.requires_grad_(), weights))


def test_min_sum_weights_train():
    code = td.LDPCCode.nr(100, 200)
    bits, llr = awgn(code, 128, 2.0)
    decoder = td.LDPCDecoder(code, 5, "min-sum", False, weights=torch.nn.Parameter(torch.ones(5)))
    optimizer, losses = torch.optim.Adam(decoder.parameters(), 0.03), []
    for _ in range(15):
        losses.append(torch.nn.functional.softplus(decoder(llr).info_llr * (2 * bits - 1)).mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0]
    assert list(decoder.state_dict()) == ["weights"]


@pytest.mark.parametrize("cost", [0, math.inf], ids=["checks side by side", "words side by side"])
@pytest.mark.parametrize("min_sum", [False, True])
@pytest.mark.parametrize("sizes", [(13, 61), (200, 2500), (700, 950)])
def test_both_cpu_kernels_match_the_definition(sizes, min_sum, cost, monkeypatch):
    plan = ldpc_circulants.plan
    monkeypatch.setattr(ldpc_circulants, "plan", lambda *x: plan(*x)._replace(cost=cost))
    case = ldpc_cases.ldpc, 17, 3, min_sum, True, True, sizes
    operation, values = cases.arguments(case)
    values[0] += torch.linspace(0, 8, 17)[:, None]  # so that words stop in different rounds
    parity.assert_matches_definition(operation, values, "numba")


def test_memory_without_gradients_does_not_grow_with_the_rounds(backend):
    code = td.LDPCCode.nr(20, 50)
    llr = awgn(code, 64, 0.0)[1]

    def peak(rounds):
        with Peak() as found, torch.no_grad():
            td.LDPCDecoder(code, rounds, early_stop=False)(llr)
        return found.most

    assert 0 < peak(12) < 1.1 * peak(3)


class Peak(TorchDispatchMode):
    """The most bytes that the outputs of operations hold at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = torch.utils.weak.WeakTensorKeyDictionary(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        for tensor in torch.utils._pytree.tree_leaves(out):
            if torch.is_tensor(tensor):
                self.alive[tensor] = tensor.nbytes
        self.most = max(self.most, sum(self.alive.values()))
        return out


def test_frame_error_rates_are_aff3cts(shared):
    """One row of each layered curve, within four standard errors of both counts."""
    curves = {}
    for row in read_rows(shared / "reference/aff3ct_ldpc.csv"):
        if row["schedule"] == "BP_HORIZONTAL_LAYERED" and float(row["fer"]) > 0.1:
            curves[row["matrix"], row["rule"], row["normalize"], int(row["iterations"])] = row
    assert len(curves) == 9
    for (name, rule, weight, rounds), row in curves.items():
        code = td.LDPCCode(shared / "codes" / name)
        words, theirs = 2**20 // code.coded_bits, float(row["fer"])
        bits, llr = awgn(code, words, float(row["ebn0_db"]))
        decoder = td.LDPCDecoder(code, rounds, RULES[rule == "NMS"], weights=float(weight or 1))
        ours = ((decoder(llr).info_llr < 0) != bits).any(1).float().mean()
        variance = theirs * (1 - theirs) * (1 / words + 1 / int(row["frames"]))
        assert abs(ours - theirs) < 4 * variance**0.5, row


def test_a_code_that_punctures_too_much_is_named():
    code = td.LDPCCode.nr(200, 206)
    with pytest.warns(UserWarning, match="never finds") as caught:
        decoder = td.LDPCDecoder(code, 50)
    erased = decoder(torch.full((206,), 20.0)).info_llr.abs() < 1e-3
    assert f"finds {erased.sum()} of" in str(caught[0].message)


def test_any_batch_shape():
    code = td.LDPCCode.nr(20, 50)
    decoder, llr = td.LDPCDecoder(code), awgn(code, 6, 2.0)[1]
    flat, nested = decoder(llr), decoder(llr.view(2, 3, 50))
    torch.testing.assert_close([x.flatten(0, 1) for x in nested], list(flat))
    torch.testing.assert_close(list(decoder(llr[0])), [x[0] for x in flat])
    assert decoder(llr[:0]).info_llr.shape == (0, 20)
    assert decoder(llr.view(2, 3, 50), previous=nested).converged.shape == (2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda code: td.LDPCDecoder(td.ConvolutionalCode("7,5")), "must be a LDPCCode"),
        (lambda code: td.LDPCDecoder(code, 0), "rounds must be at least 1"),
        (lambda code: td.LDPCDecoder(code, rule="min-sun"), "Did you mean 'min-sum'"),
        (lambda code: td.LDPCDecoder(code, 2, weights=[1, 1, 1]), "one for each round"),
        (lambda code: td.LDPCDecoder(code, weights=-1), "positive"),
        (lambda code: td.LDPCDecoder(code)(torch.zeros(9)), r"\[\.\.\., 10\]"),
        (lambda code: td.LDPCDecoder(code)(torch.full((10,), math.nan)), "NaN"),
        (lambda code: td.LDPCDecoder(code)(torch.zeros(10), previous=(1, 2)), "previous"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(td.InputError, match=message):
        call(td.LDPCCode(TREE))
