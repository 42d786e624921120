"""Achievable rates, by the area theorem."""

import numpy as np

from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.analysis.study import Study, rates_figure
from torchdfe.settings.analysis import RatesSettings

_RATES = (1.0, 1.5, 2.0, 2.5)


def run(job: Job) -> Outcome:
    settings = RatesSettings.parse({**job.values(), **job.compute})
    rows = Study(settings).rates(settings, job.watch)
    lines = [["", *(f"{rate:g} bit" for rate in _RATES)]]
    for name in dict.fromkeys(row.name for row in rows):
        snr, rate = np.array([row[1:3] for row in rows if row.name == name]).T
        needed = np.interp(_RATES, rate, snr, left=np.nan, right=np.nan)
        lines.append([name, *("-" if np.isnan(value) else f"{value:.1f}" for value in needed)])
    return Outcome(rows, rates_figure(rows, job.title), "Es/N0 in dB for each rate", lines)
