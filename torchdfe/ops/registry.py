"""Joins a definition and its kernels into one differentiable `torch.library` operator.

The kernels of operation `name` live in the module `name` of their backend's package:

    forward(*inputs) -> the outputs, as the definition returns them
    backward(gradients, outputs, *inputs) -> a gradient for each differentiable input

They return new tensors. Numba's receive and return contiguous ones; Triton's take any layout, and
see `layout` for that of their outputs. A backend that is `forward_only` has no `backward`: unless
gradients are off, the definition runs in its place.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchdfe.checks import is_autocast, without_autocast
from torchdfe.ops import layout
from torchdfe.ops.backend import CPU, ORDINARY, backend_for, kernels, tensors_of, unobserved
from torchdfe.ops.fallback import or_definition
from torchdfe.torch_private import (
    is_any_autocast,
    is_batched_gradient,
    is_observed,
    is_transformed,
    tree_map,
)

Definition = TypeVar("Definition", bound=Callable[..., Any])

_NUMBERS = frozenset([int, float, bool, type(None)])

# Not `torch.library.custom_op`: its first call imports the compiler, which takes seconds.
_library = torch.library.Library("torchdfe", "FRAGMENT")


def fuse(
    definition: Definition,
    backends: Sequence[str],
    differentiable: str = "",
    module: str = "",
    *,
    state: int = 0,
    forward_only: Sequence[str] = (),
    points: Callable[..., Tensor] | None = None,
) -> Definition:
    """Register `definition` as an operator, and return a function that picks its backend.

    Args:
        definition: The PyTorch code that defines the answer. Its arguments are positional.
            The function `outputs` of its module allocates empty outputs for the same arguments.
        backends: Those that have kernels for it.
        differentiable: The arguments, between spaces, whose gradients the backward kernels return.
            Any other gradient, and any second derivative, comes from the definition.
        module: The kernels' module, if its name is not the operation's.
        state: This many last outputs only come back to the operation, so they stay contiguous.
        forward_only: Further backends, whose kernels run only under `torch.no_grad()`.
        points: The function of `points_adjoint` that adds the gradient of the argument `points`.
    """
    name, outputs = definition.__name__, definition.__globals__["outputs"]
    module = module or name
    parameters = list(inspect.signature(definition).parameters)
    positions = [parameters.index(argument) for argument in differentiable.split()]
    of_points = parameters.index("points") if points else -1
    arguments, returns = torch.library.infer_schema(definition, mutates_args=()).split(" -> ")
    arguments = f"str backend, {arguments[1:-1]}"

    def run_forward(backend: str, *inputs: Any) -> Any:
        found = or_definition(
            backend,
            lambda: kernels(backend, module).forward(*_plain(inputs, backend)),
            lambda: _fresh(definition(*inputs)),
        )
        return _laid_out(found, backend, inputs[0], state)

    def run_backward(
        gradients: list[Tensor], results: list[Tensor], backend: str, *inputs: Any
    ) -> list[Tensor]:
        saved = _plain([gradients, results, *inputs], backend)
        found = or_definition(
            backend,
            lambda: kernels(backend, module).backward(*saved),
            lambda: _fresh(
                [*_definition_gradients(definition, inputs, positions, gradients).values()]
            ),
        )
        return [_laid_out(x, backend, inputs[i]) for x, i in zip(found, positions, strict=True)]

    def empty_outputs(backend: str, *inputs: Any) -> Any:
        return _laid_out(outputs(*inputs), backend, inputs[0], state, _empty_like)

    def empty_gradients(_gradients: Any, _results: Any, backend: str, *inputs: Any) -> Any:
        empty = [(inputs[i].new_empty(inputs[i].shape), inputs[i]) for i in positions]
        return [_laid_out(x, backend, like, 0, _empty_like) for x, like in empty]

    forward = _define(name, f"({arguments}) -> {returns}", run_forward, empty_outputs)
    if positions:
        schema = f"(Tensor[] gradients, Tensor[] results, {arguments}) -> Tensor[]"
        backward = _define(f"{name}_backward", schema, run_backward, empty_gradients)

    def differentiate(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (backend, *inputs), results = _restore(context)
        wanted = [i for i, needed in enumerate(context.needs_input_grad[1:]) if needed]
        is_traced = torch.is_grad_enabled() or transformed()
        lacking = set(wanted) - {*positions, of_points}
        if is_traced or lacking or any(map(is_batched_gradient, gradients)):
            found = _definition_gradients(definition, inputs, wanted, gradients)
        else:
            run = run_backward if unobserved(gradients) else backward
            values = run(list(gradients), results, backend, *inputs)
            found = dict(zip(positions, values, strict=True))
            if points and of_points in wanted:
                with without_autocast(gradients[0].device):
                    found[of_points] = points(values, gradients, results, *inputs)
        return None, *(found[i] if i in wanted else None for i in range(len(inputs)))

    if backends:
        torch.library.register_autograd(forward, differentiate, setup_context=_save, lib=_library)

    def record(context: Any, *inputs: Any) -> Any:
        output = run_forward(*inputs)
        _save(context, inputs, output)
        return output

    methods = {"forward": staticmethod(record), "backward": staticmethod(differentiate)}
    direct: Any = type(name, (torch.autograd.Function,), methods)

    @functools.wraps(definition)
    def operation(*inputs: Any) -> Any:
        first = inputs[0]
        backend = backend_for(device := (first[0] if type(first) is list else first).device)
        has_kernel = backend in backends or (
            backend in forward_only and not torch.is_grad_enabled()
        )
        if has_kernel and backend == "numba" and device == CPU and _is_bare(inputs):
            return kernels(backend, module).forward(*inputs)
        if is_autocast(device):
            with without_autocast(device):
                return operation(*inputs)
        if not has_kernel or transformed():
            return definition(*inputs)
        if not unobserved(inputs):
            return forward(backend, *inputs)
        return (direct.apply if _needs_gradient(inputs) else run_forward)(backend, *inputs)

    return cast(Definition, operation)


def transformed() -> bool:
    """Whether `torch.func` or forward-mode AD is at work. Only the definitions follow those."""
    return not is_compiling() and is_transformed()


def _is_bare(inputs: Sequence[Any]) -> bool:
    """Whether a CPU kernel can take these as they are, with no record kept: the usual case.

    These are the other tests in one pass. Apart, they would outlast a small block's kernel.
    """
    if is_compiling() or is_observed() or is_transformed() or is_any_autocast():
        return False
    return _are_plain(inputs, torch.is_grad_enabled())


def _are_plain(values: Sequence[Any], recording: bool) -> bool:
    for x in values:
        kind = type(x)
        if kind in ORDINARY:
            if x.is_conj() or x.is_neg() or not x.is_contiguous():
                return False
            if recording and x.requires_grad:
                return False
        elif kind not in _NUMBERS and not (kind is list and _are_plain(x, recording)):
            return False
    return True


def _needs_gradient(inputs: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors_of(inputs))


def _define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchdfe::{name}", fake, lib=_library)
    return getattr(torch.ops.torchdfe, name).default


def _plain(value: Any, backend: str) -> Any:
    """Give tensors the memory that their values suggest: no lazy sign, and for Numba no gaps."""
    if isinstance(value, list | tuple):
        return [_plain(x, backend) for x in value]
    if not isinstance(value, Tensor):
        return value
    value = value.resolve_conj().resolve_neg() if value.is_conj() or value.is_neg() else value
    return value if backend == "triton" else value.contiguous()


def _fresh(outputs: Any) -> Any:
    """A definition may return views of its inputs, which an operator must not."""
    return tree_map(
        lambda x: x.resolve_conj().clone(memory_format=torch.contiguous_format), outputs
    )


def _laid_out(
    outputs: Any, backend: str, first: Any, state: int = 0, like: Callable[..., Any] = layout.like
) -> Any:
    if backend != "triton":
        return outputs
    if isinstance(outputs, Tensor):
        return like(outputs, first) if isinstance(first, Tensor) else outputs.contiguous()
    count = len(outputs) - state
    return *(like(x, first) for x in outputs[:count]), *(x.contiguous() for x in outputs[count:])


def _empty_like(output: Tensor, first: Tensor) -> Tensor:
    return layout.empty(output) if output.dim() and layout.is_blocks_last(first) else output


def _as_tuple(output: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return output if isinstance(output, tuple) else (output,)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.constants = [None if isinstance(value, Tensor) else value for value in inputs]
    tensors = [value if isinstance(value, Tensor) else None for value in inputs]
    ctx.save_for_backward(*tensors, *_as_tuple(output))


def _restore(context: Any) -> tuple[list[Any], list[Tensor]]:
    saved, constants = context.saved_tensors, context.constants
    inputs = [c if t is None else t for c, t in zip(constants, saved, strict=False)]
    return inputs, list(saved[len(inputs) :])


def _definition_gradients(
    definition: Callable[..., Any],
    inputs: Sequence[Any],
    wanted: Sequence[int],
    gradients: Sequence[Tensor],
) -> dict[int, Tensor]:
    def of_wanted(*values: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(wanted, values, strict=True))
        return _as_tuple(definition(*(replaced.get(i, x) for i, x in enumerate(inputs))))

    pull_back = torch.func.vjp(of_wanted, *(inputs[i] for i in wanted))[1]
    return dict(zip(wanted, pull_back(tuple(gradients)), strict=True))
