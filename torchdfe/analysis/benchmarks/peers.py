"""The public BCJR and demapper against Sionna's and komm's, where those are installed."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchdfe.analysis.benchmarks.case import Case, is_installed
from torchdfe.analysis.benchmarks.timing import Measurement, agree, race
from torchdfe.analysis.information import gaussian_llr
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.decoders.bcjr import BCJR
from torchdfe.link.constellation import Constellation
from torchdfe.link.demapper import Demapper
from torchdfe.link.link import random_bits

# A peer may be faster on parts of the batch that fit the cache. It gets the best of these.
_PARTS = (1, 4, 16)


def in_parts(call: Callable[..., Tensor], parts: int, *inputs: Tensor) -> Callable[[], Tensor]:
    chunks = list(zip(*(tensor.chunk(parts) for tensor in inputs), strict=True))
    return lambda: torch.cat([call(*chunk) for chunk in chunks]) if parts > 1 else call(*inputs)


def with_compiled(module: Any, *inputs: Tensor) -> list[Any]:
    """On a GPU a peer is also tried under `torch.compile`, which makes Sionna much faster there."""
    if inputs[0].is_cuda:
        try:
            with torch.inference_mode():
                (compiled := torch.compile(module, dynamic=False))(*inputs)
            return [module, compiled]
        except Exception as error:  # the compiler raises many kinds
            warnings.warn(f"a peer runs uncompiled: {error!r:.200}", stacklevel=2)
    return [module]


def contest(
    case: Case,
    work: str,
    ours: Callable[[], Tensor],
    peers: dict[str, list[Callable[[], Tensor]]],
    check: Callable[[Any, Any], bool] = agree,
) -> Iterator[Measurement]:
    calls = {"torchdfe": ours}
    with torch.inference_mode():
        for name, options in peers.items():
            trial = race({str(i): call for i, call in enumerate(options)}, case.seconds / 8)
            calls[name] = options[int(min(trial, key=trial.__getitem__))]
        times = race(calls, case.seconds, check) if peers else {}
    return (Measurement(work, "torchdfe", name, times["torchdfe"], times[name]) for name in peers)


def _bcjr(case: Case, generator: torch.Generator) -> Iterator[Measurement]:
    code, length = ConvolutionalCode("7,5").to(case.device), 3 * case.block_size // 2 - 2
    bits = random_bits(case.batch_size, length, generator, case.device)
    llr, decoder = gaussian_llr(code(bits), 0.7, generator), BCJR(code)
    peers = {}
    if is_installed("sionna"):
        from sionna.phy.fec.conv import BCJRDecoder

        def sionna(algorithm: str) -> Callable[[Tensor], Tensor]:
            theirs = BCJRDecoder(
                gen_poly=("111", "101"),
                terminate=True,
                hard_out=False,
                algorithm=algorithm,
                device=str(llr.device),
            )
            return lambda values: -theirs(-values)

        peers["Sionna"] = [
            in_parts(sionna(exact), n, llr) for exact in ("map", "log") for n in _PARTS[:2]
        ]
    if is_installed("komm") and case.device.type == "cpu":
        import komm

        other = komm.BCJRDecoder(
            komm.TerminatedConvolutionalCode(komm.ConvolutionalCode([[0o7, 0o5]]), length)
        )

        def decode(values: Tensor) -> Tensor:
            with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
                return torch.from_numpy(other.decode(values.numpy())).float()

        peers["komm"] = [in_parts(decode, n, llr.double()) for n in _PARTS[:2]]
    return contest(case, "exact BCJR", lambda: decoder(llr).info_llr, peers)


def _demapper(case: Case, name: str, generator: torch.Generator) -> Iterator[Measurement]:
    from sionna.phy import mapping

    constellation, variance = Constellation(name).to(case.device), 0.1
    size = constellation.bits_per_symbol
    bits = random_bits(case.batch_size, case.block_size * size, generator, case.device)
    sent, prior = constellation(bits), gaussian_llr(bits, 0.5, generator)
    noise = torch.randn(sent.shape, dtype=sent.dtype, device=sent.device, generator=generator)
    seen, ours, device = sent + variance**0.5 * noise, Demapper(constellation), str(sent.device)
    points = mapping.Constellation("custom", size, points=constellation.points, device=device)
    theirs: Any = mapping.Demapper("app", constellation=points, device=device)

    noise_var = torch.tensor(variance, device=device)

    def sionna(symbols: Tensor, llr: Tensor) -> Tensor:
        # Sionna's LLRs have the other sign, and include the prior.
        return -theirs(symbols, noise_var, -llr.unflatten(1, (-1, size))) - llr

    eager, *compiled = with_compiled(sionna, seen, prior)
    options = [(eager, n) for n in _PARTS] + [(one, 1) for one in compiled]
    peers = {"Sionna": [in_parts(*option, seen, prior) for option in options]}
    return contest(case, f"exact demapper, {name}", lambda: ours(seen, variance, prior), peers)


def measure(case: Case) -> Iterator[Measurement]:
    generator = torch.Generator(case.device).manual_seed(0)
    yield from _bcjr(case, generator)
    if is_installed("sionna"):
        for name in ("8psk", "16qam"):
            yield from _demapper(case, name, generator)
