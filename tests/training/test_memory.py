import pytest
import torch

import torchdfe as td
from tests.helpers import make_link
from torchdfe.training.memory import step_bytes


def kept_bytes(receiver, taps, changing, backend):
    """What autograd keeps for each block, counted on meta tensors."""
    count, kept = receiver.frame.size + taps - 1, {}

    def keep(tensor):
        kept[tensor.untyped_storage()._cdata] = tensor
        return tensor

    def empty(*shape, dtype=torch.complex64):
        return torch.empty(64, *shape, dtype=dtype, device="meta", requires_grad=True)

    heard = empty(count), empty(taps)
    if changing:
        heard = empty(1, count), td.ChannelResponse(empty(1, count, taps))
    with td.use_backend(backend), torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        receiver.to("meta")(*heard, empty(dtype=torch.float32))
    return sum(tensor.untyped_storage().nbytes() for tensor in kept.values()) / 64


@pytest.mark.parametrize(
    ("modulation", "size", "taps", "changing", "backend"),
    [
        ("8psk", 256, 5, False, "triton"),
        ("8psk", 16, 50, False, "triton"),
        ("8psk", 256, 16, True, "triton"),
        ("4pam", 8, 24, False, "torch"),
        ("8psk", 8, 50, False, "torch"),
    ],
)
def test_the_estimate_bounds_what_a_step_keeps(modulation, size, taps, changing, backend):
    frame = make_link(modulation, block_size=size).frame
    receiver = td.TurboReceiver(frame, td.IVDFE(modulation), iterations=0)
    estimate = step_bytes(receiver, taps, changing, torch.device("cpu"), backend)
    assert estimate / 6 < kept_bytes(receiver, taps, changing, backend) < estimate
    assert step_bytes(receiver, taps, changing, torch.device("cuda"), backend) >= estimate
