"""The comparison of an operation's kernels with its definition, in values and gradients."""

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

import torchdfe as td
from tests.helpers import normal, seeded

# Those that run their definitions unless gradients are off: on any backend, and on the CPU alone.
FORWARD_ONLY = {"equalize", "mix_back", "spectral_filter"}
FORWARD_ONLY_ON_CPU = {"cancel", "ep_gain", "posterior"}


def with_gradients(values, points=False):
    """Make leaves of the floating-point arguments; by default, points stay constant."""

    def leaf(position, x):
        if isinstance(x, list):
            return with_gradients(x)
        if not torch.is_tensor(x) or not (x.is_floating_point() or x.is_complex()):
            return x
        is_points = position > 0 and x.dim() == 1 and x.is_complex()
        return x if is_points and not points else x.detach().requires_grad_()

    return [leaf(*pair) for pair in enumerate(values)]


def _on(device, values):
    def move(x):
        moved = x.to(device)
        if moved is not x:  # as a module's tables do, which is how kernels can compile them in
            moved.on_host = x.numpy(force=True)
        return moved

    return tree_map_only(torch.Tensor, move, values)


def values_and_gradients(operation, values, backend, device="cpu", points=False):
    values = with_gradients(_on(device, values), points)
    with td.use_backend(backend):
        outputs = operation(*values)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    generator = seeded(1)
    loss = sum(
        (out * normal(generator, *out.shape, dtype=out.dtype).to(device)).real.sum()
        for out in outputs
    )
    leaves = [x for x in tree_leaves(values) if torch.is_tensor(x) and x.requires_grad]
    loss = (
        loss + 0 * leaves[0].real.clamp(-1, 1).sum()
    )  # `unsafe_feedback` is flat, and has no graph
    gradients = torch.autograd.grad(loss, leaves, allow_unused=True, materialize_grads=True)
    return [x.detach().cpu() for x in (*outputs, *gradients)]


def assert_matches_definition(operation, values, backend, device="cpu", points=False):
    found = values_and_gradients(operation, values, backend, device, points)
    expected = values_and_gradients(operation, values, "torch", points=points)
    if operation.__name__ in FORWARD_ONLY | FORWARD_ONLY_ON_CPU | {"scale_priors"}:
        with td.use_backend(backend), torch.no_grad():
            outputs = _on("cpu", tree_leaves(operation(*_on(device, values))))
        found, expected = found + outputs, expected + expected[: len(outputs)]
    tolerance = 1e-10 if found[0].dtype in (torch.float64, torch.complex128) else 5e-5
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    assert all(x.isfinite().all() for x in found)
