"""The list DFE: the MMSE DFE with N survivors in place of one decision."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchdfe import ops
from torchdfe.calibration.calibration import Calibration, as_calibration
from torchdfe.calibration.list_tuning import ListStatistics, ListTuning, Outcome, SearchSettings
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import BlockEqualizer, Detection, PassInput
from torchdfe.equalizers.list_search import (
    Beliefs,
    Found,
    Pruning,
    Received,
    search,
    search_axes,
    search_line,
)
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_LIST_BRANCHES, MAX_LIST_TRELLIS, MAX_SURVIVORS
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import PRIOR_LIMIT
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT

# The least variance of a Gaussian, so that a wrong prior cannot hide the right path.
_VARIANCE_FLOOR = 0.01
# A search that prunes cannot be surer than this LLR. The kernels are quicker for knowing it.
_PRUNED_LIMIT = 40.0
# For 16-QAM, two steps of 4 branches cost nearly as much as one of 16, and prune twice.
_SEARCHED_BY_AXIS = ("64qam", "256qam")


class ListDFE(BlockEqualizer):
    """A BCJR equalizer over a short list of paths, behind the filters of the MMSE DFE.

    One survivor is a DFE, and M^(L-1) of them are the MAP equalizer. Gradients hold the choice of
    survivors fixed.

    Args:
        constellation: The points.
        survivors: N. By default as many as there are points, but from 8 to 128.
        calibration: Learned settings, made for `"list-dfe"`.

    >>> ListDFE("16qam").survivors
    16
    """

    def __init__(
        self,
        constellation: Constellation | str,
        survivors: int | None = None,
        *,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__(constellation)
        self._points = 2**self.constellation.bits_per_symbol
        self._steps = 2 if self.constellation.name in _SEARCHED_BY_AXIS else 1
        self._choices = 2 ** (self.constellation.bits_per_symbol // self._steps)
        most = min(MAX_LIST_BRANCHES // self._choices, MAX_SURVIVORS)
        if survivors is None:
            survivors = min(max(self._points, 8), 128, most)
        self.survivors = check_count("survivors", survivors, 1, most)
        self.tuning = ListTuning()
        if calibration is not None:
            self.tuning = as_calibration(calibration).bind("list-dfe", self.constellation)

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        received, length = _received(blocks), blocks.taps.shape[-1]
        self.branches(length, blocks.size)
        states = self._states(length, blocks.size)
        exact = self.survivors >= states
        statistics = ListStatistics(
            given.prior_llr.flatten(1),
            blocks.noise_var / blocks.energy,
            given.iteration,
            given.last,
            0.0 if exact else self._points / self.survivors,
            self._points,
            self.constellation.is_real,
        )
        settings = self.tuning.search(statistics)
        beliefs, prior_var = self._beliefs(given, settings, exact)

        # Paths are lost in the direction of a search, so the reverse one loses different ones.
        run = self._search(states, settings.pruned)
        if given.iteration % 2:
            found = run(received.backwards(), Beliefs(*(x.flip(1) for x in beliefs)))
            found = found._replace(llr=found.llr.flip(1), symbols=found.symbols.flip(1))
        else:
            found = run(received, beliefs)

        llr = found.llr.flatten(1)
        output = self.tuning.output(statistics, Outcome(llr, prior_var, *found[2:]))
        if given.previous is not None and not exact:
            llr = ops.scale_priors(llr, given.previous.llr, *output, _PRUNED_LIMIT)[1]
        else:
            llr = llr * output.llr_scale[:, None]
        asked = prior_var.new_full(prior_var.shape, self.tuning.ldpc_scale(statistics))
        return Detection(llr, found.symbols, found.variance, prior_var=prior_var, ldpc_scale=asked)

    def branches(self, length: int, size: int) -> int:
        """Return the size of the search for L taps and K symbols, or refuse them."""
        survivors = min(self.survivors, self._states(length, size))
        # A survivor, and a causal tap, take about as much memory as 16 branches.
        count = self._steps * size * (survivors * max(self._choices, 16) + 16 * length)
        if count > MAX_LIST_TRELLIS:
            raise InputError(
                f"the list DFE would store {count:,} values for {survivors:,} survivors, {length} "
                f"taps and {size:,} symbols, past the limit of {MAX_LIST_TRELLIS:,}; use fewer "
                "survivors or a smaller block size"
            )
        return count

    def _states(self, length: int, size: int) -> int:
        return int(self._points ** min(length - 1, size))

    def _beliefs(
        self, given: PassInput, settings: SearchSettings, exact: bool
    ) -> tuple[Beliefs, Tensor]:
        """Return the Gaussians that look ahead, with the priors; and va [B]."""
        priors = echoed = given.prior_llr.flatten(1)
        if given.previous is not None and not exact:
            # The search divides the Gaussians out, so they may know what the last pass found.
            factors = settings.decoder_scale, settings.echo
            priors, echoed = ops.scale_priors(priors, given.previous.llr, *factors, PRIOR_LIMIT)
        means, variances = self.soft_mapper(echoed)
        widened = variances * settings.look_ahead[:, None] + _VARIANCE_FLOOR
        return Beliefs(means, widened, priors.view_as(given.prior_llr)), variances.mean(1)

    def _search(self, states: int, pruned: Tensor) -> Callable[[Received, Beliefs], Found]:
        points, axis = self.constellation.points_like(pruned), self.constellation.axis
        complete = self.survivors >= states
        limit = OUTPUT_LIMIT if complete else _PRUNED_LIMIT
        pruning = Pruning(min(self.survivors, states), pruned, limit)
        if axis is not None:
            return partial(search_line, points=points, pruning=pruning, axis=axis)
        # Half a step has more states than a whole one, so a complete list takes whole symbols.
        form = search_axes if self._steps == 2 and not complete else search
        return partial(form, points=points, pruning=pruning)

    def extra_repr(self) -> str:
        return f"survivors={self.survivors}"


def _received(blocks: Blocks) -> Received:
    samples, taps = blocks.general()
    return Received(samples, taps, blocks.noise_var[:, None, None].expand(-1, samples.shape[1], 1))
