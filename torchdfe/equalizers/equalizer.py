"""The equalizer interface, and the base class of the built-in equalizers."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchdfe.calibration.tuning import PreviousPass
from torchdfe.checks import as_llr, broadcast, check_length, check_module, shape, value_checks
from torchdfe.equalizers.blocks import Blocks, as_blocks
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.link.demapper import Demapper
from torchdfe.link.response import Taps
from torchdfe.link.soft_mapper import SoftMapper


class Detection(NamedTuple):
    """What an equalizer returns. Only `llr` is required. Variances are means over a block."""

    llr: Tensor  #: extrinsic LLRs, [..., K·Q]
    symbols: Tensor | None = None  #: the equalized symbols xe, [..., K]
    equalized_var: Tensor | None = None  #: ve, [...]
    feedback: Tensor | None = None  #: the symbols fed back, [..., K]
    feedback_var: Tensor | None = None  #: vc, as the filters assumed it, [...]
    prior_var: Tensor | None = None  #: va, [...]
    prior_llr: Tensor | None = None  #: the priors that went in, [..., K·Q]


class PassInput(NamedTuple):
    """What the turbo loop tells one pass of the equalizer."""

    prior_llr: Tensor  #: [B, K, Q]
    coded: bool  #: whether priors were given at all
    iteration: int
    previous: Detection | None  #: the last pass, with one batch dimension

    @property
    def last(self) -> PreviousPass | None:
        """The last pass as a tuning takes it, if it has all that one needs."""
        last = self.previous
        if last is None or last.equalized_var is None or last.prior_var is None:
            return None
        return PreviousPass(last.llr, last.equalized_var, last.prior_var)


class Equalizer(nn.Module):
    """Checks and flattens the input of `detect`, which a subclass defines.

    The turbo loop needs no subclass: any module with this `forward` is an equalizer.
    """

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
        blocks = as_blocks(samples, taps, noise_var)
        count, leading = len(blocks.samples), len(blocks.batch_shape)
        if prior_llr is not None:
            bits = blocks.size * self.constellation.bits_per_symbol
            prior = as_llr("prior_llr", prior_llr, blocks.samples, bits)
            prior_llr = broadcast("prior_llr", prior, (*blocks.batch_shape, bits)).reshape(-1, bits)
        if previous is not None and leading != 1:
            previous = map_tensors(lambda x: x.reshape(count, *x.shape[leading:]), previous)
        iteration = check_count("iteration", iteration, 0)
        with value_checks(False):
            return unflatten(self.receive(blocks, prior_llr, iteration, previous), blocks)

    def receive(
        self, blocks: Blocks, prior_llr: Tensor | None, iteration: int, previous: Detection | None
    ) -> Detection:
        """`forward` for checked blocks, and priors [B, K·Q]."""
        size, bits = blocks.size, self.constellation.bits_per_symbol
        coded = prior_llr is not None
        if prior_llr is None:
            prior_llr = blocks.noise_var.new_zeros(len(blocks.samples), size * bits)
        check_length("prior_llr", prior_llr, size * bits)
        given = PassInput(prior_llr.unflatten(1, (size, bits)), coded, iteration, previous)
        return self.detect(blocks, given)._replace(prior_llr=prior_llr)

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
        llr = self.demapper(symbols, variance, priors)
        if not isinstance(llr, Tensor) or llr.shape != priors.shape:
            found = shape(llr) if isinstance(llr, Tensor) else type(llr).__name__
            raise InputError(f"the demapper must return LLRs {shape(priors)}, got {found}")
        return llr


def equalize(
    equalizer: nn.Module,
    blocks: Blocks,
    prior_llr: Tensor | None,
    iteration: int,
    previous: Detection | None,
) -> Detection:
    """Run one pass of any equalizer. Ours take the blocks whole, unless a call would do more."""
    if isinstance(equalizer, Equalizer) and _is_plain(equalizer):
        prior = None if prior_llr is None else prior_llr.to(blocks.noise_var.dtype)
        return equalizer.receive(blocks, prior, iteration, previous)
    received = blocks.samples, blocks.given_taps, blocks.noise_var
    detection = equalizer(*received, prior_llr, iteration=iteration, previous=previous)
    if not hasattr(detection, "llr"):
        raise wrong_type("the equalizer's output", "a Detection", detection)
    return detection


def _is_plain(equalizer: Equalizer) -> bool:
    """Whether a call comes straight to our `forward`: it is not overridden, hooked or compiled."""
    if type(equalizer).forward is not Equalizer.forward or "forward" in vars(equalizer):
        return False
    hooks = equalizer._forward_hooks or equalizer._forward_pre_hooks
    hooks = hooks or equalizer._backward_hooks or equalizer._backward_pre_hooks
    return not (hooks or equalizer._compiled_call_impl or nn.modules.module._has_any_global_hook())


def _repeats(equalizer: Equalizer, prefix: str) -> dict[str, str]:
    """Map the keys under which the parts would store the points again to the equalizer's own."""
    return {
        f"{prefix}{name}.constellation.{key}": f"{prefix}constellation.{key}"
        for name, part in [("soft_mapper", equalizer.soft_mapper), ("demapper", equalizer.demapper)]
        for key in ("table.values", "table.bits")
        if getattr(part, "constellation", None) is equalizer.constellation
    }


def _save_points_once(equalizer: Equalizer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for repeat in _repeats(equalizer, prefix):
        state.pop(repeat, None)


def _load_points_once(equalizer: Equalizer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state |= {key: state[own] for key, own in _repeats(equalizer, prefix).items() if own in state}


def unflatten(detection: Detection, blocks: Blocks) -> Detection:
    """Give a detection of `blocks` the caller's leading dimensions."""
    return detection if len(blocks.batch_shape) == 1 else map_tensors(blocks.unflatten, detection)


def map_tensors(function: Callable[[Tensor], Tensor], detection: Detection) -> Detection:
    llr, *others = detection
    return Detection(function(llr), *(None if x is None else function(x) for x in others))
