"""Turns a network's outputs into bounded departures from analytic settings."""

from torch import Tensor

from torchdfe import ops


def factor(output: Tensor) -> Tensor:
    """A bounded factor that is 1 at 0."""
    return ops.squash(output, None)


def note(record: dict[str, float] | None, *place: int, **values: float | Tensor) -> None:
    """Put the mean of each learned value into `record`, if there is one."""
    if record is not None:
        for name, value in values.items():
            if isinstance(value, Tensor):
                record[f"{name}/{'.'.join(map(str, place))}"] = value.mean().item()
