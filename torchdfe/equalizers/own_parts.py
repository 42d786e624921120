"""What a user's own part is given."""

from typing import Any

from torch import Tensor

from torchdfe.ops import layout
from torchdfe.torch_private import tree_map_only


def batch_first(values: Any) -> Any:
    """Make those tensors among `values` contiguous that lie with their blocks last."""
    return tree_map_only(
        Tensor, lambda x: layout.contiguous(x) if layout.is_blocks_last(x) else x, values
    )


def for_part(part: Any, values: Any) -> Any:
    """Our parts take any layout, but another may call `.view`."""
    return values if type(part).__module__.startswith("torchdfe.") else batch_first(values)
