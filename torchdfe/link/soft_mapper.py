"""The soft mapper."""

from typing import NamedTuple

from torch import Tensor, nn

from torchdfe import ops
from torchdfe.checks import as_llr
from torchdfe.link.constellation import Constellation, as_constellation


class SoftSymbols(NamedTuple):
    """What is known of each symbol."""

    mean: Tensor  #: [..., K]
    variance: Tensor  #: [..., K]


class SoftMapper(nn.Module):
    """Turns the LLRs [..., K·Q] of independent bits into the means and variances of symbols.

    >>> import torch
    >>> SoftMapper(Constellation("bpsk"))(torch.tensor([0.0, -torch.inf]))
    SoftSymbols(mean=tensor([ 0.+0.j, -1.+0.j]), variance=tensor([1., 0.]))
    """

    def __init__(self, constellation: Constellation | str) -> None:
        super().__init__()
        self.constellation = as_constellation(constellation)

    def forward(self, prior_llr: Tensor) -> SoftSymbols:
        constellation = self.constellation
        llr = constellation.group("prior_llr", as_llr("prior_llr", prior_llr))
        points = constellation.points_like(llr)
        if llr.dim() == 3:
            return SoftSymbols(*ops.soft_map(llr, points))
        mean, variance = ops.soft_map(llr.reshape(1, -1, llr.shape[-1]), points)
        return SoftSymbols(mean.view(llr.shape[:-1]), variance.view(llr.shape[:-1]))
