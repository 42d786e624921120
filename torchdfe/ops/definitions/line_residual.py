"""What a fit in the model of `line_equations` leaves."""

from torch import Tensor

from torchdfe.arithmetic import squared


def line_residual(
    regressors: Tensor, samples: Tensor, lines: Tensor, errors: Tensor, times: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the residual and the variances of the fitted samples, both [B, n].

    `lines` [B, 2, P] are the values and slopes, and `errors` [B, P] the variances of the gains.
    """
    gains = lines[:, :1] + lines[:, 1:] * times[:, None]
    return samples - (regressors * gains).sum(2), (squared(regressors) * errors[:, None]).sum(2)


def outputs(_: Tensor, samples: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    return samples.new_empty(samples.shape), others[-1].new_empty(samples.shape)
