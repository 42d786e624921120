"""What a sweep hands a GPU: graphs, parts of a batch, and one wait for each."""

import json
from pathlib import Path

import pytest
import torch

import torchdfe as td
from tests import setups
from tests.simulated_gpu import activity, simulated_gpu
from torchdfe.simulation import link_trial

pytestmark = pytest.mark.filterwarnings("error:.*without a CUDA graph")
QUICK = {"iv-dfe-ep", "calibrated", "fading", "estimated", "rotated"}


def swept(receivers, link, batches=4, snrs=(-3, 5), size=8):
    options = {"max_blocks": size * batches, "batch_size": size, "target_errors": 0}
    rows = td.sweep(receivers, link, snrs, **options).rows
    return [(row.bit_errors, row.block_errors, row.ml_errors) for row in rows]


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.thorough) for x in setups.NAMES]
)
def test_graphs_change_no_count(name, gpu, monkeypatch):
    link, receiver = setups.build(name)
    with gpu():
        found = swept(receiver.cuda(), link.cuda(), 2)
        if gpu is simulated_gpu:
            assert activity.replays == (0 if link_trial.waits_by_design(receiver) else 3)
        monkeypatch.setattr(link_trial, "waits_by_design", lambda _: True)
        assert found == swept(receiver, link, 2)
    assert found[0][0]


def test_a_further_batch_is_one_further_wait():
    (link, receiver), waits = setups.build("iv-dfe-ep"), []
    for batches in (3, 3, 7):
        with simulated_gpu():
            swept(receiver.cuda(), link.cuda(), batches, 2)
            waits.append(activity.waits)
    assert waits[2] - waits[1] == 4


def test_more_failures_than_a_gpu_tests_unasked_are_all_tested(monkeypatch):
    link, receiver = setups.build("map")
    with td.use_backend("torch"):
        expected = swept(receiver, link, 1, size=32)
    monkeypatch.setattr(link_trial, "_LEAST_SUSPECTS", 1)
    with simulated_gpu():
        assert swept(receiver.cuda(), link.cuda(), 1, size=32) == expected
    assert expected[0][2] > 2


def test_a_full_gpu_takes_a_batch_in_smaller_parts():
    class Hungry(torch.nn.Sequential):
        def forward(self, samples, *channel):
            if len(samples) > 3:
                raise torch.OutOfMemoryError
            return self[0](samples, *channel)

    link, receiver = setups.build("iv-le")
    assert swept(Hungry(receiver), link) == swept(receiver, link)


def test_a_receiver_that_reads_a_value_counts_the_same_after_one_warning(gpu):
    class Reading(torch.nn.Sequential):
        def forward(self, samples, taps, noise_var):
            return self[0](samples, taps, noise_var[0].item())

    link, receiver = setups.build("iv-le")
    with gpu():
        with pytest.warns(RuntimeWarning, match="Reading runs without a CUDA graph") as said:
            found = swept(Reading(receiver).cuda(), link.cuda())
        assert (found, len(said)) == (swept(receiver, link), 1)


def test_auto_leaves_a_waveform_and_a_stored_run_on_the_cpu(cli):
    flags = f"eval {setups.SMALL} --backend torch --max-blocks 2 --esn0"
    cli(f"{flags} 3 --device cpu --out stored")
    with simulated_gpu():
        cli(f"{flags} 4 --out stored")
        cli(f"{flags} 4 --out new")
    waveform = "--waveform mil-110c:3200-us --snr 8 --max-blocks 1 --batch-size 1 --iterations 0"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: True)
        cli(f"eval {waveform} --out audio")
    runs = [json.loads(Path(x, "run.json").read_text())["run"] for x in ("stored", "new", "audio")]
    assert [run["device"] for run in runs] == ["cpu", "cuda", "cpu"]
