"""The layout of a frame: encode, puncture, pad, interleave, scramble, map, add prefix, pilots."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.checks import as_bits, as_complex, as_indices, as_llr
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.codes.puncturing import (
    Pattern,
    check_pattern,
    kept_bits,
    puncturing_pattern,
    stored_fit,
)
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_BLOCK_SIZE, MAX_FRAME_SIZE, MAX_LONG_TAPS
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.link.interleaver import random_bits_of, random_permutation
from torchdfe.link.pilots import Pilots

PRIOR_LIMIT = 30.0
# At high SNR one wrong prior can draw wrong LLRs of hundreds from the equalizer. Unclipped, they
# outvote their neighbours in the decoder, and later iterations spread the error.
EXTRINSIC_LIMIT = 60.0
_SCRAMBLER_SEED = 188


class Frame(nn.Module):
    """The transmitter: maps bits [..., info_bits] to a frame of symbols [..., size].

    A convolutional code takes the longest trellis whose punctured output fits the K·Q bits of
    the block. Known zeros pad the rest, and a seeded random interleaver follows. Without `blocks`
    and `pilots`, a frame is one block of K symbols.

    Args:
        constellation: The points, or their name.
        code: None, a `ConvolutionalCode`, or your own module that has the attributes
            `info_bits` and `coded_bits` and encodes [..., info_bits] into [..., coded_bits].
        rate: `"1/2"`, `"2/3"`, `"3/4"` or `"5/6"`, by a pattern that suits the code. By default
            nothing is punctured.
        puncture: A pattern in place of `rate`, with a row for each generator: `"1 1; 0 1"`.
        block_size: K, in symbols.
        seed: Chooses the interleaver.
        blocks: The blocks of K symbols that one codeword fills.
        cyclic_prefix: This many of each block's last symbols are also sent before it.
        pilots: Known symbols before each block and after the last one: a number of fixed
            pseudo-random QPSK symbols, your own symbols, or a row of them for each probe.
        pilot_positions: The places of all pilots in the frame, if they are to stand elsewhere.
            `pilots` then has one symbol for each, or is left out. The data fill the other places.
        scrambler: Bits that are added to the interleaved ones, over and over; or True for fixed
            pseudo-random ones.
        rotation: Factors of size 1 that turn the data symbols, over and over.
        interleaver: Your own permutation: sent bit i is bit `interleaver[i]` of the punctured and
            padded codeword.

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
        blocks: int = 1,
        pilots: Any = None,
        pilot_positions: Any = None,
        scrambler: Any = None,
        rotation: Any = None,
        interleaver: Any = None,
        cyclic_prefix: int = 0,
    ) -> None:
        super().__init__()
        self.constellation, self.code = as_constellation(constellation), code
        self.block_size = check_count("block_size", block_size, 1, MAX_BLOCK_SIZE)
        self.blocks = check_count("blocks", blocks, 1, MAX_FRAME_SIZE // self.block_size)
        self.data_size = self.block_size * self.blocks
        self.block_bits = self.data_size * self.constellation.bits_per_symbol
        self.cyclic_prefix = check_count("cyclic_prefix", cyclic_prefix, 0, MAX_LONG_TAPS)
        period = self.cyclic_prefix + self.block_size
        self.prefixed_size = check_count(
            "the symbols in a frame", period * self.blocks, 1, MAX_FRAME_SIZE
        )
        self.pilots = None
        if pilot_positions is not None or not (
            pilots is None or (isinstance(pilots, int) and not pilots)
        ):
            self.pilots = Pilots(pilots, pilot_positions, period, self.blocks)
        self.size = self.pilots.size if self.pilots else self.prefixed_size
        self.scrambler = _scrambler(scrambler, self.block_bits)
        self.rotation = _rotation(rotation, self.data_size)
        self.info_bits, kept = self._fit(rate, puncture)
        self.coded_bits, self._rate = len(kept), rate

        sent = kept.nonzero()[:, 0]
        codeword_index = pad(sent, (0, self.block_bits - len(sent)), value=self.coded_bits)
        if interleaver is not None:
            codeword_index = codeword_index[_permutation(interleaver, self.block_bits)]
        elif code is not None:
            seed = check_count("seed", seed, 0, 2**63 - 1)
            codeword_index = codeword_index[random_permutation(self.block_bits, seed)]
        self._is_reordered = code is not None or interleaver is not None
        self.interleaver = Constant(codeword_index)
        self.deinterleaver = Constant(self._inverse(codeword_index), persistent=False)
        self.register_load_state_dict_pre_hook(_from_version_1)
        self.register_load_state_dict_pre_hook(_take_stored_pattern)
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
            pattern = puncturing_pattern(code, rate, puncture)
            kept = kept_bits(pattern, capacity)
            if len(kept) <= code.tail:
                raise InputError(
                    f"block_size {self.block_size} holds {capacity} bits, too few for the code's "
                    "tail and one information bit"
                )
            code.check_steps(len(kept))
            check_pattern(code, pattern, len(kept), rate)
            return len(kept) - code.tail, kept.flatten()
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
        """Information bits a symbol: tail, puncturing, padding, prefix and pilots count."""
        return self.info_bits / self.size

    def ebn0_db(self, esn0_db: float) -> float:
        return esn0_db - 10 * math.log10(self.spectral_efficiency)

    def esn0_db(self, ebn0_db: float) -> float:
        return ebn0_db + 10 * math.log10(self.spectral_efficiency)

    def forward(self, bits: Tensor) -> Tensor:
        return self.place(self.constellation(self.encode(bits)))

    def place(self, data: Tensor) -> Tensor:
        """Turn the data symbols by the `rotation`, and add the prefixes and the pilots."""
        data = data * self.rotation.value(data.dtype) if self.rotation else data
        data = self.with_prefix(data)
        return self.pilots.insert(data) if self.pilots else data

    def with_prefix(self, values: Tensor) -> Tensor:
        """Repeat the values of the data symbols, or of their bits, for the cyclic prefixes."""
        if not self.cyclic_prefix:
            return values
        blocks = values.unflatten(-1, (self.blocks, self.block_size, -1))
        laps, rest = divmod(self.cyclic_prefix, self.block_size)
        ends = blocks[..., self.block_size - rest :, :]
        return torch.cat([ends, *[blocks] * (laps + 1)], dim=-2).flatten(-3)

    def without_prefix(self, values: Tensor, *, add: bool = False) -> Tensor:
        """The reverse. With `add`, as for LLRs, a prefix's values count too."""
        if not self.cyclic_prefix:
            return values
        blocks = values.unflatten(-1, (self.blocks, self.cyclic_prefix + self.block_size, -1))
        if not add:
            return blocks[..., self.cyclic_prefix :, :].flatten(-3)
        laps = pad(blocks, (0, 0, -self.cyclic_prefix % self.block_size, 0))
        return laps.unflatten(-2, (-1, self.block_size)).sum(-3).flatten(-3)

    def data(self, symbols: Tensor) -> Tensor:
        """Return the symbols of frames [..., size] that are no pilots or prefixes, turned back."""
        if self.pilots:
            symbols = symbols.index_select(-1, self.pilots.data_positions.value())
        symbols = self.without_prefix(symbols)
        return symbols * self.rotation.value(symbols.dtype).conj() if self.rotation else symbols

    def encode(self, bits: Tensor) -> Tensor:
        """Return the bits [..., K·Q] that label the frame's data symbols."""
        bits = as_bits("bits", bits, self.info_bits)
        if self.code is not None:
            bits = as_bits("the code's output", self.code(bits), self.coded_bits)
        return self.interleave(bits)

    def interleave(self, bits: Tensor) -> Tensor:
        """Puncture, pad, interleave and scramble a codeword's uint8 bits."""
        if self._is_reordered:
            bits = pad(bits, (0, 1)).gather(-1, self.codeword_index.expand(*bits.shape[:-1], -1))
        return bits ^ (self.scrambler.value() < 0) if self.scrambler else bits

    def to_decoder(self, llr: Tensor) -> Tensor:
        """Deinterleave and depuncture LLRs [..., K·Q] into [..., coded_bits] within ±60."""
        llr = self._scrambled(as_llr("llr", llr, length=self.block_bits))
        return _rearrange(llr, self.block_index, 0.0, EXTRINSIC_LIMIT)

    def to_equalizer(self, llr: Tensor) -> Tensor:
        """Puncture and interleave LLRs [..., coded_bits] into priors [..., K·Q] within ±30."""
        llr = as_llr("llr", llr, length=self.coded_bits)
        return self._scrambled(_rearrange(llr, self.codeword_index, PRIOR_LIMIT, PRIOR_LIMIT))

    def to_bits(self, llr: Tensor) -> Tensor:
        """Return the LLRs of the bits of a frame that has no code, however large they are."""
        llr = self._scrambled(llr)
        return _rearrange(llr, self.block_index, 0.0, math.inf) if self._is_reordered else llr

    def _scrambled(self, llr: Tensor) -> Tensor:
        return llr * self.scrambler.value(llr.dtype) if self.scrambler else llr

    def extra_repr(self) -> str:
        return f"{self.info_bits} bits in {self.size} symbols"


def _scrambler(given: Any, size: int) -> Constant | None:
    """Return the signs [size] that a scrambler gives to LLRs."""
    if given is None or given is False:
        return None
    bits = random_bits_of(size, _SCRAMBLER_SEED) if given is True else as_bits("scrambler", given)
    if bits.dim() != 1 or not len(bits):
        raise InputError("scrambler must be True, or a vector of zeros and ones")
    return Constant(1 - 2 * bits.double().repeat(-(-size // len(bits)))[:size])


def _rotation(given: Any, size: int) -> Constant | None:
    if given is None:
        return None
    turns = as_complex("rotation", given).detach().cpu().to(torch.complex128)
    if turns.dim() != 1 or not len(turns) or (turns.abs() - 1).abs().max() > 1e-4:
        raise InputError("rotation must be a vector of complex numbers of size 1")
    return Constant(turns.sgn().repeat(-(-size // len(turns)))[:size])


def _permutation(given: Any, size: int) -> Tensor:
    order = as_indices("interleaver", given)
    if not torch.equal(order.sort().values, torch.arange(size)):
        raise InputError(f"interleaver must hold each of the numbers from 0 to {size - 1} once")
    return order


def _from_version_1(_frame: Frame, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if prefix + "codeword_index" in state:
        state[prefix + "interleaver.values"] = state.pop(prefix + "codeword_index")
        state.pop(prefix + "block_index", None)


def _take_stored_pattern(frame: Frame, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """The interleaver holds the pattern, and the rate's other pattern may fit one step more."""
    index, code = state.get(prefix + "interleaver.values"), frame.code
    if index is None or index.is_meta or not isinstance(code, ConvolutionalCode):
        return
    if (kept := stored_fit(code, frame._rate, index, frame.block_bits)) is not None:
        frame.info_bits, frame.coded_bits = len(kept) - code.tail, kept.numel()


def _invert_loaded(frame: Frame, *_: Any) -> None:
    if not frame.codeword_index.is_meta:
        frame.deinterleaver.assign(frame._inverse(frame.codeword_index))


def _rearrange(llr: Tensor, index: Tensor, fill: float, limit: float) -> Tensor:
    if llr.dim() == 2:
        return ops.rearrange(llr, index, fill, limit)
    flat = ops.rearrange(llr.reshape(-1, llr.shape[-1]), index, fill, limit)
    return flat.view(*llr.shape[:-1], len(index))
