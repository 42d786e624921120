"""The layout of a block: encode, puncture, pad, interleave, map."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.checks import as_bits, as_llr
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_BLOCK_SIZE
from torchdfe.link.constant import Constant
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.link.convolutional_code import ConvolutionalCode
from torchdfe.link.interleaver import random_permutation
from torchdfe.link.puncturing import Pattern, kept_bits, puncturing_pattern

PRIOR_LIMIT = 30.0
# At high SNR one wrong prior can draw wrong LLRs of hundreds from the equalizer. Unclipped, they
# outvote their neighbours in the decoder, and later iterations spread the error.
EXTRINSIC_LIMIT = 60.0


class Frame(nn.Module):
    """The transmitter: maps bits [..., info_bits] to a block of symbols [..., K].

    A convolutional code takes the longest trellis whose punctured output fits the K·Q bits of
    the block. Known zeros pad the rest, and a seeded random interleaver follows.

    Args:
        constellation: The points, or their name.
        code: None, a `ConvolutionalCode`, or your own module that has the attributes
            `info_bits` and `coded_bits` and encodes [..., info_bits] into [..., coded_bits].
        rate: `"1/2"`, `"2/3"`, `"3/4"` or `"5/6"`. By default nothing is punctured.
        puncture: A pattern in place of `rate`, with a row for each generator: `"1 1; 0 1"`.
        block_size: K, in symbols.
        seed: Chooses the interleaver.

    >>> Frame(Constellation("8psk"), ConvolutionalCode("7,5"), rate="2/3").info_bits
    510
    """

    _version = 2

    def __init__(
        self,
        constellation: Constellation | str,
        code: nn.Module | None = None,
        *,
        rate: str | None = None,
        puncture: Pattern | None = None,
        block_size: int = 256,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.constellation, self.code = as_constellation(constellation), code
        self.block_size = check_count("block_size", block_size, 1, MAX_BLOCK_SIZE)
        self.block_bits = self.block_size * self.constellation.bits_per_symbol
        self.info_bits, kept = self._fit(rate, puncture)
        self.coded_bits = len(kept)

        sent = kept.nonzero()[:, 0]
        codeword_index = pad(sent, (0, self.block_bits - len(sent)), value=self.coded_bits)
        if code is not None:
            seed = check_count("seed", seed, 0, 2**63 - 1)
            codeword_index = codeword_index[random_permutation(self.block_bits, seed)]
        self.interleaver = Constant(codeword_index)
        self.deinterleaver = Constant(self._inverse(codeword_index), persistent=False)
        self.register_load_state_dict_pre_hook(_from_version_1)
        self.register_load_state_dict_post_hook(_invert_loaded)

    @property
    def codeword_index(self) -> Tensor:
        """Each bit of the block's place in the codeword; for padding, one past the end."""
        return self.interleaver.value()

    @property
    def block_index(self) -> Tensor:
        """Each bit of the codeword's place in the block; if it is punctured, one past the end."""
        return self.deinterleaver.value()

    def _inverse(self, codeword_index: Tensor) -> Tensor:
        sent = codeword_index[codeword_index != self.coded_bits]
        if not 0 <= sent.min() <= sent.max() < self.coded_bits or len(sent.unique()) < len(sent):
            raise InputError("the interleaver is no permutation; unlike frames cannot be averaged")
        block_index = codeword_index.new_full((self.coded_bits + 1,), self.block_bits)
        block_index[codeword_index] = torch.arange(self.block_bits, device=block_index.device)
        return block_index[:-1]

    def _fit(self, rate: str | None, puncture: Pattern | None) -> tuple[int, Tensor]:
        """Return the number of information bits, and which bits of the codeword are sent."""
        code, capacity = self.code, self.block_bits
        if isinstance(code, ConvolutionalCode):
            kept = kept_bits(puncturing_pattern(len(code.generators), rate, puncture), capacity)
            if len(kept) <= code.memory:
                raise InputError(
                    f"block_size {self.block_size} holds {capacity} bits, too few for the code's "
                    "tail and one information bit"
                )
            code.check_steps(len(kept))
            return len(kept) - code.memory, kept.flatten()
        if rate is not None or puncture is not None:
            raise InputError("rate and puncture apply only to a convolutional code")
        if code is None:
            return capacity, torch.ones(capacity, dtype=torch.bool)
        if not (hasattr(code, "info_bits") and hasattr(code, "coded_bits")):
            raise InputError(
                "code must be a ConvolutionalCode, or a module with the attributes info_bits and "
                f"coded_bits; got {code!r}"
            )
        coded_bits = check_count("code.coded_bits", code.coded_bits, 1)
        if coded_bits > capacity:
            raise InputError(
                f"block_size {self.block_size} holds {capacity} bits, but the code has {coded_bits}"
            )
        info_bits = check_count("code.info_bits", code.info_bits, 1, coded_bits)
        return info_bits, torch.ones(coded_bits, dtype=torch.bool)

    @property
    def spectral_efficiency(self) -> float:
        """Information bits a symbol: tail, puncturing and padding count."""
        return self.info_bits / self.block_size

    def ebn0_db(self, esn0_db: float) -> float:
        return esn0_db - 10 * math.log10(self.spectral_efficiency)

    def esn0_db(self, ebn0_db: float) -> float:
        return ebn0_db + 10 * math.log10(self.spectral_efficiency)

    def forward(self, bits: Tensor) -> Tensor:
        return self.constellation(self.encode(bits))

    def encode(self, bits: Tensor) -> Tensor:
        """Return the bits [..., K·Q] that label the block's symbols."""
        bits = as_bits("bits", bits, self.info_bits)
        if self.code is None:
            return bits
        codeword = as_bits("the code's output", self.code(bits), self.coded_bits)
        index = self.codeword_index.expand(*bits.shape[:-1], -1)
        return pad(codeword, (0, 1)).gather(-1, index)

    def to_decoder(self, llr: Tensor) -> Tensor:
        """Deinterleave and depuncture LLRs [..., K·Q] into [..., coded_bits] within ±60."""
        llr = as_llr("llr", llr, length=self.block_bits)
        return _rearrange(llr, self.block_index, 0.0, EXTRINSIC_LIMIT)

    def to_equalizer(self, llr: Tensor) -> Tensor:
        """Puncture and interleave LLRs [..., coded_bits] into priors [..., K·Q] within ±30."""
        llr = as_llr("llr", llr, length=self.coded_bits)
        return _rearrange(llr, self.codeword_index, PRIOR_LIMIT, PRIOR_LIMIT)

    def extra_repr(self) -> str:
        return f"{self.info_bits} bits in {self.block_size} symbols"


def _from_version_1(_frame: Frame, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if prefix + "codeword_index" in state:
        state[prefix + "interleaver.values"] = state.pop(prefix + "codeword_index")
        state.pop(prefix + "block_index", None)


def _invert_loaded(frame: Frame, *_: Any) -> None:
    if not frame.codeword_index.is_meta:
        frame.deinterleaver.assign(frame._inverse(frame.codeword_index))


def _rearrange(llr: Tensor, index: Tensor, fill: float, limit: float) -> Tensor:
    flat = ops.rearrange(llr.reshape(-1, llr.shape[-1]), index, fill, limit)
    return flat.view(*llr.shape[:-1], len(index))
