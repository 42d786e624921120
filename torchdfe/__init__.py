"""Differentiable turbo equalization in PyTorch.

>>> import torch, torchdfe as td
>>> frame = td.Frame(td.Constellation("8psk"), td.ConvolutionalCode("7,5"), rate="1/2")
>>> link = td.Link(frame, td.Channel("proakis-c"))
>>> receiver = td.TurboReceiver(frame, td.IVDFE(frame.constellation), iterations=4)
>>> sent = link(8, esn0_db=22.0, generator=torch.Generator().manual_seed(0))
>>> received = receiver(sent.samples, sent.taps, sent.noise_var)
>>> int((received.bits != sent.bits).sum())
0
"""

from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Public too, but outside `__all__`: `import *` must not wait for Lightning.
_ON_LIGHTNING = {"LinkData": "link_data", "ReceiverTask": "receiver_task"}

if TYPE_CHECKING:
    from torchdfe._api import *  # noqa: F403
    from torchdfe.training.link_data import LinkData as LinkData
    from torchdfe.training.receiver_task import ReceiverTask as ReceiverTask
else:
    # Loaded on first use, so that `torchdfe --help` does not wait for PyTorch.
    def __getattr__(name: str) -> object:
        import importlib.util

        if name in _ON_LIGHTNING:
            module = importlib.import_module(f"torchdfe.training.{_ON_LIGHTNING[name]}")
            return getattr(module, name)
        if name == "__all__":
            return [x for x in dir(importlib.import_module("torchdfe._api")) if x[0] != "_"]
        if not (name.startswith("_") or importlib.util.find_spec(f"torchdfe.{name}")):
            api = importlib.import_module("torchdfe._api")
            if hasattr(api, name):
                return getattr(api, name)
        raise AttributeError(f"module 'torchdfe' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_ON_LIGHTNING, *__getattr__("__all__")})
