import copy
import itertools
import warnings

import pytest
import torch
from torch import nn

from tests.simulated_gpu import activity, simulated_gpu
from torchdfe import graphs
from torchdfe.graphs import Graphed

pytestmark = pytest.mark.filterwarnings("error:.*without a CUDA graph")


class Scale(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.factor = nn.Parameter(torch.tensor([2.0])), 1.0

    def forward(self, values):
        return self.weight * self.factor * values


def counted(function):
    """Return the graphed function, and a list that grows whenever its Python runs."""
    runs = []
    return Graphed(torch.no_grad()(lambda *x: runs.append(1) or function(*x)), "it"), runs


def ramp(size, start=0):
    return torch.arange(start, start + size, device="cuda").float()


def test_a_recurring_call_is_replayed_on_new_values(gpu):
    graphed, runs = counted(lambda x, power: (x**power, x.long().sum()))
    with gpu():
        cases = [(size, power, i) for i in range(5) for size, power in [(3, 2), (4, 2), (3, 3)]]
        found = [graphed(ramp(size, i), power) for size, power, i in cases]
        for (size, power, i), (powers, total) in zip(cases, found, strict=True):
            assert powers.tolist() == [x**power for x in range(i, i + size)]
            assert total.item() == sum(range(i, i + size))
    assert len(runs) == 3 * 3  # for each kind of call: the first, the check and the capture


def test_the_cpu_is_left_alone():
    graphed, runs = counted(torch.neg)
    assert [graphed(torch.tensor(i)).item() for i in range(5)] == [0, -1, -2, -3, -4]
    assert len(runs) == 5


def test_a_replay_follows_its_module(gpu):
    graphed, runs = counted(Scale.__call__)
    with gpu(), torch.no_grad():
        module = Scale().cuda()

        def last():
            return [graphed(module, ramp(1, 1)).item() for _ in range(4)][::3]

        assert last() == [2, 2]
        module.weight += 1
        assert (last(), len(runs)) == ([3, 3], 3)
        module.factor = 2.0
        assert last() == [6, 6]
        module.weight = nn.Parameter(ramp(1, 5))
        assert last() == [10, 10]
        seen = []
        module.register_forward_hook(lambda *_: seen.append(1))
        assert (last(), len(seen)) == ([10, 10], 4)


@pytest.mark.parametrize("state", ["list", "number", "tensor"])
def test_a_module_that_keeps_state_sees_each_call_once(gpu, state):
    def step(module, values):
        module.seen += [1] if state == "list" else 1
        return values

    with gpu():
        module, graphed = nn.Module(), Graphed(step, "it")
        module.seen = {"list": [], "number": 0, "tensor": ramp(1)}[state]
        for _ in range(6):
            graphed(module, ramp(2))
        assert (len(module.seen) if state == "list" else int(module.seen)) == 6


def test_random_numbers_are_those_of_eager_calls(gpu):
    def noisy(values, generator):
        return values + torch.rand_like(values) + values.clone().normal_(generator=generator)

    def draws(function):
        torch.manual_seed(0)
        generator = torch.Generator("cuda").manual_seed(1)
        return [function(ramp(3), generator).tolist() for _ in range(5)]

    graphed, runs = counted(noisy)
    with gpu():
        assert draws(graphed) == draws(noisy)
    assert len(runs) == 3


def _frozen():
    numbers = itertools.count()
    return lambda x: x + next(numbers)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: lambda x: x * x.sum().item(), "synchronizing"),
        (lambda: lambda x: x + torch.tensor([1.0], device=x.device), "synchronizing"),
        (lambda: lambda x: (torch.cuda.synchronize(), x + 1)[1], "Error"),
        (_frozen, "differs"),
    ],
)
def test_what_no_graph_can_hold_runs_eagerly_after_one_warning(gpu, function, cause):
    graphed, eager = Graphed(function(), "it"), function()
    with gpu(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = [graphed(ramp(2, i)).tolist() for i in range(5)]
        expected = [eager(ramp(2, i)).tolist() for i in range(5)]
        assert torch.rand(2, device="cuda").isfinite().all()
    assert found[:2] == expected[:2]
    assert found == expected or function is _frozen  # which the capture has called once more
    (warning,) = (str(x.message) for x in said if "CUDA graph" in str(x.message))
    assert cause in warning


def test_a_later_change_outside_the_modules_is_found(monkeypatch):
    monkeypatch.setattr(graphs, "_CHECK_EVERY", 4)
    factor = [1]
    graphed = Graphed(lambda x: x * factor[0], "it")

    def calls(count):
        return [graphed(ramp(1, 1)).item() for _ in range(count)]

    with simulated_gpu():
        calls(3)
        factor[0] = 2
        with pytest.warns(RuntimeWarning, match="differs"):
            assert calls(5)[2:] == [2, 2, 2]


def test_a_full_gpu_gets_no_graph_and_a_copy_starts_afresh(monkeypatch):
    graphed = Graphed(torch.neg, "it")
    with simulated_gpu(), monkeypatch.context() as patch:
        for _ in range(3):
            graphed(ramp(2))
        twin = copy.deepcopy(graphed)
        patch.setattr(torch.cuda, "memory_reserved", lambda _: 9 << 30)
        assert [twin(ramp(1, 1)).item() for _ in range(3)] == [-1] * 3
        assert activity.replays == 2
