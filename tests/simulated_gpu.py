"""A GPU for machines that have none: real values, and CUDA's rules on what may meet.

All memory is the CPU's. A mark on a storage says that it counts as the GPU's, so views follow by
themselves. Each PyTorch call that Python makes is checked, and marks its results. Random numbers
are the CPU's too, so a result can be compared with it. Backward passes run unchecked, and the
operations run their definitions.

A CUDA graph records PyTorch's operators with their tensors, and a replay runs them again on the
same memory, with no Python in between. As on a GPU, its outputs hold nothing until then, and a wait
for the device during the capture is an error.
"""

import contextlib
import time
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from torchdfe.ops import backend

CPU = torch.device("cpu")
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MAY_CROSS = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}
_READS = {"item", "tolist", "numpy", "nonzero", "unique", "equal", "allclose", "masked_select"}
_READS |= {"__bool__", "__int__", "__float__", "__complex__", "__index__"}

#: The waits for the device and the replays so far, and whether a capture is under way.
activity = SimpleNamespace(waits=0, replays=0, capturing=False)


def _wait(*_):
    if activity.capturing:
        raise RuntimeError("called a synchronizing CUDA operation")
    activity.waits += 1


def _tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


def _is_marked(tensor):
    return getattr(tensor.untyped_storage(), "is_on_gpu", False)


class _Generator(torch.Generator):
    device = CPU

    def __new__(cls, device=CPU):
        return super().__new__(cls)

    def __init__(self, device=CPU):
        self.device = torch.device(device)


class _Graph(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.generators = [], [torch.default_generator]

    def register_generator_state(self, generator):
        self.generators.append(generator)

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not (operator.is_view or torch.Tag.inplace_view in operator.tags):
            # Aliases, whose shapes no later call changes.
            call = tree_map_only(Tensor, Tensor.detach, (args, kwargs or {}, result))
            self.calls.append((operator, *call))
        return result

    @contextlib.contextmanager
    def capture(self, *_, **__):
        states = [generator.get_state() for generator in self.generators]
        activity.capturing = True
        try:
            with self:
                yield
        finally:
            activity.capturing = False
        for generator, state in zip(self.generators, states, strict=True):
            generator.set_state(state)
        for operator, args, _, result in self.calls:
            given = {x.untyped_storage().data_ptr() for x in _tensors(args)}
            for made in _tensors(result):
                if made.untyped_storage().data_ptr() not in given:
                    made.data.fill_(1)
            assert "local_scalar" not in str(operator) or not _is_marked(args[0]), "a hidden wait"

    @torch.no_grad()
    def replay(self):
        activity.replays += 1
        with torch._C.DisableTorchFunction():
            for operator, args, kwargs, result in self.calls:
                found = operator(*args, **kwargs)
                for old, new in zip(_tensors(result), _tensors(found), strict=True):
                    if old.data_ptr() != new.data_ptr():
                        old.copy_(new)


class _Event:
    def __init__(self, enable_timing):
        self.seconds = None

    def record(self, _stream):
        self.seconds = time.perf_counter()

    def elapsed_time(self, later):
        return 1e3 * (later.seconds - self.seconds)


class _Rules(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            name = getattr(function.__self__, "__name__", "")
        if name in ("device", "is_cpu", "is_cuda") and isinstance(args[0], Tensor):
            device = self.device if _is_marked(args[0]) else CPU
            return device if name == "device" else name == f"is_{device.type}"
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        given = list(_tensors([args, *kwargs.values()]))
        marked = any(map(_is_marked, given))
        masks = name == "__getitem__" and any(x.dtype == torch.bool for x in given[1:])
        if marked and (name in _READS or masks):
            _wait()
        if marked and name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError("a tensor on the GPU cannot become an array; use .cpu() first")
            return args[0].numpy(force=True).copy()
        if marked and name not in _MAY_CROSS:
            self._check_together(name, args, given)
        if name in _MAY_CROSS:
            marked = _is_marked(args[0] if name != "__set__" else given[-1])
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            marked, kwargs["device"] = torch.device(kwargs["device"]).type != "cpu", CPU
            if marked and name == "tensor":
                _wait()
            if name in ("as_tensor", "asarray"):  # which would share the memory
                return self._move("cuda" if marked else "cpu", function(*args, **kwargs))
        generator = kwargs.get("generator")
        if generator is not None and (generator.device.type != "cpu") != marked:
            raise RuntimeError(f"{name}: the generator is on {generator.device}, the tensor is not")
        result = function(*args, **kwargs)
        return self._mark(result) if marked and name != "_base" else result

    def _check_together(self, name, args, given):
        if name in _INDEXING and _is_marked(args[0]):
            return  # indices and assigned values may come from the CPU
        if name == "__setitem__" and not any(map(_is_marked, _tensors(args[1]))):
            return
        in_place = name.endswith("_") and not name.endswith("__") and isinstance(args[0], Tensor)
        strays = [
            x for x in given if not _is_marked(x) and (x.dim() or (in_place and x is args[0]))
        ]
        if strays:
            raise RuntimeError(f"{name}: expected all tensors on {self.device}, but one is on cpu")

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        device, dtype = (CPU, None) if name == "cpu" else (self.device, None)
        if name in ("to", "type_as"):
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            if args and isinstance(args[0], Tensor) and _is_marked(args[0]):
                device = self.device
        if device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        marked = _is_marked(tensor) if device is None else device.type != "cpu"
        if marked != _is_marked(tensor):
            _wait()
        moved = tensor.to(dtype or tensor.dtype, copy=copy or marked != _is_marked(tensor))
        return self._mark(moved) if marked else moved

    def _mark(self, result):
        for tensor in _tensors(result):
            tensor.untyped_storage().is_on_gpu = True
        return result


@contextlib.contextmanager
def simulated_gpu(kind="cuda"):
    """Within the block, PyTorch has one device of this kind."""
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_properties": SimpleNamespace(total_memory=16 << 30),
        "get_device_capability": (7, 0),
        "get_device_name": "simulated GPU",
        "get_rng_state_all": [],
        "memory_reserved": 0,
        "stream": contextlib.nullcontext(),
        **dict.fromkeys(["set_device", "set_rng_state_all", "empty_cache", "graph_pool_handle"]),
        **dict.fromkeys(["get_rng_state", "set_rng_state", "Stream", "current_stream"]),
        **dict.fromkeys(["get_sync_debug_mode", "set_sync_debug_mode"]),
    }
    parts = {"CUDAGraph": _Graph, "graph": _Graph.capture, "Event": _Event, "synchronize": _wait}
    parts["is_current_stream_capturing"] = lambda: activity.capturing
    activity.waits = activity.replays = 0
    with contextlib.ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, x=answer, **__: x))
        stack.enter_context(mock.patch.multiple(torch.cuda, **parts))
        stack.enter_context(mock.patch.object(torch, "Generator", _Generator))
        stack.enter_context(mock.patch.dict(backend._DEFAULT_ON, cuda="torch"))
        stack.enter_context(_Rules(kind))
        yield torch.device(kind, 0)
