"""Any code on an uncoded capture: the sent bits are a codeword plus a scrambler that is known."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.link.frame import Frame
from torchdfe.receiver.protocols import decode


class Descrambled(NamedTuple):
    info_llr: Tensor
    extrinsic_llr: Tensor
    converged: Tensor | None
    unsatisfied: Tensor | None
    sum_product: Tensor | None
    codeword: Tensor | None  #: for the best pass, where no checks are counted
    signs: Tensor  #: the scrambler of each block
    intact: Tensor  #: 0 for the bits that are erased
    inner: Any  #: the real decoder's output


class EmulatedCode(nn.Module):
    """The code and the decoder of a block that has one codeword between two margins.

    The margins belong to other codewords, so it tells the equalizer nothing about them.
    """

    def __init__(self, frame: Frame, decoder: nn.Module, margin: int) -> None:
        super().__init__()
        self.frame, self.decoder = frame, decoder
        self.margin = margin * frame.constellation.bits_per_symbol
        self.info_bits, self.coded_bits = frame.info_bits, frame.block_bits + 2 * self.margin
        self.signs = self.intact = torch.ones(())

    def draw(self, sent_bits: Tensor, intact: Tensor, generator: torch.Generator) -> Tensor:
        """Return messages [B, info_bits], and take the scramblers that make them `sent_bits`.

        The decoder hears only of the symbols that are `intact` [B, K].
        """
        self.intact = intact.repeat_interleave(self.frame.constellation.bits_per_symbol, 1)
        shape = len(sent_bits), self.info_bits
        messages = torch.randint(2, shape, generator=generator, dtype=torch.uint8)
        self.signs = 1.0 - 2.0 * (self.frame.encode(messages.to(sent_bits.device)) ^ sent_bits)
        return messages

    def forward(self, llr: Tensor, *, iteration: int, previous: Descrambled | None) -> Descrambled:
        # Stopping early leaves blocks out, so the scramblers travel with the state.
        signs, intact = (self.signs, self.intact) if previous is None else previous[-3:-1]
        coded = self.frame.to_decoder(llr[:, self.margin : -self.margin] * signs * intact)
        inner = decode(self.decoder, coded, self.info_bits, iteration, previous and previous.inner)
        news = pad(self.frame.to_equalizer(inner.extrinsic_llr) * signs, (self.margin,) * 2)
        converged, checks, rule = (getattr(inner, name, None) for name in Descrambled._fields[2:5])
        word = None
        if checks is None:
            word = (llr < 0).to(torch.uint8)  # the margins have only the equalizer's decisions
            scrambled = self.frame.encode(inner.info_llr < 0) ^ (signs < 0)
            word[:, self.margin : -self.margin] = scrambled
        return Descrambled(
            inner.info_llr, news, converged, checks, rule, word, signs, intact, inner
        )
