"""The BCJR decoder."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.checks import as_llr, broadcast, shape
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.constant import Constant
from torchdfe.errors import InputError

# In steps for each cell of the register: the longest tail-biting word that is decoded from every
# start state, and how far a longer one is continued around each of its ends.
_SHORT_WORD, _WRAP = 64, 128


class Decoded(NamedTuple):
    """What a decoder returns, at the least."""

    info_llr: Tensor  #: posterior LLRs of the information bits, [..., info_bits]
    extrinsic_llr: Tensor  #: extrinsic LLRs of the coded bits, [..., coded_bits]


class BCJR(nn.Module):
    """The exact (log-MAP) or max-log soft decoder of a convolutional code.

    A tail-biting word of up to 64·memory bits is decoded once for each start state. A longer one
    is continued for 128·memory steps around both ends, and decoded once. That misjudges only paths
    that differ from the likely ones for a whole lap, or for all of that margin.

    >>> code = ConvolutionalCode("13,15")
    >>> llr = 1.0 - 2.0 * code(torch.tensor([1, 0, 1]))
    >>> (BCJR(code)(llr).info_llr < 0).tolist()
    [True, False, True]
    """

    def __init__(self, code: ConvolutionalCode, *, max_log: bool = False) -> None:
        super().__init__()
        if not isinstance(code, ConvolutionalCode):
            raise InputError(f"BCJR decodes a ConvolutionalCode; {code!r} needs its own decoder")
        self.code, self.max_log, bits = code, max_log, torch.from_numpy(code.trellis.numpy())
        self.with_prior = Constant(torch.cat([bits, bits[:, -1:]], dim=1), persistent=False)
        self.with_prior.to(code.trellis.device)

    def forward(
        self,
        llr: Tensor,
        prior_llr: Tensor | None = None,
        *,
        iteration: int = 0,
        previous: Any = None,
    ) -> Decoded:
        """Decode LLRs [..., T·n], 0 where punctured, with priors on the information bits."""
        llr, code = as_llr("llr", llr), self.code
        width, tail = len(code.generators), code.tail
        steps, rest = divmod(llr.shape[-1], width)
        if rest or steps <= tail:
            raise InputError(
                f"llr has shape {shape(llr)}, but a codeword has {f'(k + {tail})' if tail else 'k'}"
                f"·{width} bits; put zeros in place of punctured bits"
            )
        code.check_steps(steps)
        info_shape = (*llr.shape[:-1], steps - tail)
        observed, bits = llr.reshape(-1, steps, width), code.branch_bits
        if prior_llr is not None:
            # A prior is one more observation, of the information bit.
            prior = as_llr("prior_llr", prior_llr, llr, steps - tail)
            prior = pad(broadcast("prior_llr", prior, info_shape), (0, tail))
            observed = torch.cat([observed, prior.reshape(-1, steps, 1)], dim=-1)
            bits = self.with_prior.value().to(llr.device)
        info, extrinsic = self._decode(observed, bits)
        if prior_llr is not None:
            extrinsic = extrinsic[..., :width]
        return Decoded(info.reshape(*info_shape), extrinsic.reshape(*llr.shape))

    def _decode(self, observed: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
        code, steps = self.code, observed.shape[1]
        memory, termination = code.memory, code.termination
        if termination == "zero":
            return ops.bcjr(observed, bits, self.max_log)
        first = 0
        if termination == "tail-biting":
            if steps <= _SHORT_WORD * memory:
                return ops.tail_biting(observed, bits, self.max_log)
            wrap = _WRAP * memory
            places = torch.arange(-wrap, steps + wrap, device=observed.device) % steps
            around = observed[
                :, places
            ]  # unlike `index_select`, its gradient adds in a fixed order
            observed, first = pad(around, (0, 0, memory, 0)), memory + wrap
        # One path joins each state to state zero in `memory` steps. Unobserved, they free that end.
        info, extrinsic = ops.bcjr(pad(observed, (0, 0, 0, memory)), bits, self.max_log)
        return info[:, first : first + steps], extrinsic[:, first : first + steps]
