"""How far apart the words of a punctured convolutional code lie.

A branch is a content r of the register, which leads from state r mod S to state r // 2.
`branches` [2S, n+1] holds each one's outputs and then its input. `kept` [period, n] is a pattern.
"""

import numpy as np


def _weights(branches: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """[period, 2S]: the ones that each branch sends at each step of the period."""
    return kept.astype(np.int64) @ branches[:, :-1].T


def _endless_silence(branches: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """[period, 2S]: the branches of paths that send no one, and have neither start nor end."""
    silent, period = _weights(branches, kept) == 0, len(kept)
    while True:
        entered = np.roll(silent.reshape(period, -1, 2).any(2), 1, axis=0)
        left = np.roll(silent.reshape(period, 2, -1).any(1), -1, axis=0)
        lasting = silent & np.tile(entered, 2) & left.repeat(2, axis=1)
        if (lasting == silent).all():
            return silent
        silent = lasting


def is_catastrophic(branches: np.ndarray, kept: np.ndarray) -> bool:
    """Whether a message with endless ones is sent as only a few."""
    silent = _endless_silence(branches, kept)
    if not (silent & (branches[:, -1] == 1)).any():
        return False
    # Such a branch may only lead from one loop to another, and be taken once.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    states, (step, branch) = len(branches) // 2, silent.nonzero()
    source = step * states + branch % states
    target = (step + 1) % len(kept) * states + branch // 2
    graph = coo_array((np.ones(len(step)), (source, target)), shape=(silent.size // 2,) * 2)
    _, loop = connected_components(graph, connection="strong")
    return bool(((loop[source] == loop[target]) & (branches[branch, -1] == 1)).any())


def bit_error_spectrum(branches: np.ndarray, kept: np.ndarray, size: int) -> list[int] | None:
    """Return the wrong bits of all error events of each distance below `size`, in one period.

    Return None if they are endless.
    """
    if _endless_silence(branches, kept)[:, 1:].any():
        return None
    states, period = len(branches) // 2, len(kept)
    sources = np.arange(2 * states)[:, None] % states
    # A path's distance before each branch; -1 picks a last column that stays zero.
    before = np.maximum(np.arange(size) - _weights(branches, kept)[..., None], -1)
    paths, errors = np.zeros((2, states, size + 1), np.int64)
    spectrum, step = np.zeros(size, np.int64), 0
    while step < period or paths.any():
        paths[0, 0] = step < period  # an event may start at each step of the first period
        taken = paths[sources, before[step % period]]
        wrong = errors[sources, before[step % period]] + taken * branches[:, -1:]
        paths[:, :size], errors[:, :size] = (x[0::2] + x[1::2] for x in (taken, wrong))
        spectrum += errors[0, :size]
        paths[0], errors[0], step = 0, 0, step + 1
    return spectrum.tolist()


def has_silent_ring(branches: np.ndarray, kept: np.ndarray, steps: int) -> bool:
    """Whether two tail-biting words of so many steps differ only in bits that are not sent."""
    states, branch = len(branches) // 2, np.arange(len(branches))
    # ways[a, b] counts silent paths from state a to state b, and stops counting at 2.
    laps, rest = divmod(steps, len(kept))
    lap = ways = np.eye(states, dtype=np.float32)
    for step, silent in enumerate(_weights(branches, kept) == 0, 1):
        lap = np.minimum((lap[:, branch % states] * silent).reshape(states, states, 2).sum(2), 2)
        ways = lap if step == rest else ways
    while laps:
        ways = np.minimum(lap @ ways, 2) if laps & 1 else ways
        lap, laps = np.minimum(lap @ lap, 2), laps >> 1
    return bool(ways.trace() > 1)
