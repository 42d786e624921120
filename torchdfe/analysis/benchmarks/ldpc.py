"""The LDPC decoder on the 5G code of rate 1/2: ten rounds, with no early stop."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchdfe.analysis.benchmarks.case import Case, is_installed
from torchdfe.analysis.benchmarks.peers import contest, in_parts, with_compiled
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.information import gaussian_llr
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.decoders.ldpc_decoder import LDPCDecoder
from torchdfe.link.link import random_bits

_INFO_BITS, _ROUNDS = 2048, 10
_SIONNA_RULES = {"sum-product": ("boxplus", "boxplus-phi"), "min-sum": ("minsum",)}


def _received(case: Case, code: LDPCCode, words: int) -> Tensor:
    """Clean enough for Sionna's flooding schedule, its faster one, to find the same bits."""
    generator = torch.Generator(case.device).manual_seed(0)
    sent = code(random_bits(words, code.info_bits, generator, case.device))
    return gaussian_llr(sent, 0.8, generator)


def _decoding(code: LDPCCode, rule: str, llr: Tensor) -> Callable[[], Tensor]:
    decoder = LDPCDecoder(code, _ROUNDS, rule, early_stop=False)
    return torch.no_grad()(lambda: decoder(llr).info_llr)


def _sionna(rule: str, llr: Tensor) -> list[Callable[[], Tensor]]:
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder = LDPC5GEncoder(_INFO_BITS, 2 * _INFO_BITS, device=str(llr.device))
    make = partial(LDPC5GDecoder, encoder, hard_out=False, num_iter=_ROUNDS, device=str(llr.device))
    decoders = [make(cn_update=name) for name in _SIONNA_RULES[rule]]
    whole = [in_parts(form, 1, -llr) for one in decoders for form in with_compiled(one, -llr)]
    return whole + [in_parts(decoder, 8, -llr) for decoder in decoders]


def _same_bits(theirs: Tensor, ours: Tensor) -> bool:
    return float(((theirs > 0) == (ours < 0)).float().mean()) > 0.999


def against_sionna(case: Case, words: int) -> Iterator[Measurement]:
    code = LDPCCode.nr(_INFO_BITS, 2 * _INFO_BITS).to(case.device)
    llr, bits = _received(case, code, words), words * _INFO_BITS
    for rule in _SIONNA_RULES if is_installed("sionna") else ():
        peers, work = {"Sionna": _sionna(rule, llr)}, f"LDPC {rule}, {bits:,} bits"
        rows = contest(case, work, _decoding(code, rule, llr), peers, _same_bits)
        yield from (row._replace(bits=bits) for row in rows)


def both_rules(case: Case, coded_bits: int, info_bits: int, words: int) -> Iterator[Measurement]:
    code = LDPCCode.nr(info_bits, coded_bits).to(case.device)
    llr, work = _received(case, code, words), f"LDPC ({coded_bits}, {info_bits}), {words:,} words"
    calls = {rule: _decoding(code, rule, llr) for rule in _SIONNA_RULES}
    return case.against_first(work, calls, words * info_bits)


def measure(case: Case) -> Iterator[Measurement]:
    short, long = (LDPCCode.nr(n * _INFO_BITS, 2 * n * _INFO_BITS).to(case.device) for n in (1, 10))
    words = max(case.batch_size // 8, 1)
    llr, long_llr = _received(case, short, words), _received(case, long, words)
    yield from against_sionna(case, words)
    for rule in _SIONNA_RULES:
        for count in sorted({max(words // 4, 1), words}):
            calls = {
                f"{count} words of {_INFO_BITS:,}": _decoding(short, rule, llr[:count]),
                "words of 10× the length": _decoding(long, rule, long_llr[:count]),
            }
            yield from case.against_first(f"LDPC {rule}", calls)
