"""CUDA graphs, which hand a GPU a call's hundreds of kernels in one launch."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.torch_private import (
    has_hooks,
    stop_allocating_to,
    tree_leaves,
    tree_map,
    tree_map_only,
    writes_to,
)

_CHECK_EVERY = 256  # replays; a number that changes outside the modules is frozen in a graph
_TOLERANCE = 1e-3  # of a result's largest value: atomic sums differ from run to run
_MAX_GRAPHS, _MAX_ITEMS = 512, 256


class Graphed:
    """Calls `function`, and replays a call that recurs on a GPU as a CUDA graph.

    The arguments are tensors, generators, modules and plain values, in tuples if need be. The
    results are tensors without gradients, and are the caller's to keep. A call recurs if the
    shapes, the plain values and the modules' attributes do. So the first is eager, and compiles the
    kernels. The second is captured, and its replay is checked against an eager run.

    If a capture fails or a replay differs, one warning names `what`, and all calls are eager from
    then on. So are, with no warning, those of a module that has hooks or changes itself.
    """

    def __init__(self, function: Callable[..., Any], what: str) -> None:
        self.function, self.what, self.has_failed = function, what, False
        self._graphs: dict[Hashable, _Graph | None] = {}
        self._shared: tuple[Any, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphed, (self.function, self.what)  # a copy records its own graphs

    def __call__(self, *arguments: Any) -> Any:
        leaves = tree_leaves(arguments)
        if self.has_failed or (key := _key(leaves)) is None:
            return self.function(*arguments)
        device = next(x.device for x in leaves if isinstance(x, Tensor))
        if key not in self._graphs or not (self._graphs[key] or _has_room(device)):
            found = self.function(*arguments)
            if len(self._graphs) < _MAX_GRAPHS and _key(leaves) == key:
                self._graphs[key] = None
            return found
        graph = self._graphs[key] = self._graphs[key] or _Graph(leaves)
        if graph.replays % _CHECK_EVERY:
            return graph.replay(leaves)
        inputs = iter(graph.inputs)
        run = partial(self.function, *tree_map(lambda _: next(inputs), arguments))
        graph.load(leaves)
        with torch.random.fork_rng([device]):  # so that the replay draws the same numbers
            expected = _copied(run())
        try:
            if not graph.replays:
                # Results are copied out at once, so all graphs can work in the same memory.
                if self._shared is None:
                    self._shared = torch.cuda.graph_pool_handle(), torch.cuda.Stream(device)
                graph.capture(run, *self._shared)
            found = graph.replay(leaves)
            if not all(map(_agree, tree_leaves(found), tree_leaves(expected))):
                self._give_up("its replay differs from an eager run")
        except Exception as error:  # a user's part may raise anything
            self._give_up(f"{type(error).__name__}: {error}".strip().partition("\n")[0][:200])
        return expected

    def _give_up(self, cause: str) -> None:
        self.has_failed = True
        self._graphs.clear()
        message = f"{self.what} runs without a CUDA graph, which is slower ({cause})"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


class _Graph:
    """One recording, with the inputs that it reads and the outputs that it writes."""

    def __init__(self, leaves: list[Any]) -> None:
        self.inputs = [
            torch.Generator(x.device) if isinstance(x, torch.Generator) else _copied(x)
            for x in leaves
        ]
        self.graph, self.replays = torch.cuda.CUDAGraph(), 0

    def load(self, leaves: list[Any]) -> None:
        for own, given in zip(self.inputs, leaves, strict=True):
            if isinstance(own, Tensor):
                own.copy_(given)
            elif isinstance(own, torch.Generator):
                own.set_state(given.get_state())

    def capture(self, run: Callable[[], Any], pool: Any, stream: Any) -> None:
        for generator in (x for x in self.inputs if isinstance(x, torch.Generator)):
            self.graph.register_generator_state(generator)
        try:
            with _capturing(self.graph, pool, stream), _refusing_to_wait():
                self.outputs = run()
        except Exception:
            # A capture that CUDA has broken off leaves the allocator unable to free its cache, and
            # PyTorch 2.11 unable to draw random numbers until another has ended.
            with contextlib.suppress(Exception):
                stop_allocating_to(pool, stream.device)
            with contextlib.suppress(Exception), _capturing(torch.cuda.CUDAGraph(), None, stream):
                pass
            raise

    def replay(self, leaves: list[Any]) -> Any:
        self.load(leaves)
        self.graph.replay()
        self.replays += 1
        for own, given in zip(self.inputs, leaves, strict=True):
            if isinstance(own, torch.Generator):
                given.set_state(own.get_state())
        return _copied(self.outputs)


@contextlib.contextmanager
def _capturing(graph: Any, pool: Any, stream: Any) -> Iterator[None]:
    # `torch.cuda.graph` leaves its stream current if the capture breaks. And by default it
    # would break at a call from another thread, such as NCCL's watchdog.
    with (
        warnings.catch_warnings(action="ignore"),
        torch.cuda.stream(stream),
        torch.cuda.graph(graph, pool, stream, capture_error_mode="thread_local"),
    ):
        yield


@contextlib.contextmanager
def _refusing_to_wait() -> Iterator[None]:
    """Let PyTorch raise at a wait for the device, before CUDA sees it and breaks the capture."""
    before = torch.cuda.get_sync_debug_mode()
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


def _has_room(device: torch.device) -> bool:
    """Whether a graph's memory fits beside that of eager calls. Larger calls hardly gain."""
    total = torch.cuda.get_device_properties(device).total_memory
    return 2.5 * torch.cuda.memory_reserved(device) < total


def _key(leaves: list[Any]) -> Hashable | None:
    """Return all that a graph would freeze of a call; None if it has to be eager."""
    tensors = [x for x in leaves if isinstance(x, Tensor)]
    if not tensors or not all(x.is_cuda and not x.requires_grad for x in tensors):
        return None
    if torch.cuda.is_current_stream_capturing():
        return None
    key: list[Any] = [torch.is_grad_enabled(), torch.is_inference_mode_enabled()]
    key.append(torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda"))
    for leaf in leaves:
        if isinstance(leaf, Tensor):
            key.append((leaf.shape, leaf.dtype, leaf.device))
        elif not isinstance(leaf, torch.Generator):
            key.append(leaf)
        if isinstance(leaf, nn.Module):
            if has_hooks(leaf):  # a replay would skip them
                return None
            key += [_state(value) for part in leaf.modules() for value in vars(part).values()]
    return tuple(key)


def _state(value: Any, depth: int = 2) -> Hashable:
    if value is None or isinstance(value, int | float | complex | str | nn.Module):
        return value
    if isinstance(value, Tensor):
        if nn.parameter.is_lazy(value) or value.layout != torch.strided:
            return id(value)
        # A graph reads a parameter anew at each replay. Other tensors that change are state.
        is_state = not (isinstance(value, nn.Parameter) or value.is_inference())
        return value.data_ptr(), value.requires_grad, is_state and writes_to(value)
    if isinstance(value, dict | list | tuple) and value and depth:
        items = itertools.islice(value.values() if isinstance(value, dict) else value, _MAX_ITEMS)
        return len(value), *(_state(item, depth - 1) for item in items)
    return None


def _copied(values: Any) -> Any:
    return tree_map_only(Tensor, Tensor.clone, values)


def _agree(found: Any, expected: Any) -> bool:
    if not isinstance(expected, Tensor):
        return found == expected
    if not (expected.numel() and (expected.is_floating_point() or expected.is_complex())):
        return torch.equal(found, expected)
    largest = float(expected.abs().nan_to_num(0.0, 0.0).max())
    return torch.allclose(found, expected, 0, _TOLERANCE * largest, equal_nan=True)
