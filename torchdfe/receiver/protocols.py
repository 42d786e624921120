"""One contract for every part of the turbo loop.

A part is called with its inputs, `iteration` and `previous`. It returns any named tuple that has
the required fields, and whose tensors have one row a frame. The loop hands that tuple back as
`previous`, so a part keeps its state in further fields.
"""

import functools
import inspect
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchdfe.checks import shape
from torchdfe.equalizers.own_parts import for_part
from torchdfe.errors import InputError, wrong_type
from torchdfe.link.response import Taps
from torchdfe.link.soft_mapper import SoftSymbols
from torchdfe.torch_private import tree_leaves

KEYWORDS = ("iteration", "previous")
_signature = functools.lru_cache(maxsize=64)(inspect.signature)  # it outlasts a small block's pass


@runtime_checkable
class Estimator(Protocol):
    """Finds the channel. Its output needs `taps` and `noise_var`, as an equalizer takes them."""

    def forward(
        self, samples: Tensor, symbols: SoftSymbols, *, iteration: int, previous: Any
    ) -> tuple[Any, ...]:
        """Take samples [B, R, K+L-1], and what is known of the frame's symbols [B, K]."""


@runtime_checkable
class Canceller(Protocol):
    """Removes what the taps do not explain. Its output needs `samples` and `noise_var`."""

    def forward(
        self,
        samples: Tensor,
        taps: Taps,
        noise_var: Tensor,
        symbols: SoftSymbols,
        *,
        iteration: int,
        previous: Any,
    ) -> tuple[Any, ...]:
        """Take whole frames as an equalizer would, and the last pass's posterior symbols."""


@runtime_checkable
class Equalizer(Protocol):
    """Its output needs `llr` [B, K·Q]. The other fields of `Detection` are used if it has them."""

    def forward(
        self,
        samples: Tensor,
        taps: Taps,
        noise_var: Tensor,
        prior_llr: Tensor | None,
        *,
        iteration: int,
        previous: Any,
    ) -> tuple[Any, ...]:
        """Take samples [B, K+L-1], taps [B, L], σ² [B] and priors [B, K·Q]."""


@runtime_checkable
class Decoder(Protocol):
    """Its output needs the fields of `Decoded`. Early stopping follows a field `converged` [B]."""

    def forward(self, llr: Tensor, *, iteration: int, previous: Any) -> tuple[Any, ...]:
        """Take LLRs [B, coded_bits]. A decoder may leave out either keyword."""


def keywords_of(part: Any, *, unwrap: bool = False) -> tuple[str, ...]:
    """Return those of `KEYWORDS` that a part takes; with `unwrap`, behind a mere wrapper."""
    forward = getattr(part, "forward", part)
    is_method = inspect.ismethod(forward) and not torch.compiler.is_compiling()
    try:
        parameters = (
            _signature(forward.__func__) if is_method else inspect.signature(forward)
        ).parameters
    except ValueError:  # a scripted module has no signature
        return () if unwrap else KEYWORDS
    kinds = [parameter.kind for parameter in parameters.values()]
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        return tuple(name for name in KEYWORDS if name in parameters)
    if unwrap and isinstance(part, nn.Module) and inspect.Parameter.VAR_POSITIONAL in kinds:
        inner = list(part.children())
        return keywords_of(inner[0], unwrap=True) if len(inner) == 1 else KEYWORDS
    return KEYWORDS


def inside(part: Any, kind: type) -> list[Any]:
    """Return the modules of a kind that a part is or holds, so that no wrapper hides them."""
    return [x for x in part.modules() if isinstance(x, kind)] if isinstance(part, nn.Module) else []


def check_part(name: str, part: Any) -> None:
    if isinstance(part, type) or not callable(part):
        raise wrong_type(name, "a module, such as IVDFE(frame.constellation) or BCJR(code)", part)
    if name != "decoder" and (lacking := [x for x in KEYWORDS if x not in keywords_of(part)]):
        raise InputError(f"the {name}'s forward must take the keyword {' and '.join(lacking)}")


def check_output(part: str, output: Any, rows: int, **required: tuple[int, ...] | None) -> None:
    """Hold an output to the contract. A required field may be given the shape of its rows."""
    for name, row in required.items():
        if not hasattr(output, name):
            raise wrong_type(f"the {part}'s output", f"a named tuple with the field {name}", output)
        value = getattr(output, name)
        if row is not None and getattr(value, "shape", None) != (rows, *row):
            found = shape(value) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"the {part}'s {name} must have shape {[rows, *row]}, got {found}")
    for name in getattr(output, "_fields", ()):
        value = getattr(output, name)
        for leaf in (value,) if value is None or isinstance(value, Tensor) else tree_leaves(value):
            if isinstance(leaf, Tensor) and (not leaf.dim() or leaf.shape[0] != rows):
                raise InputError(
                    f"the {part}'s {name} has shape {shape(leaf)}, but each tensor of its output "
                    f"needs {rows} rows, one for each row of its input"
                )


def decode(decoder: Any, llr: Tensor, info_bits: int, iteration: int, previous: Any) -> Any:
    """Call a decoder with the keywords that it takes, and check its output."""
    offered = {"iteration": iteration, "previous": previous}
    keywords = {name: offered[name] for name in keywords_of(decoder, unwrap=True)}
    found = decoder(for_part(decoder, llr), **keywords)
    check_output("decoder", found, len(llr), info_llr=(info_bits,), extrinsic_llr=(llr.shape[1],))
    return found
