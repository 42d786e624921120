"""Chooses each frame's best pass."""

from typing import Any

import torch


def with_best_bits(decoded: Any, before: Any) -> Any:
    """Give each frame the decisions of its pass with the fewest unsatisfied checks."""
    if getattr(before, "unsatisfied", None) is None:
        return decoded
    is_worse = decoded.unsatisfied > before.unsatisfied
    best = {
        name: torch.where(is_worse.view(-1, *[1] * (new.dim() - 1)), getattr(before, name), new)
        for name in ("info_llr", "converged", "unsatisfied")
        if (new := getattr(decoded, name, None)) is not None
    }
    return decoded._replace(**best)
