"""The kernel for `definitions.posterior`, on short runs, which stay in the cache."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.axes import row, split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.demap import load_precision
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.metrics import RUN, add_distances, label_metrics, moments
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.posterior import outputs


@kernel
def _forward(queue: Any, bits: Any, inputs: Any, means: Any, variances: Any) -> None:
    symbols, variance, prior_llr, points = inputs
    q, axes = len(bits), len(points)
    metrics, llr = local(variance, 1 << q), tile(variance, RUN * q * axes)
    xe, mean = tile(symbols, RUN), tile(symbols, RUN)
    precision, gamma = tile(variance, RUN), tile(variance, RUN)
    setting = flush_denormals()
    for first in claims(queue):
        load(xe, symbols, first, RUN)
        load(llr, prior_llr, first, RUN * q * axes)
        load_precision(precision, variance, first, symbols.shape[1])
        clear(mean, RUN)
        clear(gamma, RUN)
        for axis in range(axes):
            own = row(points, axis)
            for k in range(RUN):
                label_metrics(metrics, llr, k * q * axes + axis, q, -1, axes)
                add_distances(metrics, xe[k], precision[k], own, 1 << q)
                part, spread = moments(metrics, own, 1 << q)
                mean[k] += part
                gamma[k] += spread
        store(mean, means, first, RUN)
        store(gamma, variances, first, RUN)
    restore(setting)


def forward(
    symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    outs, (bits, axes), size = (
        outputs(symbols, variance),
        split_axes(prior_llr, points),
        symbols.shape[1],
    )
    variance = variance[:, None].expand(-1, size if size % RUN else 1).contiguous()
    launch(_forward, -(-symbols.numel() // RUN), bits, (symbols, variance, prior_llr, axes), *outs)
    return outs
