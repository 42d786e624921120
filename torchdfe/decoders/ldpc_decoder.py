"""The layered belief-propagation decoder of LDPC codes."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.checks import as_llr, as_real, check_finite, check_module, readable, shape
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, choose, wrong_type
from torchdfe.limits import MAX_ROUNDS

#: The check rules, and their default weights.
RULES = {"sum-product": 1.0, "min-sum": 0.75}


class LDPCDecoded(NamedTuple):
    """What `LDPCDecoder` returns, and takes back as `previous`."""

    info_llr: Tensor  #: posterior LLRs of the information bits, [..., info_bits]
    extrinsic_llr: Tensor  #: extrinsic LLRs of the coded bits, [..., coded_bits]
    converged: Tensor  #: whether the decisions satisfy every check, [...]
    unsatisfied: Tensor  #: the number of checks that they fail, [...]
    rounds: Tensor  #: how many this call took, [...]
    messages: Tensor  #: from the checks to the bits, one for each 1 of the matrix
    sum_product: Tensor  #: whether that was the rule; min-sum's LLRs are too large, [...]


class LDPCDecoder(nn.Module):
    """Layered sum-product or normalized min-sum decoding.

    Args:
        code: The `LDPCCode`.
        rounds: The most visits to each check in one call.
        rule: `"sum-product"` or `"min-sum"`.
        early_stop: A word rests once it satisfies every check.
        weights: The factor on the checks' messages: a number, or one for each round, of which the
            last repeats. An `nn.Parameter` trains. By default 0.75 for min-sum, and otherwise 1.

    >>> code = LDPCCode.nr(20, 60)
    >>> decoded = LDPCDecoder(code)(2.0 - 4.0 * code(torch.ones(20)))
    >>> bool(decoded.converged), bool((decoded.info_llr < 0).all())
    (True, True)
    """

    def __init__(
        self,
        code: LDPCCode,
        rounds: int = 20,
        rule: str = "sum-product",
        early_stop: bool = True,
        *,
        weights: Any = None,
    ) -> None:
        super().__init__()
        check_module("code", code, LDPCCode)
        if fault := code.decoding_fault():
            warnings.warn(fault, stacklevel=2)
        self.code, self.rounds = code, check_count("rounds", rounds, 1, MAX_ROUNDS)
        self.rule, self.early_stop = choose("rule", rule, RULES), bool(early_stop)
        values = as_real("weights", RULES[self.rule] if weights is None else weights)
        check_finite("weights", values)
        if values.dim() > 1 or not 1 <= values.numel() <= self.rounds:
            raise InputError(
                f"weights must be one number, or up to {self.rounds}, one for each round; got the "
                f"shape {shape(values)}"
            )
        if readable(values) and values.min() <= 0:
            raise InputError(f"weights must be positive, got {values.min().item():g}")
        trains = isinstance(weights, nn.Parameter)
        self.weights = weights if trains else Constant(values.reshape(-1), persistent=False)
        if not trains:
            self.weights.to(code.sent.device)

    def forward(
        self, llr: Tensor, *, iteration: int = 0, previous: LDPCDecoded | None = None
    ) -> LDPCDecoded:
        """Decode LLRs [..., coded_bits], going on from the messages of `previous`.

        A DFE that has fed back wrong symbols is sure of a burst of wrong bits, which belief
        propagation cannot overrule. So with `previous`, `iteration` i > 0 clips the LLRs at 16/i,
        but not below 2.5 + 4R for the code rate R.
        """
        code, edges = self.code, self.code.layers.edges.value()
        llr = as_llr("llr", llr, length=code.coded_bits)
        batch, flat = llr.shape[:-1], llr.reshape(-1, code.coded_bits)
        if llr.device != edges.device:
            raise InputError(f"llr is on {llr.device}, but the decoder is on {edges.device}")
        if previous is None:
            messages = flat.new_empty(len(flat), 0)
        elif isinstance(previous, LDPCDecoded) and previous.messages.shape == (*batch, len(edges)):
            messages = as_real("previous", previous.messages, llr).reshape(-1, len(edges))
            if check_count("iteration", iteration, 0):
                limit = max(16 / iteration, 2.5 + 4 * code.info_bits / code.coded_bits)
                flat = flat.clamp(-limit, limit)
        else:
            raise wrong_type("previous", "this decoder's output for as many words", previous)
        info, extrinsic, messages, rounds, failed = (
            x.view((*batch, *x.shape[1:]))
            for x in ops.ldpc(
                *(flat, messages, self._weights(llr), code.sent_columns, code.info_columns),
                *(edges, code.layers.shapes, code.size, self.rule == "min-sum", self.early_stop),
            )
        )
        exact = torch.full_like(failed, self.rule == "sum-product", dtype=torch.bool)
        return LDPCDecoded(
            info, extrinsic, failed == 0, failed.long(), rounds.long(), messages, exact
        )

    def _weights(self, like: Tensor) -> Tensor:
        given = self.weights
        values = (given.value(like.dtype) if isinstance(given, Constant) else given).reshape(-1)
        last = values[-1:].expand(max(self.rounds - len(values), 0))
        return torch.cat([values[: self.rounds], last]).to(like)

    def extra_repr(self) -> str:
        return f"{self.rounds} rounds of {self.rule}"
