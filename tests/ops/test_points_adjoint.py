import pytest
import torch

from tests.ops import cases
from tests.ops.parity import assert_matches_definition, values_and_gradients
from torchdfe.ops import registry

WITH_POINTS = [
    (cases.soft_map, 65, 9, 3),
    (cases.soft_map, 3, 2, -4),
    (cases.demap, 1, 1, 1),
    (cases.demap, 19, 24, 3, False, True),
    (cases.demap, 3, 5, 4, True),
    (cases.feedback, 65, 9, 3, 4),
    (cases.feedback, 2, 3, -4, 10),
    (cases.feedback, 17, 8, 2, 3, True),
    (cases.feedback, 3, 6, 2, 2, False, 90),
    (cases.stretched_feedback, 17, 8, 2, 5, 3),
    (cases.stretched_feedback, 2, 3, 1, 0, 2),
    (cases.posterior, 3, 5, 3),
]


@pytest.mark.parametrize("case", WITH_POINTS, ids=cases.case_id)
def test_the_points_gradient_matches_the_definitions_without_running_it(case, monkeypatch):
    operation, values = cases.arguments(case)
    monkeypatch.setattr(registry, "_definition_gradients", None)
    assert_matches_definition(operation, values, "numba", points=True)


@pytest.mark.parametrize(
    ("case", "position"), [(WITH_POINTS[i], j) for i, j in [(0, 0), (3, 2), (5, 4)]]
)
def test_certain_bits(case, position):
    operation, values = cases.arguments(case)
    values[position][:, 1, 0], values[position][:, 3, 1] = torch.inf, -1e4
    assert_matches_definition(operation, values, "numba", points=True)


def test_single_precision_serves_at_40_db():
    operation, values = cases.arguments((cases.demap, 19, 24, 3))
    values = [values[0], values[1] * 1e-4, *values[2:]]
    single = [x.to(torch.complex64 if x.is_complex() else torch.float32) for x in values[:-1]]
    found, expected = (
        values_and_gradients(lambda *x: operation(*x).double(), given, backend, points=True)[-1]
        for given, backend in [([*single, False], "numba"), (values, "torch")]
    )
    assert (found - expected).norm() < 1e-3 * expected.norm()
