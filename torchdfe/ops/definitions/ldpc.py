"""Layered belief propagation on the graph of an LDPC code.

Each check in turn takes from each of its bits x = posterior - message, answers with a new message
made of the other bits' x, and leaves posterior = x + message. A layer is a run of checks of one
degree that share no bit, so they can all do that at once.

`edges` [E] lists each check's bits, layer after layer. `layers` lists the number of checks and the
degree of each layer, in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.definitions.metrics import LLR_LIMIT, OUTPUT_LIMIT

# No check is surer than this, which keeps sum-product's messages within ±64 and its gradients
# within single precision.
LEAST_ERROR = 1e-28
# Min-sum's messages grow without end once a word is found, and would swamp the input's digits.
MIN_SUM_LIMIT = 1000.0
# A posterior this small is an erasure, and satisfies no check.
ERASED = 1e-5


def ldpc(
    llr: Tensor,
    messages: Tensor,
    weights: Tensor,
    sent: Tensor,
    info: Tensor,
    edges: Tensor,
    layers: Sequence[int],
    size: int,
    min_sum: bool,
    early_stop: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Decode `llr` [B, n], which observes the bits `sent` [n] of a graph of `size` bits.

    It starts from `messages` [B, E]; [B, 0] stands for zeros. Each round scales its new messages
    by its entry of `weights`. With `early_stop` a word rests once it satisfies all checks.

    Returns the posterior LLRs of the bits `info`, the extrinsic LLRs [B, n], the messages, the
    rounds that each word took [B], and the number of checks that it fails [B].
    """
    messages = first_messages(messages, edges)
    posterior = added(combine(llr, sent, size), edges, messages)
    rounds, failed = llr.new_zeros(len(llr)), llr.new_ones(len(llr))
    for weight in weights:
        resting, answers = (failed == 0) & early_stop, []
        for bits, old in zip(by_layer(edges, layers), by_layer(messages, layers), strict=True):
            x = posterior[:, bits] - old
            new = torch.where(resting[:, None, None], old, weight * _answer(x, min_sum))
            posterior = posterior.index_copy(1, bits.flatten(), (x + new).flatten(1))
            answers.append(new.flatten(1))
        messages, rounds = torch.cat(answers, 1), rounds + ~resting
        failed = _unsatisfied(posterior, edges, layers) * ~resting
    return *read_out(llr, messages, sent, info, edges, size), messages, rounds, failed


def first_messages(messages: Tensor, edges: Tensor) -> Tensor:
    """Return a copy, with all E columns."""
    return pad(messages, (0, len(edges) - messages.shape[1]))


def by_layer(values: Tensor, layers: Sequence[int]) -> Iterator[Tensor]:
    """Cut values [..., E] into a piece [..., checks, degree] for each layer."""
    shapes = list(zip(layers[::2], layers[1::2], strict=True))
    pieces = values.split([checks * degree for checks, degree in shapes], -1)
    return (piece.unflatten(-1, shape) for piece, shape in zip(pieces, shapes, strict=True))


def _answer(x: Tensor, min_sum: bool) -> Tensor:
    """Return, for each bit of each check, the LLR of the sum of the other bits."""
    sign = 1 - 2 * (x < 0).to(x.dtype)  # never 0, so that an erased bit has a gradient
    if min_sum:
        size = _of_others(sign * x, lambda a, b: torch.where(b < a, b, a), MIN_SUM_LIMIT)
    else:
        # The chance that an odd number of signs is wrong. Unlike tanh, it does not round to 1.
        error = _of_others(torch.sigmoid(-sign * x), lambda a, b: a + b * (1 - 2 * a), LEAST_ERROR)
        size = (1 - error).log() - error.log()
    return sign.prod(-1, keepdim=True) * sign * size


def _of_others(values: Tensor, join: Callable[[Tensor, Tensor], Tensor], start: float) -> Tensor:
    """Join, for each place of the last axis, the values in all other places."""
    each, first = values.unbind(-1), torch.full_like(values[..., 0], start)
    before = list(accumulate([first, *each[:-1]], join))
    after = list(accumulate([first, *each[:0:-1]], lambda later, value: join(value, later)))
    return join(torch.stack(before, -1), torch.stack(after[::-1], -1))


def _unsatisfied(posterior: Tensor, edges: Tensor, layers: Sequence[int]) -> Tensor:
    signs = (posterior.detach().sign() * (posterior.abs() > ERASED))[:, edges]
    return torch.cat([x.prod(-1) <= 0 for x in by_layer(signs, layers)], 1).sum(
        1, dtype=signs.dtype
    )


def added(totals: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """`totals.index_add(1, …)`. On a GPU that adds in any order, and `index_put` sorts first."""
    if totals.is_cpu:
        return totals.index_add(1, places, values)
    return totals.T.index_put((places,), values.T, accumulate=True).T.contiguous()


def combine(llr: Tensor, sent: Tensor, size: int) -> Tensor:
    """Add up the observations of each bit. One that is punctured has none."""
    return added(llr.new_zeros(len(llr), size), sent, llr.clamp(-LLR_LIMIT, LLR_LIMIT))


def read_out(
    llr: Tensor, messages: Tensor, sent: Tensor, info: Tensor, edges: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Sum the messages afresh: the posterior less a huge input would have no digits left."""
    channel = combine(llr, sent, size)
    incoming = added(torch.zeros_like(channel), edges, messages)
    copies = channel[:, sent] - llr.clamp(-LLR_LIMIT, LLR_LIMIT)
    found = (channel + incoming)[:, info], incoming[:, sent] + copies
    return found[0].clamp(-OUTPUT_LIMIT, OUTPUT_LIMIT), found[1].clamp(-OUTPUT_LIMIT, OUTPUT_LIMIT)


def outputs(
    llr: Tensor,
    _messages: object,
    _weights: Tensor,
    sent: Tensor,
    info: Tensor,
    edges: Tensor,
    *_: object,
) -> tuple[Tensor, ...]:
    shapes = info.shape, sent.shape, edges.shape, (), ()
    return tuple(llr.new_empty(llr.shape[0], *shape) for shape in shapes)
