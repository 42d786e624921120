import contextlib
import os
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings

import torchdfe as td
from tests.simulated_gpu import simulated_gpu
from torchdfe.cli.main import main

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The workers already fill the cores, and spinning OpenMP threads would slow them all.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data and measured channels."""
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared is not here")
    return SHARED


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    with td.use_backend(request.param):
        yield request.param


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.cuda)])
def gpu(request):
    """A context in which `cuda` exists."""
    return simulated_gpu if request.param == "simulated" else contextlib.nullcontext


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no GPU")


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder. By default it must succeed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        done = Done(main(shlex.split(line)), *capsys.readouterr())
        assert done.status == status, done.err
        return done

    return run
