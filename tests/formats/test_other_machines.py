"""Stored runs resume where square roots round differently, and still notice a changed file."""

import json
import math
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.cli.sweeps import SMALL
from torchdfe.build.channels import build_link
from torchdfe.runs import fingerprints
from torchdfe.runs.fingerprints import digest
from torchdfe.settings.base import read_yaml
from torchdfe.settings.eval import EvalSettings

EVAL = f"{SMALL} --receiver iv-le --max-blocks 2 --esn0 9 --out a"


def elsewhere():
    """A context in which the last of a call's square roots comes out one place higher."""
    exact = torch.Tensor.sqrt

    def sqrt(values):
        roots = exact(values)
        if roots.dtype == torch.float64 and roots.flatten()[-1] > 1:
            roots.view(-1)[-1] = math.nextafter(roots.view(-1)[-1], math.inf)
        return roots

    return mock.patch.object(torch.Tensor, "sqrt", sqrt)


def _as_version_2():
    link = build_link(EvalSettings.parse(read_yaml(Path("a/config.yaml"))))
    run = json.loads(Path("a/run.json").read_text())["run"]
    run["channel"] = [digest(link.channel), False]
    run["modulation"] = digest(link.frame.constellation)
    Path("a/run.json").write_text(json.dumps({"version": 2, "run": run}))
    return run["channel"][0], run["modulation"]


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("shape", [(4,), (5, 4)])
def test_a_sweep(cli, old, shape, monkeypatch):
    monkeypatch.setattr(fingerprints, "_SEARCH_SECONDS", 60)
    taps = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    np.save("h.npy", taps)
    flags = f"{EVAL} --modulation 16qam --channel h.npy"
    with elsewhere():
        cli(flags)
        stored = _as_version_2() if old else ()
    assert not {digest(td.Channel(taps)), digest(td.Constellation("16qam"))} & {*stored}
    np.save("h.npy", taps + 1e-6 * (np.arange(4) == 2))
    assert "a different --channel;" in cli(flags, 2).err
    np.save("h.npy", taps)
    assert "a different --modulation;" in cli(f"{flags} --modulation 16psk", 2).err
    assert "Resuming" in cli(flags).out
    assert isinstance(json.loads(Path("a/run.json").read_text())["run"]["modulation"][0], float)


def test_a_sweep_with_a_canceller(cli):
    td.NeuralCanceller("qpsk", width=4).save("c.safetensors")
    flags = f"{EVAL} --modulation qpsk --amplifier saleh:3 --canceller c.safetensors"
    with elsewhere():
        cli(flags)
    assert (
        digest(td.NeuralCanceller.load("c.safetensors")) not in Path("a/progress.json").read_text()
    )
    assert "earlier" not in cli(f"{flags} --max-blocks 3").out
    td.NeuralCanceller("qpsk", width=5).save("c.safetensors")
    assert "different --canceller" in cli(flags, 2).err


def test_taps_of_zero_and_fading_make_another_channel(cli):
    cli(f"{EVAL} --channel 1,1")
    for other in ("1,1,0", "rayleigh:2"):
        assert "a different --channel;" in cli(f"{EVAL} --channel {other}", 2).err
    assert "Resuming" in cli(f"{EVAL} --channel 3,3").out


def test_a_shipped_calibration_has_the_digest_that_stored_sweeps_know():
    assert digest(td.Calibration.load("proakis-c-8psk-r12")) == "e7a842a96bd3e62c"
