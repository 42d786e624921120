"""Inputs that tests share. Channels and codes are complex and asymmetric on purpose."""

import csv
import os
import subprocess
import sys

import torch

import torchdfe as td
from torchdfe.checks import complex_dtype

TAPS = [0.3 + 0.2j, 0.75 - 0.35j, -0.25 + 0.4j]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(generator, *shape, dtype=torch.float64):
    return torch.randn(shape, generator=generator, dtype=dtype)


def complex_normal(generator, *shape, dtype=torch.float64):
    return normal(generator, *shape, dtype=complex_dtype(dtype))


def make_link(modulation="8psk", code="13,15", channel=TAPS, block_size=24, **framing):
    frame = td.Frame(
        td.Constellation(modulation),
        code and td.ConvolutionalCode(code),
        block_size=block_size,
        **framing,
    )
    return td.Link(frame, td.Channel(channel))


class Wrapper(torch.nn.Module):
    """Only passes its arguments on, as `nn.DataParallel` does on a machine without a GPU."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *inputs, **keywords):
        return self.inner(*inputs, **keywords)


def receive(receiver, sent):
    return receiver(sent.samples, sent.taps, sent.noise_var)


def block_error_rates(reception, sent):
    """The share of wrong bits, [blocks, passes]."""
    return ((reception.llr < 0) != sent.bits[:, None]).double().mean(-1)


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


def command_line(*arguments):
    return [sys.executable, "-m", "torchdfe", *map(str, arguments)]


def run_command(*arguments, **environment):
    """Run `torchdfe` in a process of its own."""
    return subprocess.run(
        command_line(*arguments),
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=280,
        check=False,
    )
