"""Work that every release can do, because it takes only the public interface.

Run as a script, this file serves whichever torchdfe is on the path: it reads a line of JSON that
names a workload, does it, and answers. So it must import nothing else of the package.
"""

import functools
import importlib
import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

td: Any = importlib.import_module("torchdfe")

ESN0_DB = 15.0  # where the standard receiver reaches a BER of 1e-3
CALIBRATION = "proakis-c-8psk-r12"
SELF_ITERATED = f"{CALIBRATION}-si2"
SMALL_BLOCK, _SMALL_BLOCKS = 16, 20
LONG_WORD = 82_944  # the longest of MIL-STD-188-110C


class Size(NamedTuple):
    """That of the standard case."""

    device: str
    batch_size: int
    block_size: int


def _standard(size: Size, calibration: str | None) -> tuple[Any, Any]:
    code = td.ConvolutionalCode("7,5")
    frame = td.Frame(td.Constellation("8psk"), code, block_size=size.block_size)
    learned = calibration and td.Calibration.load(calibration)
    receiver = td.TurboReceiver(frame, td.IVDFE(frame.constellation, calibration=learned))
    link = td.Link(frame, td.Channel("proakis-c")).to(size.device)
    generator = torch.Generator(size.device).manual_seed(0)
    return receiver.to(size.device), link(size.batch_size, ESN0_DB, generator)


def receiving(size: Size, calibration: str | None = None) -> Callable[[], Tensor]:
    receiver, sent = _standard(size, calibration)
    return torch.no_grad()(lambda: receiver(sent.samples, sent.taps, sent.noise_var).llr)


def small_blocks(size: Size, calibration: str | None = None) -> Callable[[], Tensor]:
    """Nearly all host time. It repeats, so that asking another process for it counts for little."""
    receive = receiving(Size(size.device, 1, SMALL_BLOCK), calibration)
    return lambda: [receive() for _ in range(_SMALL_BLOCKS)][-1]


def training(size: Size) -> Callable[[], Tensor]:
    """Return a forward and backward pass through a full calibration."""
    receiver, sent = _standard(size, CALIBRATION)
    parameters = list(receiver.requires_grad_().parameters())

    def step() -> Tensor:
        llr = receiver(sent.samples, sent.taps, sent.noise_var).llr
        loss = binary_cross_entropy_with_logits(llr, (1.0 - sent.bits[:, None]).expand_as(llr))
        return torch.cat([gradient.flatten() for gradient in torch.autograd.grad(loss, parameters)])

    return step


def decoding(
    size: Size, code: Any, words: int, bits: int, ebn0_db: float = 3.0, max_log: bool = False
) -> Callable[[], Tensor]:
    """Return a call of the BCJR, on words of a rate-1/2 code that met Gaussian noise."""
    generator, mean = torch.Generator().manual_seed(0), 2 * 10 ** (ebn0_db / 10)
    signs = 1.0 - 2.0 * code(torch.randint(2, (words, bits), generator=generator))
    llr = mean * signs + (2 * mean) ** 0.5 * torch.randn(signs.shape, generator=generator)
    decoder, llr = td.BCJR(code, max_log=max_log).to(size.device), llr.to(size.device)
    return torch.no_grad()(lambda: decoder(llr).info_llr)


def short_words(size: Size, **options: Any) -> Callable[[], Tensor]:
    code = td.ConvolutionalCode("13,15", recursive=True)
    return decoding(size, code, size.batch_size, 3 * size.block_size // 2, **options)


def long_word(size: Size, words: int = 1, times: int = 1, **options: Any) -> Callable[[], Tensor]:
    """The long word, which grows and shrinks with the block, `times` over or cut into `words`."""
    bits = times * LONG_WORD * size.block_size // 256 // words
    return decoding(size, td.ConvolutionalCode("133,171", **options), words, bits)


DECODERS: dict[str, Callable[[Size], Callable[[], Tensor]]] = {
    "BCJR at 3 dB": short_words,
    "BCJR at 20 dB": partial(short_words, ebn0_db=20.0),
    "max-log BCJR": partial(short_words, max_log=True),
    "BCJR of one long word": long_word,
}
WORKLOADS: dict[str, Callable[[Size], Callable[[], Tensor]]] = {
    "whole receiver": receiving,
    "with a calibration": partial(receiving, calibration=CALIBRATION),
    f"one small block, {_SMALL_BLOCKS} times": small_blocks,
    "the same with a calibration and 2 self-iterations": partial(
        small_blocks, calibration=SELF_ITERATED
    ),
    "training step": training,
    **DECODERS,
}


def _serve(size: Size) -> None:
    prepared = functools.lru_cache(1)(lambda name: WORKLOADS[name](size))
    print(json.dumps(td.__file__), flush=True)
    for line in sys.stdin:
        output = prepared(json.loads(line))().flatten()
        # A sample of the output: enough to compare, and too little to count in the time.
        print(json.dumps(output[:: max(len(output) // 32, 1)].tolist()), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[2]))
    _serve(Size(*json.loads(sys.argv[1])))
