"""Chooses the device, and a batch size that fits it."""

import os

import torch

from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.errors import InputError
from torchdfe.link.convolutional_code import ConvolutionalCode
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.groups import ComputeSettings

# Larger batches gain nothing on a CPU. A constant keeps the counts the same on every machine.
_CPU_BATCH, _CPU_BYTES = 1024, 1 << 30
_CUDA_BATCH = 1 << 16


def choose_device(settings: ComputeSettings, count: int = 1) -> torch.device:
    available = torch.cuda.is_available()
    if settings.device == "cuda" and not available:
        cause = "finds no GPU" if torch.version.cuda else "is a CPU-only build"
        raise InputError(f"--device cuda: PyTorch {torch.__version__} {cause}; use --device cpu")
    if settings.device == "cuda" and settings.backend == "numba":
        raise InputError("--backend numba runs on the CPU; use it with --device cpu")
    if settings.device == "cpu" or not available or settings.backend == "numba":
        if settings.backend == "triton" and os.environ.get("TRITON_INTERPRET") != "1":
            raise InputError(
                "--backend triton needs a GPU; to run its interpreter on the CPU, set "
                "TRITON_INTERPRET=1"
            )
        return torch.device("cpu")
    if count > torch.cuda.device_count():
        raise InputError(f"--devices {count}: there are only {torch.cuda.device_count()} GPUs")
    return torch.device("cuda")


def bytes_per_block(receiver: TurboReceiver, taps: int) -> int:
    """Estimate from above what a block needs without gradients, on the hungriest backend."""
    frame = receiver.frame
    points = 2**frame.constellation.bits_per_symbol
    states = 2**frame.code.memory if isinstance(frame.code, ConvolutionalCode) else 0
    floats = frame.block_size * (5 * points + 30) + frame.block_bits * 10
    floats += frame.info_bits * 14 * states + 16 * (4 * taps) ** 2
    if isinstance(receiver.equalizer, MAPEqualizer):
        floats += receiver.equalizer.states(taps, frame.block_size) * (
            2 * frame.block_size + 8 * points
        )
    return 4 * floats


def fit_batch_size(
    block_bytes: int, device: torch.device, wanted: int | None = None, flag: str = "--batch-size"
) -> int:
    """Return a power of two that fits the device; or `wanted`, if it can fit."""
    if device.type == "cuda":
        # The total, not what is free: a resumed run must come to the same size.
        memory = torch.cuda.get_device_properties(device).total_memory
        budget, largest = memory // 2, _CUDA_BATCH
    else:
        memory, budget, largest = _physical_memory(), _CPU_BYTES, _CPU_BATCH
    if wanted is None:
        return min(1 << max(budget // block_bytes, 1).bit_length() - 1, largest)
    # The fused kernels need only part of the estimate.
    if wanted * block_bytes > 3 * memory:
        raise InputError(
            f"{flag} {wanted:,} needs up to {wanted * block_bytes / 2**30:,.0f} GiB, and the "
            f"device has {memory / 2**30:.0f}; lower it"
        )
    return wanted


def _physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 64 << 30
