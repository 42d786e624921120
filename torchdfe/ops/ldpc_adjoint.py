"""The part of `ldpc`'s gradient that lies outside the rounds, which all its kernels share."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchdfe.ops.definitions.ldpc import added, combine, first_messages
from torchdfe.ops.definitions.metrics import LLR_LIMIT, OUTPUT_LIMIT


def around_rounds(
    through_rounds: Callable[..., None],
    gradients: Sequence[Tensor],
    results: Sequence[Tensor],
    *inputs: Any,
) -> list[Tensor]:
    """Return the gradients of the LLRs, the first messages and the weights.

    `through_rounds(state, bars, rounds, weights, edges, layers, min_sum)` gets the posteriors and
    messages before the rounds, which it may overwrite. It turns `bars` from the gradients of those
    two after the rounds into the ones before, and fills a third with the weights', [B, rounds].
    """
    llr, messages, weights, sent, info, edges, layers, size, min_sum, _ = inputs
    info_bar, extrinsic_bar = (
        bar * (out.abs() < OUTPUT_LIMIT) for bar, out in zip(gradients[:2], results, strict=False)
    )
    zeros = llr.new_zeros(len(llr), size)
    heard_bar = added(added(zeros, info, info_bar), sent, extrinsic_bar)
    bars = (
        zeros,
        heard_bar.index_select(1, edges).add_(gradients[2]),
        llr.new_zeros(len(llr), len(weights)),
    )
    start = first_messages(messages, edges).contiguous()
    state = added(combine(llr, sent, size), edges, start), start
    through_rounds(state, bars, results[3], weights, edges, layers, min_sum)
    posterior_bar, messages_bar, weights_bar = bars
    # The bracket is exactly 0 for a bit that is sent once and is no information bit.
    llr_bar = posterior_bar.index_select(1, sent) + (
        heard_bar.index_select(1, sent) - extrinsic_bar
    )
    return [
        llr_bar * (llr.abs() <= LLR_LIMIT),
        messages_bar + posterior_bar.index_select(1, edges)
        if messages.shape[1]
        else messages.clone(),
        weights_bar.sum(0),
    ]
