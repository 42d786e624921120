"""Joins a definition and its kernels into one differentiable `torch.library` operator.

The kernels of operation `name` live in the module `name` of their backend's package:

    forward(*inputs) -> the outputs, as the definition returns them
    backward(gradients, outputs, *inputs) -> a gradient for each differentiable input

They receive contiguous tensors and return new contiguous ones. A backend that is `forward_only`
has no `backward`: unless gradients are off, the definition runs in its place.
"""

import functools
import importlib
import inspect
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from torchdfe.checks import is_autocast, without_autocast
from torchdfe.ops.backend import CPU, backend_for
from torchdfe.ops.fallback import or_definition

Definition = TypeVar("Definition", bound=Callable[..., Any])

_PACKAGES = {"numba": "torchdfe.ops.cpu", "triton": "torchdfe.ops.cuda"}
_ORDINARY = frozenset([Tensor, torch.nn.Parameter])
_NUMBERS = frozenset([int, float, bool, type(None)])

# Not `torch.library.custom_op`: its first call imports the compiler, which takes seconds.
_library = torch.library.Library("torchdfe", "FRAGMENT")


def fuse(
    definition: Definition,
    backends: Sequence[str],
    differentiable: str = "",
    kernels: str = "",
    *,
    forward_only: Sequence[str] = (),
) -> Definition:
    """Register `definition` as an operator, and return a function that picks its backend.

    Args:
        definition: The PyTorch code that defines the answer. Its arguments are positional.
            The function `outputs` of its module allocates empty outputs for the same arguments.
        backends: Those that have kernels for it.
        differentiable: The arguments, between spaces, whose gradients the backward kernels return.
            Any other gradient, and any second derivative, comes from the definition.
        kernels: Their module's name, if it is not the operation's.
        forward_only: Further backends, whose kernels run only under `torch.no_grad()`.
    """
    name, outputs = definition.__name__, definition.__globals__["outputs"]
    module = kernels or name
    parameters = list(inspect.signature(definition).parameters)
    positions = [parameters.index(argument) for argument in differentiable.split()]
    arguments, returns = torch.library.infer_schema(definition, mutates_args=()).split(" -> ")
    arguments = f"str backend, {arguments[1:-1]}"

    def run_forward(backend: str, *inputs: Any) -> Any:
        return or_definition(
            backend,
            lambda: _kernels(backend, module).forward(*_plain(inputs)),
            lambda: definition(*inputs),
        )

    def run_backward(
        gradients: list[Tensor], results: list[Tensor], backend: str, *inputs: Any
    ) -> list[Tensor]:
        saved = _plain(gradients), _plain(results), *_plain(inputs)
        return or_definition(
            backend,
            lambda: list(_kernels(backend, module).backward(*saved)),
            lambda: list(_definition_gradients(definition, inputs, positions, gradients).values()),
        )

    def empty_gradients(_gradients: Any, _results: Any, _backend: str, *inputs: Any) -> Any:
        return [inputs[i].new_empty(inputs[i].shape) for i in positions]

    forward = _define(name, f"({arguments}) -> {returns}", run_forward, lambda _, *x: outputs(*x))
    if positions:
        schema = f"(Tensor[] gradients, Tensor[] results, {arguments}) -> Tensor[]"
        backward = _define(f"{name}_backward", schema, run_backward, empty_gradients)

    def differentiate(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (backend, *inputs), results = _restore(context)
        wanted = [i for i, needed in enumerate(context.needs_input_grad[1:]) if needed]
        plain = not (torch.is_grad_enabled() or transformed() or _vectorized(gradients))
        if not (plain and set(wanted) <= set(positions)):
            found = _definition_gradients(definition, inputs, wanted, gradients)
        else:
            run = run_backward if _unobserved(gradients) else backward
            values = run(list(gradients), results, backend, *inputs)
            found = dict(zip(positions, values, strict=True))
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
            return _kernels(backend, module).forward(*inputs)
        if is_autocast(device):
            with without_autocast(device):
                return operation(*inputs)
        if not has_kernel or transformed():
            return definition(*inputs)
        if not _unobserved(inputs):
            return forward(backend, *inputs)
        return (direct.apply if _needs_gradient(inputs) else run_forward)(backend, *inputs)

    return cast(Definition, operation)


def transformed() -> bool:
    """Whether `torch.func` or forward-mode AD is at work. Only the definitions follow those."""
    return not is_compiling() and _is_transformed()


def _is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _vectorized(gradients: Sequence[Tensor]) -> bool:
    """Whether these come from `autograd.grad(..., is_grads_batched=True)`."""
    return any(map(torch._C._functorch.is_legacy_batchedtensor, gradients))


def _unobserved(inputs: Sequence[Any]) -> bool:
    """Whether nothing traces this call, so that it may skip the dispatcher.

    The dispatcher's time is serial, and so limits what more threads can gain.
    """
    if is_compiling() or _is_observed():
        return False
    return all(type(x) in _ORDINARY and not x.is_meta for x in _tensors(inputs))


def _is_observed() -> bool:
    return bool(
        torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack()
        or torch.autograd.profiler._is_profiler_enabled
    )


def _is_bare(inputs: Sequence[Any]) -> bool:
    """Whether a CPU kernel can take these as they are, with no record kept: the usual case.

    These are the other tests in one pass. Apart, they would outlast a small block's kernel.
    """
    if is_compiling() or _is_observed() or _is_transformed() or torch._C._is_any_autocast_enabled():
        return False
    return _are_plain(inputs, torch.is_grad_enabled())


def _are_plain(values: Sequence[Any], recording: bool) -> bool:
    for x in values:
        kind = type(x)
        if kind in _ORDINARY:
            if x.is_conj() or x.is_neg() or not x.is_contiguous():
                return False
            if recording and x.requires_grad:
                return False
        elif kind not in _NUMBERS and not (kind is list and _are_plain(x, recording)):
            return False
    return True


def _tensors(inputs: Sequence[Any]) -> list[Tensor]:
    flat = [x for value in inputs for x in (value if isinstance(value, list) else [value])]
    return [x for x in flat if isinstance(x, Tensor)]


def _needs_gradient(inputs: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in _tensors(inputs))


def _define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchdfe::{name}", fake, lib=_library)
    return getattr(torch.ops.torchdfe, name).default


@functools.cache
def _kernels(backend: str, name: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGES[backend]}.{name}")


def _plain(values: Sequence[Any]) -> list[Any]:
    """Give tensors the memory that their values suggest: contiguous, no lazy sign."""
    return [
        x.resolve_conj().resolve_neg().contiguous()
        if isinstance(x, Tensor) and (x.is_conj() or x.is_neg() or not x.is_contiguous())
        else (_plain(x) if type(x) is list else x)
        for x in values
    ]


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
