"""The SNR at which a curve reaches a target."""

import math
from collections.abc import Sequence

import numpy as np


def snr_at_ber(snr_db: Sequence[float], ber: Sequence[float] | np.ndarray, target: float) -> float:
    """Interpolate log BER at its last fall through `target`. NaN if no two points bracket it.

    >>> snr_at_ber([10, 12], [1e-2, 1e-4], 1e-3)
    11.0
    """
    for i in range(len(ber) - 1, 0, -1):
        if ber[i - 1] >= target > ber[i] > 0:
            share = math.log(ber[i - 1] / target) / math.log(ber[i - 1] / ber[i])
            return snr_db[i - 1] + share * (snr_db[i] - snr_db[i - 1])
        if ber[i] >= target:
            break
    return math.nan
