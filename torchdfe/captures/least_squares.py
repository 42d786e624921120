"""Regressions on delayed copies of a few streams, by way of their correlations."""

from typing import NamedTuple

import numpy as np


def gram(streams: np.ndarray, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return AᴴA, where column p of A is `streams[rows[p], k + lags[p]]`.

    k takes every value for which all columns lie inside the streams [count, n]. That is the sum
    over all k, which FFTs give, less the few rows that overhang the ends.
    """
    from scipy import fft

    count, low, high = streams.shape[1], lags.min(), lags.max()
    reach, is_complex = high - low, np.iscomplexobj(streams)
    size = fft.next_fast_len(int(count + reach), real=True)
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    spectra, near = forward(streams, size), np.arange(-reach, reach + 1)
    correlations = np.stack([back(x.conj() * spectra, size)[:, near] for x in spectra])
    whole = correlations[rows[:, None], rows, lags - lags[:, None] + reach]
    places = np.r_[-high:-low, count - high : count - low][:, None] + lags
    overhang = streams[rows, places.clip(0, count - 1)] * ((places >= 0) & (places < count))
    return whole - overhang.conj().T @ overhang


class Response(NamedTuple):
    """The samples as a linear function of the symbols."""

    taps: np.ndarray  #: [2·reach + 1, rate], with no delay in the middle
    offset: np.ndarray  #: [rate]
    share: float  #: of the samples' power that it explains, less what chance would


def response(samples: np.ndarray, symbols: np.ndarray, period: int, reach: int = 32) -> Response:
    """Regress samples [n, rate] on symbols [n], which repeat after `period`."""
    distinct, rate = min(len(symbols), period), samples.shape[1]
    reach = min(reach, distinct // 8)
    width = 2 * reach + 1
    streams = np.vstack([symbols, np.ones(len(symbols)), samples.T])
    rows = np.r_[np.zeros(width, int), 1 : rate + 2]
    products = gram(streams, rows, np.r_[reach : -reach - 1 : -1, np.zeros(rate + 1, int)])
    count, inputs = products[width, width].real, slice(width + 1)
    crossed = products[inputs, -rate:]
    solved = np.linalg.solve(products[inputs, inputs] + 1e-7 * count * np.eye(width + 1), crossed)
    energy = products.diagonal()[-rate:].real.sum()
    left = energy - np.vdot(crossed, solved).real
    varying = energy - np.square(np.abs(crossed[-1])).sum() / count
    share = 1 - left / max(varying, 1e-30) / (1 - width / min(count, period))
    return Response(solved[:-1], solved[-1], float(share) if varying > 1e-30 else 0.0)


def expected_samples(symbols: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return what a response's taps make of symbols [n]: [n, rate], without its offset."""
    from scipy.signal import oaconvolve

    columns = np.broadcast_to(symbols[:, None], (len(symbols), taps.shape[1]))
    return oaconvolve(columns, taps, "same", axes=0)


def minimum_phase(power: np.ndarray) -> np.ndarray:
    """Return the spectrum of the causal filter with this power spectrum, and a causal inverse."""
    cepstrum = np.fft.ifft(np.log(power))
    cepstrum[0], cepstrum[len(power) // 2 :] = cepstrum[0] / 2, 0
    return np.exp(np.fft.fft(cepstrum))
