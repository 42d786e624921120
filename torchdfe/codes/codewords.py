"""Several words of a convolutional code as the code of one frame."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.checks import as_bits, as_indices, check_module
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.codes.puncturing import check_pattern
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_FRAME_SIZE
from torchdfe.ops.definitions.ldpc import added

_LONGEST_PERIOD = 64


class Codewords(nn.Module):
    """A `Frame`'s code, where a standard asks for more than one punctured word.

    Args:
        code: The code of each word.
        bits: The information bits of a word.
        count: The words, which are sent one after another.
        sent: The places in a word of the bits that are sent, in their order. Leave places out to
            puncture, and name them again to repeat. By default each is sent once.
        continued: The register runs on from the frame before. That frame's last `overlap` bits
            then come first among the `info_bits`, and nothing is sent for them.

    >>> Codewords(ConvolutionalCode("7,5"), 1, count=2, sent=[0, 0, 3])(torch.tensor([1, 0]))
    tensor([1, 1, 0, 0, 0, 0], dtype=torch.uint8)
    """

    def __init__(
        self,
        code: ConvolutionalCode,
        bits: int,
        *,
        count: int = 1,
        sent: Any = None,
        continued: bool = False,
    ) -> None:
        super().__init__()
        check_module("code", code, ConvolutionalCode)
        bits = check_count("bits", bits, 1, 16 * MAX_FRAME_SIZE)
        self.code, self.count = code, check_count("count", count, 1, MAX_FRAME_SIZE)
        if continued and (code.termination != "none" or code.recursive or count > 1):
            raise InputError("continued takes one word of a code with no termination or feedback")
        self.overlap, width = code.memory if continued else 0, len(code.generators)
        code.check_steps(self.overlap + bits + code.tail)
        size = width * (bits + code.tail)
        places = torch.arange(size) if sent is None else as_indices("sent", sent)
        if not len(places) or places.min() < 0 or places.max() >= size:
            raise InputError(f"sent must hold places from 0 to {size - 1}")
        _check_puncturing(code, places, bits + code.tail)
        self.sent = Constant(places + width * self.overlap)
        self.word_size = size + width * self.overlap
        self.info_bits, self.coded_bits = self.overlap + count * bits, count * len(places)

    def forward(self, bits: Tensor) -> Tensor:
        words = self.code(as_bits("bits", bits, self.info_bits).unflatten(-1, (self.count, -1)))
        return self.select(words)

    def select(self, words: Tensor) -> Tensor:
        """Return what is sent, [..., coded_bits], of whole words [..., count, word_size]."""
        return words.gather(-1, self.sent.value().expand(*words.shape[:-1], -1)).flatten(-2)

    def combine(self, llr: Tensor) -> Tensor:
        """Add LLRs [..., coded_bits] up in their places in whole words [..., count, word_size]."""
        sent = self.sent.value()
        flat = llr.reshape(-1, len(sent))
        words = added(flat.new_zeros(len(flat), self.word_size), sent, flat)
        return words.view(*llr.shape[:-1], self.count, self.word_size)


def _check_puncturing(code: ConvolutionalCode, places: Tensor, steps: int) -> None:
    """Check the pattern of the places that are sent, if they repeat one."""
    kept = torch.zeros(steps * len(code.generators), dtype=torch.bool).index_fill(0, places, True)
    kept = kept.view(steps, -1)
    for period in range(1, min(steps // 2, _LONGEST_PERIOD) + 1):
        if torch.equal(kept[period:], kept[:-period]):
            check_pattern(code, kept[:period], steps)
            return
