"""The kernel for `definitions.convolve`. Its lanes are consecutive samples."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.lanes import WIDTH, join, splat
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, scalars, tile, vector_at
from torchdfe.ops.cpu.weights import in_form_of
from torchdfe.ops.definitions.convolve import outputs

_RUN = 4 * WIDTH  # samples to a row of the queue


@inline
def _spread(planes: Any, span: int, symbols: Any, b: int, start: int, stop: int) -> None:
    """Put the real parts of symbols[b, start:stop] in `planes`, and `span` later the imaginary."""
    floats = scalars(planes)
    for k in range(start, stop):
        inside = 0 <= k < symbols.shape[1]
        floats[k - start] = symbols[b, k].real if inside else 0.0
        floats[span + k - start] = symbols[b, k].imag if inside else 0.0


@inline
def _filter(h: Any, length: int, planes: Any, span: int, newest: int) -> Any:
    total, floats = splat(h[0], 0.0), scalars(planes)
    for delay in range(length):
        observed = join(vector_at(floats, newest - delay), vector_at(floats, span + newest - delay))
        total += h[delay] * in_form_of(total, observed)
    return total


@inline
def _write(out: Any, at: int, lanes: Any, count: int, parts: int) -> None:
    target, source = scalars(out), scalars(lanes)
    for lane in range(count):
        for part in range(parts):
            target[(at + lane) * parts + part] = source[part * WIDTH + lane]


@kernel
def _forward(queue: Any, parts: Any, symbols: Any, taps: Any, out: Any) -> None:
    count, (_, branches, times, length) = out.shape[2], taps.shape
    span = WIDTH * (_RUN + 1) + length
    h, total, planes = tile(taps, length), tile(taps, 1), tile(taps, 2 * span // WIDTH + 1)
    for first in claims(queue):
        start, stop = first * _RUN, min((first + WIDTH) * _RUN, out.size)
        for line in range(start // count, (stop - 1) // count + 1):
            b, r = divmod(line, branches)
            begin, end = max(start - line * count, 0), min(stop - line * count, count)
            _spread(planes, span, symbols, b, begin - length + 1, end + WIDTH)
            for delay in range(length):
                h[delay] = taps[b, r, 0, delay]
            for n in range(begin, end, WIDTH):
                if times > 1:
                    load(h, taps, line * count + n, length)
                total[0] = _filter(h, length, planes, span, n - begin + length - 1)
                _write(out, line * count + n, total, min(WIDTH, end - n), len(parts))


def forward(symbols: Tensor, taps: Tensor) -> Tensor:
    out = outputs(symbols, taps)
    launch(_forward, -(-out.numel() // _RUN), (0,) * (1 + out.is_complex()), symbols, taps, out)
    return out
