import math

import numpy as np
import pytest
import torch
from torch import nn

import torchdfe as td
from tests.helpers import TAPS, complex_normal, seeded
from torchdfe.link.pulses import root_raised_cosine
from torchdfe.link.response import convolve, general


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def make(channel=None, modulation="16qam", block_size=200, **parts):
    return td.Link(
        td.Frame(modulation, block_size=block_size), channel or td.Channel(TAPS), **parts
    )


def test_amplifiers_follow_their_formulas():
    x = complex_normal(seeded(), 50)
    u = x.numpy() * 10 ** (-3 / 20)
    power = abs(u) ** 2
    saleh = 2 * u / (1 + power) * np.exp(1j * np.pi / 3 * power / (1 + power))
    np.testing.assert_allclose(td.SalehAmplifier(3)(x), saleh, rtol=1e-12)
    rapp = u / (1 + power**2.5) ** 0.2
    np.testing.assert_allclose(td.RappAmplifier(3, 2.5)(x), rapp, rtol=1e-8)
    limited = td.RappAmplifier(0, 1000)(torch.tensor([0, 0.5, 30j]))
    torch.testing.assert_close(limited, torch.tensor([0, 0.5, 1j]))


@pytest.mark.parametrize("roll_off", [0, 0.2, 1])
def test_a_linear_amplifier_only_turns_the_taps(roll_off):
    plain = make().double()(3, 20.0, seeded())
    link = make(amplifier=Own(lambda x: 7j * x), roll_off=roll_off).double()
    sent = link(3, 20.0, seeded())
    torch.testing.assert_close(sent.taps, 1j * plain.taps)
    torch.testing.assert_close(sent.noise_var, plain.noise_var)
    noises = (x.samples - convolve(x.symbols, x.taps) for x in (sent, plain))
    torch.testing.assert_close(*noises)


def test_the_amplifier_acts_on_the_shaped_pulse():
    amplifier = td.SalehAmplifier(3)
    sent = make("awgn", block_size=8000, amplifier=amplifier).double()(1, 200.0, seeded())
    pulse = root_raised_cosine(torch.arange(-160, 161).double() / 4, 0.2).numpy()
    shaped = np.convolve(np.kron(sent.symbols[0], [1, 0, 0, 0]), pulse, "same")
    aired = amplifier(torch.from_numpy(shaped)).numpy()
    heard = np.convolve(aired / np.mean(abs(aired) ** 2) ** 0.5, pulse / 4, "same")[::4]
    np.testing.assert_allclose(sent.samples[0, 40:-40], heard[40:-40], atol=0.01)


CHANNELS = {
    "fixed": lambda: td.Channel(TAPS),
    "low-pass": lambda: td.Channel("proakis-c"),
    "rayleigh": lambda: td.Channel("rayleigh:3", antennas=2),
    "fading": lambda: td.FadingChannel([0, -3], [0, 2], doppler=2e-3),
}
PARTS = {
    "saleh": lambda: {"amplifier": td.SalehAmplifier(3)},
    "memory": lambda: {"amplifier": Own(lambda x: (x + 0.4j * x.roll(5, 1)) / (1 + x.abs()))},
    "converter": lambda: {"converter": td.Converter(2)},
    "both": lambda: {"amplifier": td.RappAmplifier(1), "converter": td.Converter(3)},
}


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("channel", CHANNELS)
def test_a_receiver_is_given_the_best_linear_model(channel, parts):
    sent = make(CHANNELS[channel](), **PARTS[parts]())(200, 25.0, seeded())
    error = sent.samples - convolve(sent.symbols, sent.taps)
    power = error.abs().square().mean()
    assert power > 3 * 10**-2.5
    assert power == pytest.approx(float(sent.noise_var.mean()), rel=0.06)
    # No change of a tap would lower the error: it is orthogonal to the symbols at each delay.
    taps = general(sent.taps)
    for delay, one in enumerate(torch.eye(taps.shape[-1])):
        echo = convolve(
            sent.symbols, td.ChannelResponse((taps.sgn() * one).expand(200, -1, -1, -1))
        )
        assert (error.view_as(echo) * echo.conj()).mean().abs() < 0.05 * power.sqrt(), delay


# The least mean squared errors of uniform quantizers on a Gaussian signal: J. Max, 1960, Table II.
@pytest.mark.parametrize(("bits", "error"), [(2, 0.1188), (3, 0.03744), (5, 0.00349)])
def test_the_converter_is_the_best_uniform_one(bits, error):
    samples = 40 * complex_normal(seeded(), 200_000)
    output = td.Converter(bits)(samples)
    assert len(output.real.unique()) == len(output.imag.unique()) == 2**bits
    assert (output - samples).abs().square().mean() / 1600 == pytest.approx(error, rel=0.03)


def test_the_converter_sets_its_range_by_the_stronger_part_of_each_row():
    real = complex_normal(seeded(), 2, 20_000).real * torch.tensor([[1e-3], [1e3]])
    error = (td.Converter(5)(real).real - real).square().mean(1) / real.square().mean(1)
    assert error.tolist() == pytest.approx([0.00349] * 2, rel=0.1)
    assert td.Converter(5)(torch.zeros(4)).abs().max() < 1e-15


def test_gradients_reach_an_amplifier_and_pass_the_converter():
    def sending(back_off_db, smoothness):
        link = make(block_size=6, amplifier=td.RappAmplifier(back_off_db, smoothness)).double()
        return link(1, 20.0, seeded())[2:]

    settings = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, 3.0)]
    assert torch.autograd.gradcheck(sending, settings, fast_mode=True)
    samples = torch.tensor([0.1, -0.4, 9.0] + [1.0] * 10_000, requires_grad=True)
    (slope,) = torch.autograd.grad(td.Converter(4)(samples).real[:3].sum(), samples)
    assert slope[:3].tolist() == pytest.approx([1, 1, 0], abs=0.01)


def test_analysis_keeps_the_impairments_or_refuses_them():
    links = make(), make(amplifier=td.SalehAmplifier(0))
    options = {"blocks": 8, "points": 2}
    linear, driven = (
        td.exit_curve(td.IVLE("16qam"), x, 20.0, **options, generator=seeded()).area for x in links
    )
    assert driven < linear - 0.05
    with pytest.raises(td.InputError, match="only a linear link"):
        td.information_rate(links[1], 10.0)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: {"amplifier": td.SalehAmplifier}, "amplifier must be an nn.Module"),
        (lambda: {"amplifier": td.SalehAmplifier(math.nan)}, "back_off_db must be a number"),
        (lambda: {"amplifier": td.RappAmplifier(3), "roll_off": 2}, "roll_off must be"),
        (lambda: {"amplifier": Own(lambda x: x[:, 1:])}, "amplifier must return its input's shape"),
        (lambda: {"amplifier": Own(lambda x: 0 * x)}, "all zero"),
        (lambda: {"converter": Own(lambda x: x / 0)}, "converter's output contains NaN"),
        (lambda: {"converter": td.Converter(0)}, "bits must be at least 1"),
    ],
)
def test_bad_parts_are_named(parts, message):
    with pytest.raises(td.InputError, match=message):
        make(**parts())(1, 10.0)
