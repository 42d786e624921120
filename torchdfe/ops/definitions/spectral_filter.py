"""The unbiased MMSE filter of a circular block, one frequency at a time."""

from torch import Tensor


def spectral_filter(
    spectrum: Tensor, matched: Tensor, power: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return FFT(xe) [B, n], ve [B] and the number of frequencies that hold the error [B].

        W = 1/(1 + v·|H|²),  g = mean(W·|H|²)
        FFT(xe) = FFT(m) + W·(H*·Y - |H|²·FFT(m))/g,  ve = 1/g - v = mean(W)/g

    `spectrum` is FFT(m), `matched` is H*·Y and `power` is |H|², for noise of unit variance.
    `variance` is v [B]. The second form of ve does not cancel at high SNR.
    """
    weights = (1 + variance[:, None] * power).reciprocal()
    gain, mean = (weights * power).mean(1), weights.mean(1)
    filtered = spectrum + (matched - power * spectrum) * (weights / gain[:, None])
    return filtered, mean / gain, power.shape[1] * mean.square() / weights.square().mean(1)


def outputs(
    spectrum: Tensor, _: Tensor, power: Tensor, *__: object
) -> tuple[Tensor, Tensor, Tensor]:
    rows = power.shape[:1]
    return spectrum.new_empty(spectrum.shape), power.new_empty(rows), power.new_empty(rows)
