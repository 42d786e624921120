"""A GPU for machines that have none: real values, and CUDA's rules on what may meet.

All memory is the CPU's. A mark on a storage says that it counts as the GPU's, so views follow by
themselves. Each PyTorch call that Python makes is checked, and marks its results. Random numbers
are the CPU's too, so a result can be compared with it. Backward passes run unchecked, and the
operations run their definitions.
"""

import contextlib
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdfe.ops import backend

CPU = torch.device("cpu")
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MAY_CROSS = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}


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
        "is_current_stream_capturing": False,
        **dict.fromkeys(["set_device", "set_rng_state_all", "synchronize", "empty_cache"]),
    }
    with contextlib.ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, x=answer, **__: x))
        stack.enter_context(mock.patch.object(torch, "Generator", _Generator))
        stack.enter_context(mock.patch.dict(backend._DEFAULT_ON, cuda="torch"))
        stack.enter_context(_Rules(kind))
        yield torch.device(kind, 0)
