"""Estimates what a block needs in a training step."""

import torch

from torchdfe.build.devices import code_edges, trellis_bytes
from torchdfe.equalizers.fd_equalizer import FDEqualizer
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.receiver.turbo_receiver import TurboReceiver


def step_bytes(
    receiver: TurboReceiver, taps: int, changing: bool, device: torch.device, backend: str
) -> int:
    """Return an estimate from above, for `taps` that may be `changing` within a block."""
    frame, equalizer, sweeps = receiver.frame, receiver.equalizer, receiver.iterations + 1
    # A sweep keeps about 40 floats a bit for the backward pass, and some for each sample's taps.
    kept = 160 * frame.block_bits + 64 * frame.size * taps * changing
    if isinstance(equalizer, FDEqualizer):
        return sweeps * (equalizer.self_iterations + 1) * (kept + 128 * (frame.size + taps))
    if isinstance(equalizer, IVDFE):
        sweeps *= equalizer.self_iterations + 1
        (window, axis), calls = equalizer.view(), equalizer.prediction_steps + 1
        samples = (sum(window.sides(taps)) + 1) * (1 if axis is None else 2)
        sets = -(-frame.size // equalizer.stretch) if changing else 1
        fused, plain = 32 * sets * samples, 48 * sets * samples * (samples + taps)
    else:
        # This also refuses a search that is too large.
        calls, fused, plain = 1, 64 * frame.size * taps, 8 * trellis_bytes(receiver, frame, taps)
    # An LDPC decoder keeps its messages. Its definition keeps 16 values an edge for each round, and
    # a GPU's kernel one, for one pass at a time.
    edges, rounds = code_edges(frame), getattr(receiver.decoder, "rounds", 0)
    kept += (
        4
        * edges
        * (16 * rounds if backend == "torch" else 3 + rounds // sweeps * (device.type == "cuda"))
    )
    if backend == "torch":
        return sweeps * (kept + calls * plain)
    # A kernel keeps only the filters. On a GPU, one at a time needs scratch for the whole batch,
    # or falls back on its definition.
    return sweeps * (kept + calls * fused) + (plain if device.type == "cuda" else 0)


def canceller_bytes(symbols: int, passes: int) -> int:
    """Return what a canceller adds: its hidden layers keep about 250 floats a symbol."""
    return 1024 * symbols * passes
