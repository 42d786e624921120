"""The BCJR decoder."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.checks import as_llr, broadcast, shape
from torchdfe.errors import InputError
from torchdfe.link.convolutional_code import ConvolutionalCode


class Decoded(NamedTuple):
    """What a decoder returns. Any module that maps LLRs [B, coded_bits] to this is a decoder."""

    info_llr: Tensor  #: posterior LLRs of the information bits, [..., info_bits]
    extrinsic_llr: Tensor  #: extrinsic LLRs of the coded bits, [..., coded_bits]


class BCJR(nn.Module):
    """The exact (log-MAP) or max-log soft decoder of a zero-terminated convolutional code.

    >>> code = ConvolutionalCode("13,15")
    >>> llr = 1.0 - 2.0 * code(torch.tensor([1, 0, 1]))
    >>> (BCJR(code)(llr).info_llr < 0).tolist()
    [True, False, True]
    """

    def __init__(self, code: ConvolutionalCode, *, max_log: bool = False) -> None:
        super().__init__()
        if not isinstance(code, ConvolutionalCode):
            raise InputError(f"BCJR decodes a ConvolutionalCode; {code!r} needs its own decoder")
        self.code, self.max_log = code, max_log

    def forward(self, llr: Tensor, prior_llr: Tensor | None = None) -> Decoded:
        """Decode LLRs [..., T·n], 0 where punctured, with priors on the information bits."""
        llr = as_llr("llr", llr)
        width, memory = len(self.code.generators), self.code.memory
        steps, rest = divmod(llr.shape[-1], width)
        if rest or steps <= memory:
            raise InputError(
                f"llr has shape {shape(llr)}, but a codeword has (k + {memory})·{width} bits; "
                "put zeros in place of punctured bits"
            )
        self.code.check_steps(steps)
        info_shape = (*llr.shape[:-1], steps - memory)
        observed, bits = llr.reshape(-1, steps, width), self.code.branch_bits
        if prior_llr is not None:
            # A prior is one more observation, of the information bit.
            prior = as_llr("prior_llr", prior_llr, llr, steps - memory)
            prior = pad(broadcast("prior_llr", prior, info_shape), (0, memory))
            observed = torch.cat([observed, prior.reshape(-1, steps, 1)], dim=-1)
            bits = torch.cat([bits, bits[:, -1:]], dim=1)
        info, extrinsic = ops.bcjr(observed, bits, self.max_log)
        return Decoded(info.reshape(info_shape), extrinsic[..., :width].reshape(llr.shape))
