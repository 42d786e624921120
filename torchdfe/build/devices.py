"""Chooses the device, and a batch size that fits it."""

import logging
import os

import torch
from torch import nn

from torchdfe.codes.codewords import Codewords
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.equalizers.tv_equalizer import TVEqualizer
from torchdfe.errors import InputError
from torchdfe.limits import MAX_TAPS
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.frame import Frame
from torchdfe.link.link import Link
from torchdfe.memory import memory_limit
from torchdfe.processes import is_first_process, launched_processes, own_gpu
from torchdfe.receiver.segments import spans
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.groups import ComputeSettings

log = logging.getLogger("torchdfe")

# Larger batches gain nothing on a CPU. A constant keeps the counts the same on every machine.
_CPU_BATCH, _CPU_BYTES = 1024, 1 << 30
# A GPU gives each block a thread, so the largest need this many. Smaller ones receive a batch in
# parts, but each must be able to draw it whole.
_CUDA_BATCH, _CUDA_BYTES, _CUDA_DRAWN_BYTES = 65_536, 1 << 35, 1 << 31
# Products that one thread gets through in about a second; and the blocks that it takes together.
_PROMPT_WORK, _LANES = 1 << 31, 16


def choose_device(
    settings: ComputeSettings, count: int = 1, *, prefer_cpu: bool = False
) -> torch.device:
    """Return the device of `--device`, for `count` processes.

    `prefer_cpu` is for work on a few blocks at a time, which a GPU only slows. `auto` then
    leaves it on the CPU.
    """
    if prefer_cpu and settings.device == "auto" and settings.backend != "triton":
        return torch.device("cpu")
    available = torch.cuda.is_available()
    if settings.device == "cuda" and not available:
        cause = "finds no GPU" if torch.version.cuda else "is a CPU-only build"
        raise InputError(f"--device cuda: PyTorch {torch.__version__} {cause}; use --device cpu")
    if settings.device == "cuda" and settings.backend == "numba":
        raise InputError("--backend numba runs on the CPU; use it with --device cpu")
    if available and settings.device != "cpu" and settings.backend != "numba":
        if (fault := _try_gpus(count)) is None:
            return torch.device("cuda")
        problem = f"PyTorch {torch.__version__} cannot run on the GPU ({fault})"
        if settings.device == "cuda":
            raise InputError(f"--device cuda: {problem}; use --device cpu")
        log.warning("%s; using the CPU", problem)
        if count > 1:  # a process that this one starts tries only its own GPU, which may be sound
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if settings.backend == "triton" and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(
            "--backend triton needs a GPU; to run its interpreter on the CPU, set "
            "TRITON_INTERPRET=1"
        )
    return torch.device("cpu")


def _try_gpus(count: int) -> str | None:
    """Run a kernel on this process's GPU, or on those that it will start others for."""
    visible = torch.cuda.device_count()
    starts_others = is_first_process() and not launched_processes()
    wanted = range(count) if starts_others else [own_gpu(visible)]
    if wanted[-1] >= visible:
        cause = f"--devices {count}" if starts_others else f"{wanted[-1] + 1} processes on a node"
        raise InputError(f"{cause}: there are only {visible} GPUs")
    try:
        for index in wanted:
            torch.ones(1, device=f"cuda:{index}").add(1).item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def bytes_per_block(receiver: TurboReceiver, taps: int) -> int:
    """Estimate from above what a block needs without gradients, on the hungriest backend."""
    return frame_bytes(receiver.frame, taps) + trellis_bytes(receiver, receiver.frame, taps)


def frame_bytes(frame: Frame, taps: int) -> int:
    """Return the part of `bytes_per_block` that every receiver needs."""
    points = 2**frame.constellation.bits_per_symbol
    floats = frame.size * (5 * points + 30) + frame.block_bits * 10 + 8 * code_edges(frame)
    filters = 16 * (4 * taps) ** 2 if taps <= MAX_TAPS else 64 * taps  # only FFTs take more taps
    return 4 * (floats + frame.info_bits * 14 * _code_states(frame) + filters)


def link_bytes(link: Link) -> int:
    """Return `frame_bytes`, with taps for each sample where they change or may be estimated."""
    return frame_bytes(link.frame, link.length) + _changing_bytes(link)


def drawn_bytes(link: Link) -> int:
    """Estimate what it takes to send a block."""
    symbols = (link.frame.size + link.length) * (8 if link.transmitter else 1)
    return 48 * symbols + 8 * link.frame.block_bits + _changing_bytes(link) // 4


def _changing_bytes(link: Link) -> int:
    frame, branches = link.frame, getattr(link.channel, "branches", 1)
    changes = isinstance(link.channel, ChangingChannel) or branches > 1 or frame.pilots
    return 128 * branches * frame.size * min(link.length, MAX_TAPS) if changes else 0


def default_batch_size(link: Link, device: torch.device, more_bytes: int = 0) -> int:
    """Size a batch by the link alone, so that a further receiver changes no other's blocks."""
    size = usual_batch_size(link_bytes(link) + more_bytes, device)
    drawn = _power_of_two(_CUDA_DRAWN_BYTES // drawn_bytes(link))
    return min(size, drawn) if device.type == "cuda" else size


def trellis_bytes(receiver: nn.Module, frame: Frame, taps: int) -> int:
    points = 2**frame.constellation.bits_per_symbol
    floats = _channel_states(receiver, frame, taps) * (2 * frame.size + 8 * points)
    return 4 * (floats + _list_size(receiver, frame, taps))


def fit_batch_size(
    block_bytes: int, device: torch.device, wanted: int | None = None, flag: str = "--batch-size"
) -> int:
    """Return a power of two that fits the device; or `wanted`, if it can fit."""
    memory = _memory(device)
    if wanted is None:
        return min(usual_batch_size(block_bytes, device), _power_of_two(memory // block_bytes))
    # The fused kernels need only part of the estimate.
    if wanted * block_bytes > 3 * memory:
        raise InputError(
            f"{flag} {wanted:,} needs up to {wanted * block_bytes / 2**30:,.1f} GiB of memory, and "
            f"this process may use {memory / 2**30:.1f}; lower it, or --block-size"
        )
    return wanted


def usual_batch_size(block_bytes: int, device: torch.device) -> int:
    """Return the default size of a batch. It decides the counts, so no `ulimit` changes it."""
    on_gpu = device.type == "cuda"
    budget, largest = (_CUDA_BYTES, _CUDA_BATCH) if on_gpu else (_CPU_BYTES, _CPU_BATCH)
    return min(_power_of_two(budget // block_bytes), largest)


def blocks_per_call(receiver: nn.Module, frame: Frame, taps: int, device: torch.device) -> int:
    """Return how many blocks fit the memory, and are equalized soon enough to hear Ctrl-C."""
    needed = frame_bytes(frame, taps) + trellis_bytes(receiver, frame, taps)
    fitting = _power_of_two(_memory(device) // needed)
    if device.type == "cuda":
        return fitting
    points, filters = 2**frame.constellation.bits_per_symbol, 3 * min(taps, MAX_TAPS) ** 3
    varying = any(isinstance(part, TVEqualizer) for part in receiver.modules())
    work = frame.size * points * (4 + 4 * _channel_states(receiver, frame, taps))
    work += filters * (frame.size if varying else 4) + frame.info_bits * _code_states(frame)
    work += 32 * _list_size(receiver, frame, taps)
    work += code_edges(frame) * sum(getattr(part, "rounds", 0) for part in receiver.children())
    return min(fitting, max(_power_of_two(_PROMPT_WORK // work), _LANES) * torch.get_num_threads())


def code_edges(frame: Frame) -> int:
    """Return the number of an LDPC decoder's messages."""
    return frame.code.layers.edges.shape[0] if isinstance(frame.code, LDPCCode) else 0


def _code_states(frame: Frame) -> int:
    code = frame.code.code if isinstance(frame.code, Codewords) else frame.code
    return 2**code.memory if isinstance(code, ConvolutionalCode) else 0


def _channel_states(receiver: nn.Module, frame: Frame, taps: int) -> int:
    starts, stops = spans(frame, taps)
    exact = [part for part in receiver.modules() if isinstance(part, MAPEqualizer)]
    return sum(part.states(taps, int((stops - starts).max())) for part in exact)


def _list_size(receiver: nn.Module, frame: Frame, taps: int) -> int:
    lists = [part for part in receiver.modules() if isinstance(part, ListDFE)]
    return sum(part.branches(taps, frame.size) for part in lists)


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        # The total, not what is free: the same command must be cut into the same calls.
        return torch.cuda.get_device_properties(device).total_memory
    return memory_limit()


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
