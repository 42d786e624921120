"""The exact equalizer: the limit for all the others."""

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.checks import without_autocast
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import BlockEqualizer, Detection, PassInput
from torchdfe.errors import InputError
from torchdfe.limits import MAX_MAP_STATES, MAX_MAP_TRELLIS
from torchdfe.ops.definitions.demap import extrinsic_llr
from torchdfe.ops.definitions.metrics import bit_metrics, label_bits, label_metrics

_FADED = 1e-17


class MAPEqualizer(BlockEqualizer):
    """The BCJR equalizer over the channel's M^(L-1) states, of which it takes up to 65,536.

    Its gradients come from the PyTorch definition.
    """

    def states(self, length: int, size: int) -> int:
        """Return the number of states for L taps and K symbols, or refuse them."""
        bits = self.constellation.bits_per_symbol
        states = 2 ** (bits * (length - 1))
        if states > MAX_MAP_STATES:
            raise InputError(
                f"the MAP equalizer would need {2**bits}^{length - 1} states for {length} taps, "
                f"past the limit of {MAX_MAP_STATES:,}; use tv-dfe-ep, or fewer taps or points"
            )
        if states * size > MAX_MAP_TRELLIS:
            raise InputError(
                f"the MAP equalizer would store {states:,} states for each of {size:,} symbols, "
                f"past the limit of {MAX_MAP_TRELLIS:,} in all; use a smaller block size"
            )
        return states

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        states, (samples, taps) = self.states(blocks.length, blocks.size), blocks.one_branch()
        if states == 1:
            # Where a tap has faded to nothing, the symbol is 0 with a huge variance.
            gain = squared(taps[..., 0]) + _FADED * blocks.energy[:, None]
            symbols, variance = (
                samples * taps[..., 0].conj() / gain,
                blocks.noise_var[:, None] / gain,
            )
            return Detection(self.demap(symbols, variance, given.prior_llr))
        points = self.constellation.points_like(blocks.samples)
        bits, metrics = label_bits(points), bit_metrics(given.prior_llr.movedim(-1, 0))
        with without_autocast(points.device):
            priors = label_metrics(metrics, bits).movedim(0, -1)
            likelihoods = ops.channel_trellis(samples, taps, blocks.noise_var, priors, points)
            llr = extrinsic_llr(likelihoods.movedim(-1, 0), metrics, bits, False)
        return Detection(llr.flatten(1))
