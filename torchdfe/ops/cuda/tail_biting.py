"""`definitions.tail_biting`, by `ops.start_states`."""

from functools import partial

from torchdfe.ops import start_states
from torchdfe.ops.cuda.lanes.bcjr import decode_rows, differentiate_rows

forward = partial(start_states.forward, decode_rows)
backward = partial(start_states.backward, decode_rows, differentiate_rows)
