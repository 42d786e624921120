"""The soft demapper."""

import math

from torch import Tensor, nn

from torchdfe import ops
from torchdfe.checks import as_complex, as_llr, as_variance, broadcast, shape
from torchdfe.errors import InputError
from torchdfe.link.constellation import Constellation, as_constellation

# Keeps the gradient with respect to a variance, which goes as its inverse square, in float32.
MIN_VARIANCE = 1e-12


class Demapper(nn.Module):
    """Extrinsic LLRs, ln P(0)/P(1), of symbols seen in complex Gaussian noise.

    Args:
        constellation: The points.
        max_log: Keep only the likeliest point for each value of a bit.

    >>> import torch
    >>> Demapper(Constellation("bpsk"))(torch.tensor([0.5 + 0j]), noise_var=0.25)
    tensor([8.])
    """

    def __init__(self, constellation: Constellation | str, *, max_log: bool = False) -> None:
        super().__init__()
        self.constellation, self.max_log = as_constellation(constellation), max_log

    def forward(
        self, symbols: Tensor, noise_var: float | Tensor, prior_llr: Tensor | None = None
    ) -> Tensor:
        """Return LLRs [..., K·Q] for `symbols` [..., K] and priors [..., K·Q].

        `noise_var` is a number, one value for each block [...], or one for each symbol [..., K].
        """
        symbols = as_complex("symbols", symbols)
        variance = as_variance("noise_var", noise_var, symbols).clamp(min=MIN_VARIANCE)
        if variance.dim() == symbols.dim() - 1:
            variance = variance[..., None]
        elif variance.dim() not in (0, symbols.dim()):
            raise InputError(
                f"noise_var has shape {shape(variance)}; for symbols {shape(symbols)} give a "
                "number, a value for each block or a value for each symbol"
            )
        constellation, (*batch, size) = self.constellation, symbols.shape
        width = 1 if variance.shape[-1:] in ((), (1,)) else size
        variance = broadcast("noise_var", variance, (*batch, width))
        count, bits = math.prod(batch), constellation.bits_per_symbol
        llr_shape = (*batch, size * bits)
        if prior_llr is None:
            prior = variance.new_zeros(llr_shape)
        else:
            prior = as_llr("prior_llr", prior_llr, symbols, size * bits)
        llr = ops.demap(
            symbols.reshape(count, size),
            variance.reshape(count, width),
            broadcast("prior_llr", prior, llr_shape).reshape(count, size, bits),
            constellation.points_like(symbols),
            self.max_log,
        )
        return llr.reshape(*llr_shape)
