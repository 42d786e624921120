"""The base class of the built-in equalizers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.calibration.tuning import PreviousPass
from torchdfe.checks import as_llr, broadcast, check_module, checks_values, shape, value_checks
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.equalizers.own_parts import batch_first, for_part
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_BLOCK_SIZE, MAX_FRAME_SIZE, MAX_LONG_TAPS, MAX_TAPS
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.link.demapper import Demapper
from torchdfe.link.response import Taps
from torchdfe.link.soft_mapper import SoftMapper
from torchdfe.ops import layout
from torchdfe.torch_private import tree_map_only


class Detection(NamedTuple):
    """What an equalizer returns. Only `llr` is required. Variances are means over a block."""

    llr: Tensor  #: extrinsic LLRs, [..., K·Q]
    symbols: Tensor | None = None  #: the equalized symbols xe, [..., K]
    equalized_var: Tensor | None = None  #: ve, [...]
    feedback: Tensor | None = None  #: the symbols fed back, [..., K]
    feedback_var: Tensor | None = None  #: vc, as the filters assumed it, [...]
    prior_var: Tensor | None = None  #: va, [...]
    prior_llr: Tensor | None = None  #: the priors that went in, [..., K·Q]
    #: A factor that it asks for on a sum-product decoder's LLRs; above 1, also on its own, [...].
    ldpc_scale: Tensor | None = None
    raw_var: Tensor | None = None  #: vc as predicted, before the floor β, [...]
    state: Any = None  #: work that depends only on the channel, for the next pass


@dataclass(frozen=True, eq=False)
class _State:
    """What an equalizer has made of its input. It serves again for those very objects."""

    inputs: tuple[Any, ...]
    blocks: Blocks
    prepared: Any

    def serves(self, inputs: tuple[Any, ...]) -> bool:
        return all(new is old for new, old in zip(inputs, self.inputs, strict=True))


class PassInput(NamedTuple):
    """What the turbo loop tells one pass of the equalizer."""

    prior_llr: Tensor  #: [B, K, Q]
    coded: bool  #: whether priors were given at all
    iteration: int
    previous: Any  #: the last pass, with one batch dimension
    prepared: Any  #: what `prepare` has made of the blocks

    @property
    def last(self) -> PreviousPass | None:
        """The last pass as a tuning takes it, if it has all that one needs."""
        last = self.previous
        values: list[Any] = [getattr(last, name, None) for name in PreviousPass._fields]
        return None if any(x is None for x in values) else PreviousPass(*values)


class BlockEqualizer(nn.Module):
    """Checks and flattens the input of `detect`, which a subclass defines.

    The turbo loop needs no subclass: any module with this `forward` is an equalizer.
    """

    max_taps = MAX_TAPS

    def __init__(
        self, constellation: Constellation | str, demapper: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.constellation = as_constellation(constellation)
        self.soft_mapper = SoftMapper(self.constellation)
        self.demapper = Demapper(self.constellation) if demapper is None else demapper
        check_module("demapper", self.demapper)
        self.register_state_dict_post_hook(_save_points_once)
        self.register_load_state_dict_pre_hook(_load_points_once)

    def forward(
        self,
        samples: Tensor,
        taps: Taps,
        noise_var: float | Tensor,
        prior_llr: Tensor | None = None,
        *,
        iteration: int = 0,
        previous: Detection | None = None,
    ) -> Detection:
        """Detect blocks of K symbols, in the precision of `samples`.

        Args:
            samples: y, [..., K+L-1].
            taps: h, [L] or [..., L], taken as they are. Or a `ChannelResponse`, with samples
                [..., R, K+L-1].
            noise_var: σ², a number or [...]; with a `ChannelResponse`, also [..., R, 1 or K+L-1].
            prior_llr: The decoder's LLRs [..., K·Q], or None without a code.
            iteration: The turbo iteration, from 0.
            previous: What the last iteration returned.
        """
        # Outside the turbo loop, a caller may change its tensors in place between two passes.
        keeps = not (torch.compiler.is_compiling() or checks_values())
        inputs = self, samples, taps, noise_var, torch.is_grad_enabled()
        state = getattr(previous, "state", None)
        if keeps and isinstance(state, _State) and state.serves(inputs):
            blocks, prepared = state.blocks, state.prepared
        else:  # the loop's blocks may have prefixes, which the limit on a block leaves out
            limit = MAX_BLOCK_SIZE if checks_values() else MAX_FRAME_SIZE
            blocks = as_blocks(samples, taps, noise_var, limit)
            self.check_taps(blocks.length)
            prepared = self.prepare(blocks)
            state = _State(inputs, blocks, prepared) if keeps else None
        leading = blocks.batch_shape
        count, size, bits = len(blocks.samples), blocks.size, self.constellation.bits_per_symbol
        if prior_llr is None:
            prior = blocks.noise_var.new_zeros(*leading, size * bits)
        else:
            prior = as_llr("prior_llr", prior_llr, blocks.samples, size * bits)
            prior = broadcast("prior_llr", prior, (*leading, size * bits))
        if len(leading) != 1:
            prior, previous = tree_map_only(
                Tensor, lambda x: x.reshape(count, *x.shape[len(leading) :]), (prior, previous)
            )
        iteration = check_count("iteration", iteration, 0)
        grouped = layout.like(prior, blocks.samples).unflatten(1, (size, bits))
        coded, first = prior_llr is not None, samples if prior_llr is None else prior
        with value_checks(False):
            found = self.detect(blocks, PassInput(grouped, coded, iteration, previous, prepared))
        came_so = isinstance(first, Tensor) and layout.is_blocks_last(first)
        if layout.is_blocks_last(grouped) and not came_so:
            found = batch_first(found)
        return blocks.unflatten(found._replace(prior_llr=prior, state=state))

    def check_taps(self, length: int) -> None:
        if length > self.max_taps:
            raise InputError(
                f"the number of taps is {length:,}, past the limit of {self.max_taps} of "
                f"{type(self).__name__}; use fd-ep (FDEqualizer), which takes {MAX_LONG_TAPS:,}, "
                f"or keep the strongest of a file's taps with FILE:strongest={self.max_taps}"
            )

    def prepare(self, blocks: Blocks) -> Any:
        """Return what `detect` needs of the blocks in every pass, whatever the priors are."""

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        """Detect checked blocks that have one batch dimension."""
        raise NotImplementedError(f"{type(self).__name__} must define detect")

    def soft_map(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """Return the symbols' means [B, K] and their mean variance [B], for LLRs [B, K, Q]."""
        means, variances = self.soft_mapper(llr.flatten(1))
        return means, variances.mean(1)

    def demap(self, symbols: Tensor, variance: Tensor, prior_llr: Tensor) -> Tensor:
        """Return extrinsic LLRs [B, K·Q]; `variance` is [B, 1] or [B, K]."""
        priors = prior_llr.flatten(1)
        llr = self.demapper(*for_part(self.demapper, (symbols, variance, priors)))
        if not isinstance(llr, Tensor) or llr.shape != priors.shape:
            found = shape(llr) if isinstance(llr, Tensor) else type(llr).__name__
            raise InputError(f"the demapper must return LLRs {shape(priors)}, got {found}")
        return llr


def _repeats(equalizer: BlockEqualizer, prefix: str) -> dict[str, str]:
    """Map the keys under which the parts would store the points again to the equalizer's own."""
    return {
        f"{prefix}{name}.constellation.{key}": f"{prefix}constellation.{key}"
        for name, part in [("soft_mapper", equalizer.soft_mapper), ("demapper", equalizer.demapper)]
        for key in ("table.values", "table.bits")
        if getattr(part, "constellation", None) is equalizer.constellation
    }


def _save_points_once(
    equalizer: BlockEqualizer, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    for repeat in _repeats(equalizer, prefix):
        state.pop(repeat, None)


def _load_points_once(
    equalizer: BlockEqualizer, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    state |= {key: state[own] for key, own in _repeats(equalizer, prefix).items() if own in state}
