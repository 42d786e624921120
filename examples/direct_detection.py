"""Learning behind a photodiode: the two IM/DD tasks of Arnold et al., in `direct_detection.png`.

PAM-4 modulates a laser's field, a fibre disperses it, and a photodiode squares it. Each receiver
learns once, at a noise power of -20 dB, and is then applied to new captures at other powers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchdfe as td

LIGHT = 3e8  # m/s
OVERSAMPLING, ROLL_OFF = 3, 0.2
NOISE_DB = (-22, -21, -20, -19, -18, -17, -16, -15)


class Task(NamedTuple):
    levels: Sequence[float]  #: of the field
    bias: float
    baud: float
    wavelength: float  #: in m
    dispersion: float  #: in ps/nm, over the whole fibre
    #: BER at `NOISE_DB`. The baselines are from github.com/imdd-task/imdd-task. KIT's, from
    #: github.com/kit-cel (imdd_snn_opti_encoding, snn-dfe), come from a simulator of its own.
    baseline: Sequence[float]
    kit: Sequence[float]


TASKS = {
    "LCD": Task(
        *((-3, -1, 1, 3), 2.25, 112e9, 1270e-9, -5 * 4),
        baseline=(1.55e-4, 3.47e-4, 7.07e-4, 1.53e-3, 3.02e-3, 5.92e-3, 1.03e-2, 1.66e-2),
        kit=(2.7e-5, 1.16e-4, 3.7e-4, 1.04e-3, 2.45e-3, 5.1e-3, 9.54e-3, 1.64e-2),
    ),
    "SSMF": Task(
        *((0, 1, 2**0.5, 3**0.5), 0.25, 50e9, 1550e-9, -17 * 5),
        baseline=(2.29e-4, 6.95e-4, 1.78e-3, 3.93e-3, 7.55e-3, 1.35e-2, 2.25e-2, 3.41e-2),
        kit=(1.05e-4, 2.21e-4, 6.3e-4, 1.41e-3, 3.05e-3, 6.5e-3, 1.21e-2, 2.06e-2),
    ),
}


def photocurrent(task: Task, levels: Tensor, noise: Tensor) -> Tensor:
    """Return one sample for each of the `levels`, 0 to 3. The `noise` has three."""
    count = len(levels)
    frequency = torch.fft.fftfreq(OVERSAMPLING * count, 1 / OVERSAMPLING, dtype=torch.float64)
    edge = ((frequency.abs() - 0.5) / ROLL_OFF).clamp(-0.5, 0.5)
    pulse = ((1 - torch.sin(math.pi * edge)) / 2).sqrt()  # a root raised cosine

    # A train of impulses has the symbols' spectrum, over and over.
    amplitudes = torch.tensor(task.levels, dtype=torch.float64)[levels]
    field = torch.fft.fft(amplitudes, norm="forward").repeat(OVERSAMPLING) * pulse / OVERSAMPLING
    field[0] += task.bias
    spread = task.dispersion * 1e-3 * task.wavelength**2 / LIGHT  # in s²
    field *= torch.exp(1j * math.pi * spread * (task.baud * frequency) ** 2) / field.norm()

    current = torch.fft.ifft(field, norm="forward").abs().square() + noise
    # Taking every third sample folds the spectrum.
    folded = (torch.fft.fft(current) * pulse).view(OVERSAMPLING, count).sum(0)
    return torch.fft.ifft(folded).real


def record(task: Task, count: int, noise_db: float, generator: torch.Generator) -> td.Capture:
    levels = torch.randint(4, (count,), generator=generator)
    noise = 10 ** (noise_db / 20) * torch.randn(OVERSAMPLING * count, generator=generator)
    return td.Capture(photocurrent(task, levels, noise), levels, "4pam", samples_per_symbol=1)


def draw(symbols: int = 500_000, steps: int = 600, powers: Sequence[int] = NOISE_DB) -> Figure:
    figure = Figure((8.4, 4.2), dpi=130, layout="constrained")
    generator = torch.Generator().manual_seed(0)
    for axis, (name, task) in zip(figure.subplots(1, 2, sharey=True), TASKS.items(), strict=True):
        training = record(task, symbols, -20, generator)
        fit = td.CaptureFit(training).learn(training, steps=steps)
        tests = (record(task, symbols, power, generator) for power in powers)
        linear, learned = torch.tensor(
            [[x.score(y).ber for x in (fit.linear, fit)] for y in tests]
        ).T
        print(
            name, *(f"{p} dB: {ber:.1e}" for p, ber in zip(powers, learned, strict=True)), sep="  "
        )
        axis.semilogy(powers, linear, "s--", color="#E69F00", label="list DFE, linear")
        axis.semilogy(powers, learned, "o-", color="#0072B2", label="list DFE, learned")
        axis.semilogy(NOISE_DB, task.baseline, "^:", color="0.2", label="published baseline")
        axis.semilogy(NOISE_DB, task.kit, "x-.", color="#D55E00", label="KIT, own simulator")
        axis.set(title=f"{name} task", xlabel="noise power (dB)")
        axis.grid(color="0.85")
    figure.axes[0].set_ylabel("BER")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    draw().savefig("direct_detection.png")
