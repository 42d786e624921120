"""`definitions.tail_biting`, by `ops.start_states`."""

from functools import partial
from typing import Any

from torchdfe.ops import start_states
from torchdfe.ops.cpu.bcjr_backward import differentiate_rows
from torchdfe.ops.cpu.bcjr_forward import decode_rows


def _on_array(function: Any, *arguments: Any) -> Any:
    return function(*arguments[:-1], arguments[-1].numpy())


_decode, _differentiate = partial(_on_array, decode_rows), partial(_on_array, differentiate_rows)
forward = partial(start_states.forward, _decode)
backward = partial(start_states.backward, _decode, _differentiate)
