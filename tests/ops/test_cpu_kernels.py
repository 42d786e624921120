import numpy as np
import pytest
import torch

import torchdfe as td
from tests.ops import cases, parity
from tests.ops.cases import CASES, arguments, case_id
from tests.ops.parity import assert_matches_definition
from torchdfe.ops.cpu import threads
from torchdfe.ops.cpu.axes import split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.elementary import exp, log_ratio, logaddexp
from torchdfe.ops.cpu.tiles import load, store, tile


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize("case", CASES, ids=case_id)
def test_values_and_gradients_match_the_definition(case, dtype):
    assert_matches_definition(*arguments(case, dtype), "numba")


def test_the_cases_of_doubt_have_both_answers():
    operation, values = arguments((cases.unsafe_feedback, 65, 3))
    assert operation(*values).unique().tolist() == [0, 1]


@pytest.mark.parametrize("size", [1e4, torch.inf])
@pytest.mark.parametrize(("case", "position"), cases.WITH_LLRS)
def test_certain_bits_match_the_definition(case, position, size):
    operation, values = arguments(case)
    values[position][:, 1, 0], values[position][:, 3, 1] = size, -size
    assert_matches_definition(operation, values, "numba")


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_do_not_change_a_bit(openmp, monkeypatch):
    operation, values = arguments((cases.bcjr, 200, 30, "13,15"), torch.float32)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: (0, 0))
    outputs = []
    for count in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        outputs.append(operation(*values))
    torch.testing.assert_close(*outputs, rtol=0, atol=0)


@kernel
def _greedy(queue, values):
    for first in claims(queue):
        store(tile(values, 1 << 50), values, first, 1)


def test_an_error_on_a_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(MemoryError):
        threads.launch(_greedy, 100, np.empty(100))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize(("name", "bits"), [("qpsk", 2), ("16qam", 4), ("256qam", 8)])
def test_square_qam_split_into_axes_matches_the_definition(name, bits, dtype):
    for case in [(cases.soft_map,), (cases.demap,), (cases.feedback, 2), (cases.feedback, 2, True)]:
        operation, values = arguments((case[0], 19, 5, bits, *case[1:]), dtype)
        at = 1 if case[0] is cases.soft_map else -2
        values[at] = td.Constellation(name).to(dtype).points
        values[at - 1][0, 0, 1] = 100  # for the demapper's second path
        assert len(split_axes(values[at - 1], values[at])[1]) == 2
        assert_matches_definition(operation, values, "numba")


def test_second_derivatives_and_points_come_from_the_definition():
    operation, (symbols, variance, prior, points, _) = arguments((cases.demap, 1, 2, 2))
    inputs = (symbols.clone().requires_grad_(), points.clone().requires_grad_())

    def function(symbols, points):
        with td.use_backend("numba"):
            return operation(symbols, variance, prior, points, False)

    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)


@kernel
def _elementary(queue, values, out):
    x, y = tile(values, 1), tile(values, 3)
    for first in claims(queue):
        load(x, values, first, 1)
        y[0], y[1], y[2] = exp(0.0 - x[0]), log_ratio(x[0], 1.0), logaddexp(x[0], 1.0)
        store(y, out, first, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_and_log_are_good_to_the_last_digits(dtype):
    values = np.geomspace(1e-6, 80, 20_001).astype(dtype)
    out = np.empty((len(values), 3), dtype)
    threads.launch(_elementary, len(values), values, out)
    exact, eps = values.astype(np.longdouble), np.finfo(dtype).eps
    # Rounding the argument alone moves exp(-x) by x units.
    assert (abs(out[:, 0] / np.exp(-exact) - 1) < (3 + exact) * eps).all()
    assert (abs(out[:, 1] / np.log(exact) - 1) < 3 * eps).all()
    assert (abs(out[:, 2] / np.logaddexp(exact, 1) - 1) < 3 * eps).all()


def test_backward_kernels_give_denormal_numbers_back():
    for case, _ in cases.WITH_LLRS:
        parity.values_and_gradients(*arguments(case), "numba")
        assert np.float64(5e-324) * 2 > 0


@pytest.mark.parametrize("variance", [0.02, 0.005])
def test_the_demapper_keeps_its_digits_where_some_bits_underflow(variance):
    operation, values = arguments((cases.demap, 40, 8, 3), torch.float32)
    values[1] = torch.full_like(values[1], variance)
    found = parity.values_and_gradients(operation, values, "numba")
    wide = [x.to(torch.promote_types(x.dtype, torch.float64)) for x in values[:4]]
    expected = parity.values_and_gradients(operation, [*wide, False], "torch")
    torch.testing.assert_close(found[0].double(), expected[0], rtol=1e-5, atol=1e-3)
    for a, b in zip(
        found[1:], parity.values_and_gradients(operation, values, "torch")[1:], strict=True
    ):
        assert (a - b).norm() < 1e-3 * b.norm()
