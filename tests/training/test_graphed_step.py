"""Training on a GPU replays graphs, and ends with the weights of eager steps."""

import copy

import pytest
import torch
from safetensors.torch import load_file

import torchdfe as td
from tests import setups
from tests.simulated_gpu import activity, simulated_gpu
from torchdfe.training import graphed_step
from torchdfe.training.receiver_task import _measure

pytestmark = pytest.mark.filterwarnings("error:.*without a CUDA graph")
TRAIN = f"train {setups.SMALL} --steps 4 --batch-size 4 --validation-blocks 4 --device cuda"


def _weights(folder):
    return load_file(f"{folder}/checkpoint.safetensors")


@pytest.mark.parametrize(
    "flags",
    [
        "--model beta",
        pytest.param("--modulation qpsk,4pam --steps 6", marks=pytest.mark.thorough),
        pytest.param("--receiver list-dfe --survivors 4", marks=pytest.mark.thorough),
        pytest.param("--receiver fd-ep --self-iterations 1", marks=pytest.mark.thorough),
        pytest.param("--model canceller --amplifier saleh:3", marks=pytest.mark.thorough),
    ],
)
def test_train_ends_with_the_same_weights(flags, gpu, cli, monkeypatch):
    with gpu():
        assert "CUDA graph" not in cli(f"{TRAIN} {flags} --out graphed").err
        assert activity.replays >= 3 or gpu is not simulated_gpu
        monkeypatch.setattr(graphed_step, "waits_by_design", lambda _: True)
        cli(f"{TRAIN} {flags} --out eager")
    torch.testing.assert_close(_weights("graphed"), _weights("eager"), rtol=1e-3, atol=1e-5)


class Scaled(torch.nn.Module):
    """Reaches one parameter both as an attribute and through a closure, and leaves one unused."""

    def __init__(self, receiver):
        super().__init__()
        self.receiver, self.unused = receiver, torch.nn.Parameter(torch.zeros(1))
        self.scale = scale = torch.nn.Parameter(torch.tensor([0.8]))
        self.scaled = lambda values: scale * values

    def forward(self, samples, taps, noise_var):
        return self.scale * self.receiver(samples, taps, self.scaled(noise_var)).llr


def _gradients(step, link, receiver):
    """Take four steps of plain descent, each on two batches."""
    found, generator = [], torch.Generator("cuda").manual_seed(0)
    for _ in range(4):
        receiver.zero_grad()
        for _ in range(2):
            sent = link(4, 4.0, generator)
            (step(receiver, _measure, receiver, sent, None, 0.01, 0.7)["total"] / 2).backward()
        found.append([x.grad if x.grad is None else x.grad.tolist() for x in receiver.parameters()])
        with torch.no_grad():
            for weight in (x for x in receiver.parameters() if x.grad is not None):
                weight.data.copy_(weight - weight.grad.to(weight.device))
    return found


@pytest.mark.parametrize("name", ["own", "trainable"])
def test_gradients_reach_all_that_trains(name):
    def run(step):
        link, receiver = setups.build("iv-le" if name == "own" else name)
        with simulated_gpu():
            receiver = Scaled(receiver) if name == "own" else receiver
            return _gradients(step, link.cuda(), receiver.cuda()), activity.replays

    found, replays = run(graphed_step.GraphedStep())
    expected, _ = run(lambda _, measure, *arguments: measure(*arguments))
    torch.testing.assert_close(found, expected)
    # Through trainable points, the samples themselves have a gradient.
    assert replays == (7 if name == "own" else 0)


def test_a_task_can_be_copied():
    task = td.ReceiverTask(setups.build("trainable")[1], learning_rate=0.5)
    assert copy.deepcopy(task).hparams["learning_rate"] == 0.5
