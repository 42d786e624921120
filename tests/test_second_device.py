"""Every command, analysis function and part on a GPU: a simulated one, and a real one if any.

The simulated one draws the CPU's random numbers, so there the results must be the CPU's.
"""

import contextlib
import math
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load_file

import torchdfe as td
from tests import setups
from tests.captures.simulated import simulate
from tests.helpers import read_rows
from tests.simulated_gpu import simulated_gpu
from torchdfe.cli.main import COMMANDS
from torchdfe.cli.reproduce import KINDS
from torchdfe.receiver.turbo_receiver import arguments

LINK = setups.SMALL.replace("--iterations 1", "")
TRAIN = f"train {LINK} --iterations 1 --steps 2 --batch-size 4 --validation-blocks 8"
BURST = "--modulation qpsk --block-size 64 --preamble 32 --guard 4"
ANALYSIS = f"{setups.SMALL} --esn0 6 --blocks 8 --points 2"

#: The lines that prepare a command, the command, and the file of its results.
LINES = {
    "eval": [f"eval {setups.SMALL} --esn0 3 --max-blocks 8 --batch-size 8", "results.csv"],
    "table": [f"table {setups.SMALL} --bler 0.5 --max-blocks 8 --batch-size 128", "table.csv"],
    "eval of a waveform": [
        "eval --waveform mil-110c:3200-us --snr 8 --max-blocks 1 --batch-size 1 --iterations 0",
        "results.csv",
    ],
    "exit": [f"exit {ANALYSIS}", "exit.csv"],
    "exit with fading": [f"exit {ANALYSIS} {setups.FADING} --antennas 2 --pilots 2", "exit.csv"],
    "exit with LDPC": [f"exit {ANALYSIS} --code 5g --rate 1/2 --block-size 48", "exit.csv"],
    "rates": [f"rates {ANALYSIS} --bound-blocks 8", "rates.csv"],
    "rates with fading": [f"rates {ANALYSIS} {setups.FADING} --bound-blocks 8", "rates.csv"],
    "compare": [f"compare {setups.SMALL} --esn0 3 --max-blocks 8 --batch-size 8", "prediction.csv"],
    "train": [f"{TRAIN} --model beta --esn0 3", "calibration.safetensors"],
    "train the list DFE": [
        f"{TRAIN} --receiver list-dfe --channel random",
        "calibration.safetensors",
    ],
    "train a canceller": [
        f"{TRAIN} --model canceller --amplifier saleh:3 --esn0 9",
        "canceller.safetensors",
    ],
    "capture": [
        "capture a.npz:rx --sent a.npz:tx --samples-per-symbol 2 --max-taps 8 --receiver iv-le",
        "results.csv",
    ],
    "decode": [
        f"transmit message {BURST} --out sent.cf32",
        f"decode sent.cf32 {BURST} --channel-length 2 --iterations 1 --plot",
        "payload.bin",
    ],
    "decode a waveform": [
        "transmit message --waveform mil-110c:3200-us --out sent.wav",
        "decode sent.wav --waveform mil-110c --iterations 0",
        "payload.bin",
    ],
}
# Three have tests of their own, and two take no device.
ELSEWHERE = {"reproduce", "bench", "plot", "transmit"}

TINY = {"modulation": "qpsk", "block_size": 16, "esn0": 4, "iterations": 1}
SWEPT = {"settings": TINY | {"max_blocks": 8, "batch_size": 8}, "curves": [{"label": "one"}]}
#: A recipe for each kind of experiment.
RECIPES = {
    "prediction-error": {
        "settings": {"modulation": "qpsk", "block_size": 16, "blocks": 4}
        | {"variance_db": "0,5", "information": "0,0.5", "eta": 2}
    },
    "fixed-points": {
        "settings": {"channel": "proakis-b", "modulation": "qpsk"}
        | {"prior_var": 0.5, "map_esn0": 6, "esn0": 5}
    },
    "ber": SWEPT,
    "ber-by-iteration": SWEPT,
    "hf-table": {
        "settings": {"max_blocks": 1, "batch_size": 1, "iterations": 0},
        "curves": [{"waveform": "mil-110c:3200-us", "snr": 9}],
    },
    "ldpc": {"settings": TINY | {"code": "5g", "rounds": 2, "max_blocks": 8, "batch_size": 8}},
    "rates": {"settings": TINY | {"blocks": 8, "points": 2, "bound_blocks": 8}},
    "complexity": {"settings": TINY | {"blocks": 8}},
    "trade-off": SWEPT,
}

FUNCTIONS = {
    "exit_curve": lambda link, rx, **o: td.exit_curve(rx.equalizer, link, 6.0, points=2, **o)[1],
    "decoder_exit_curve": lambda link, _, **o: td.decoder_exit_curve(link.frame, points=3, **o)[1],
    "exit_trajectory": lambda link, rx, **o: td.exit_trajectory(rx, link, 6.0, **o)[1],
    "achievable_rates": lambda link, rx, **o: td.achievable_rates(rx.equalizer, link, 6.0, **o),
    "information_rate": lambda link, _, **o: [td.information_rate(link, 6.0, **o)],
    "matched_filter_bound": lambda link, _, **o: [td.matched_filter_bound(link, 0.0, **o)],
    "sweep": lambda link, rx, blocks, **_: [
        row.ber for row in td.sweep(rx, link, 3.0, max_blocks=blocks, batch_size=blocks).rows
    ],
}


def test_the_simulation_refuses_what_cuda_refuses():
    with simulated_gpu() as device:
        there, here = torch.ones(2).to(device), torch.ones(2)
        assert ((there * here[0])[[0]].device, there.cpu().is_cpu) == (device, True)
        for mistake in (
            lambda: there[:1] + here,
            lambda: torch.cat([here, there]),
            lambda: here[there.long()],
            lambda: torch.randn(2, generator=torch.Generator(device)),
            lambda: torch.randn(2, generator=torch.Generator(), device=device),
            there.numpy,
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"cpu|generator"):
                mistake()


@pytest.mark.parametrize("name", setups.NAMES)
@torch.no_grad()
def test_parts(name, gpu):
    link, receiver = (module.double() for module in setups.build(name))
    with gpu():
        generator = torch.Generator("cuda").manual_seed(0)
        sent, found = setups.transceive(link.cuda(), receiver.cuda(), generator)
        assert found.is_cuda
        given = torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, sent)
        found, receiver = found.cpu(), receiver.cpu()
    expected = receiver(*arguments(receiver, given)).llr[:, -1]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name, gpu):
    is_exact = gpu is simulated_gpu

    def run(device):
        parts = (module.to(device) for module in setups.build("iv-le"))
        generator = torch.Generator(device).manual_seed(0)
        return FUNCTIONS[name](*parts, blocks=8 if is_exact else 2048, generator=generator)

    expected = run("cpu")
    with gpu():
        assert list(run("cuda")) == pytest.approx(list(expected), abs=0.01 if is_exact else 0.05)


def numbers(path):
    if path.suffix == ".safetensors":
        return [x for _, one in sorted(load_file(path).items()) for x in one.flatten().tolist()]
    if path.suffix != ".csv":
        return list(path.read_bytes())
    found = []
    for row in read_rows(path):
        for text in (x for name, x in row.items() if "second" not in name):
            with contextlib.suppress(ValueError):
                found.append(float(text))
    return found


def assert_runs(cli, gpu, line, file):
    with gpu():
        cli(f"{line} --device cuda --out gpu")
    found = numbers(Path("gpu", file))
    assert any(map(math.isfinite, found))
    return found


def thorough_but(quick, names):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.thorough) for x in names]


@pytest.mark.parametrize("name", thorough_but({"eval", "exit", "rates", "decode"}, LINES))
def test_commands(name, gpu, cli):
    *before, line, file = LINES[name]
    Path("message").write_text("on a GPU")
    made = simulate(count=3000, esn0_db=13)
    np.savez("a.npz", rx=made.samples, tx=made.symbols)
    for one in before:
        cli(one)
    found = assert_runs(cli, gpu, line, file)
    if gpu is simulated_gpu or file == "payload.bin":
        cli(f"{line} --device cpu --backend torch --out cpu")
        assert found == pytest.approx(numbers(Path("cpu", file)), rel=1e-3, abs=1e-5, nan_ok=True)


@pytest.mark.parametrize("kind", thorough_but({"rates"}, RECIPES))
def test_experiments(kind, gpu, cli):
    Path("own.yaml").write_text(yaml.safe_dump({"kind": kind, **RECIPES[kind]}))
    found = assert_runs(cli, gpu, "reproduce own.yaml", "own.csv")
    if gpu is simulated_gpu and kind not in ("complexity", "trade-off"):  # which measure time
        cli("reproduce own.yaml --device cpu --backend torch --out cpu")
        assert found == pytest.approx(numbers(Path("cpu/own.csv")), rel=1e-3, abs=1e-5, nan_ok=True)


@pytest.mark.thorough
def test_bench(gpu, cli):
    with gpu():
        done = cli("bench --device cuda --only ops --batch-size 2 --block-size 16 --seconds 0")
    assert "GPU" in done.out or gpu is not simulated_gpu


def test_no_command_is_left_out():
    assert RECIPES.keys() == KINDS.keys()
    assert {lines[-2].split()[0] for lines in LINES.values()} | ELSEWHERE == COMMANDS.keys()


def test_apples_gpu_is_refused_by_name():
    link, receiver = setups.build("iv-le")
    with simulated_gpu("mps"):
        for use in (lambda: link.to("mps"), lambda: receiver(torch.ones(18, device="mps"), [1], 1)):
            with pytest.raises(td.InputError, match=r"MPS.*double precision"):
                use()
        assert link(1, 10.0).samples.is_cpu
