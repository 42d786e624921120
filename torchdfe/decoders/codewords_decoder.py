"""The decoder of `Codewords`, and the choice of a frame's default decoder."""

from typing import Any

from torch import Tensor, nn

from torchdfe.codes.codewords import Codewords
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.decoders.bcjr import BCJR, Decoded
from torchdfe.decoders.ldpc_decoder import LDPCDecoder


class CodewordsDecoder(nn.Module):
    def __init__(self, codewords: Codewords) -> None:
        super().__init__()
        self.codewords, self.bcjr = codewords, BCJR(codewords.code)

    def forward(self, llr: Tensor, *, iteration: int = 0, previous: Any = None) -> Decoded:
        words = self.codewords.combine(llr)
        info, extrinsic = self.bcjr(words)
        # To a bit that is repeated, its other copies are news too.
        copies = self.codewords.select(words) - llr
        return Decoded(info.flatten(-2), self.codewords.select(extrinsic) + copies)


def default_decoder(code: nn.Module) -> nn.Module:
    if isinstance(code, LDPCCode):
        return LDPCDecoder(code)
    return CodewordsDecoder(code) if isinstance(code, Codewords) else BCJR(code)  # type: ignore[arg-type]
