"""Every name of PyTorch's that we need and that has no public form. Check these on an upgrade."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_leaves_with_path as tree_leaves_with_path
from torch.utils._pytree import tree_map as tree_map
from torch.utils._pytree import tree_map_only as tree_map_only
from torch.utils._pytree import tree_map_with_path as tree_map_with_path


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode AD is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_observed() -> bool:
    """Whether a tracer, a dispatch mode or the profiler wants to see each operator."""
    return bool(
        torch.jit.is_tracing()
        or torch._C._len_torch_dispatch_stack()
        or torch.autograd.profiler._is_profiler_enabled
    )


def is_any_autocast() -> bool:
    """Quicker than asking for one kind of device."""
    return torch._C._is_any_autocast_enabled()


def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether this comes from `autograd.grad(..., is_grads_batched=True)`."""
    return torch._C._functorch.is_legacy_batchedtensor(gradient)


@contextmanager
def autograd_inside_operator() -> Iterator[None]:
    """Let autograd work again in an operator's implementation, where it is switched off."""
    guard, keys = torch._C._SetExcludeDispatchKeyGuard, torch.DispatchKey
    with guard(keys.AutogradFunctionality, False), guard(keys.ADInplaceOrView, False):
        yield


def core_library() -> str:
    """The path of the compiled library through which PyTorch's OpenMP is found."""
    return torch._C.__file__


def has_values(tensor: Tensor) -> bool:
    """Whether `tensor` can be read: it is not meta, not fake, and not a batch of `vmap`'s."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return False
        tensor = functorch.get_unwrapped(tensor)
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def has_hooks(module: nn.Module) -> bool:
    """Whether anything watches the calls of a module or of its parts."""
    everywhere = nn.modules.module
    if everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks:
        return True
    return any(part._forward_hooks or part._forward_pre_hooks for part in module.modules())


def writes_to(tensor: Tensor) -> int:
    """A count that rises whenever `tensor` is changed in place."""
    return tensor._version


def stop_allocating_to(pool: tuple[int, int], device: torch.device) -> None:
    """Tell CUDA's allocator that the capture of a graph into `pool` is over."""
    torch._C._cuda_endAllocateToPool(device.index, pool)
