"""How well a prediction came true."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdfe.arithmetic import squared

#: A block of a few hundred symbols cannot measure variances below this, so errors add it to both.
RESOLUTION = 3e-3


class Variances(NamedTuple):
    """The feedback variance of each block, [B]."""

    raw_var: Tensor  #: as predicted
    predicted_var: Tensor  #: vc as the filters used it, after the floor β
    measured_var: Tensor  #: |feedback - sent symbol|²

    @classmethod
    def of(cls, detection: Any, sent: Tensor) -> "Variances | None":
        """Measure a detection against the data symbols [B, K], if it has a feedback."""
        fed, used, raw = (
            getattr(detection, x, None) for x in ("feedback", "feedback_var", "raw_var")
        )
        if fed is None or used is None:
            return None
        return cls(used if raw is None else raw, used, squared((fed - sent).detach()).mean(1))

    def excess(self) -> Tensor:
        """Return the measured variance over the raw prediction."""
        return (self.measured_var + RESOLUTION) / (self.raw_var + RESOLUTION)

    def error_db(self) -> Tensor:
        return 10 * self.excess().log10().abs()

    def means(self) -> Tensor:
        """Return the `FIGURES` of these blocks."""
        floored = (self.predicted_var > self.raw_var).to(self.raw_var.dtype)
        return torch.stack([*self, floored, self.error_db()]).detach().mean(1)


FIGURES = (*Variances._fields, "floored_share", "block_error_db")


def mean_error_db(figures: Tensor) -> Tensor:
    """Return the error of the mean prediction, for `FIGURES` [..., 5]."""
    return Variances(*figures.unbind(-1)[:3]).error_db()
