"""The equalizer interface, and the base class of the built-in equalizers."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from torchdfe import ops
from torchdfe.checks import as_llr, broadcast
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.errors import check_count
from torchdfe.link.constellation import Constellation, as_constellation


class Detection(NamedTuple):
    """What an equalizer returns. Only `llr` is required. Variances are means over a block."""

    llr: Tensor  #: extrinsic LLRs, [..., K·Q]
    symbols: Tensor | None = None  #: the equalized symbols xe, [..., K]
    equalized_var: Tensor | None = None  #: ve, [...]
    feedback: Tensor | None = None  #: the symbols fed back, [..., K]
    feedback_var: Tensor | None = None  #: vc, as the filters assumed it, [...]
    prior_var: Tensor | None = None  #: va, [...]
    prior_llr: Tensor | None = None  #: the priors that went in, [..., K·Q]


class Turn(NamedTuple):
    """What the turbo loop tells one pass of the equalizer."""

    prior_llr: Tensor  #: [B, K, Q]
    coded: bool  #: whether priors were given at all
    iteration: int
    previous: Detection | None  #: the last pass, with one batch dimension


class Equalizer(nn.Module):
    """Checks and flattens the input of `detect`, which a subclass defines.

    The turbo loop needs no subclass: any module with this `forward` is an equalizer.
    """

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = as_constellation(constellation)

    def forward(
        self,
        samples: Tensor,
        taps: Tensor,
        noise_var: float | Tensor,
        prior_llr: Tensor | None = None,
        *,
        iteration: int = 0,
        previous: Detection | None = None,
    ) -> Detection:
        """Detect blocks of K symbols, in the precision of `samples`.

        Args:
            samples: y, [..., K+L-1].
            taps: h, [L] or [..., L], taken as they are.
            noise_var: σ², a number or [...].
            prior_llr: The decoder's LLRs [..., K·Q], or None without a code.
            iteration: The turbo iteration, from 0.
            previous: What the last iteration returned.
        """
        blocks = as_blocks(samples, taps, noise_var)
        grouped = (len(blocks.samples), blocks.size, self.constellation.bits_per_symbol)
        if prior_llr is None:
            prior = blocks.noise_var.new_zeros(grouped)
        else:
            bits = grouped[1] * grouped[2]
            prior = as_llr("prior_llr", prior_llr, blocks.samples, bits)
            prior = broadcast("prior_llr", prior, (*blocks.batch_shape, bits)).reshape(grouped)
        leading = len(blocks.batch_shape)
        if previous is not None and leading != 1:
            previous = map_tensors(lambda x: x.reshape(grouped[0], *x.shape[leading:]), previous)
        turn = Turn(prior, prior_llr is not None, check_count("iteration", iteration, 0), previous)
        detection = self.detect(blocks, turn)._replace(prior_llr=prior.flatten(1))
        return unflatten(detection, blocks)

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        """Detect checked blocks that have one batch dimension."""
        raise NotImplementedError(f"{type(self).__name__} must define detect")

    def soft_map(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """Return the symbols' means [B, K] and their mean variance [B], for LLRs [B, K, Q]."""
        means, variances = ops.soft_map(llr, self.constellation.points_like(llr))
        return means, variances.mean(1)

    def demap(self, symbols: Tensor, variance: Tensor, prior_llr: Tensor) -> Tensor:
        """Return exact extrinsic LLRs [B, K·Q]; `variance` is [B, 1] or [B, K]."""
        points = self.constellation.points_like(symbols)
        return ops.demap(symbols, variance, prior_llr, points, False).flatten(1)


def unflatten(detection: Detection, blocks: Blocks) -> Detection:
    """Give a detection of `blocks` the caller's leading dimensions."""
    return detection if len(blocks.batch_shape) == 1 else map_tensors(blocks.unflatten, detection)


def map_tensors(function: Callable[[Tensor], Tensor], detection: Detection) -> Detection:
    llr, *others = detection
    return Detection(function(llr), *(None if x is None else function(x) for x in others))
