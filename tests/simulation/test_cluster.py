"""SLURM's variables, as `sbatch` and `srun` set them. All processes meet on loopback."""

import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import command_line, make_link, read_rows
from torchdfe import processes
from torchdfe.build import devices
from torchdfe.errors import InputError
from torchdfe.settings.groups import ComputeSettings
from torchdfe.simulation import cluster

CUDA = torch.device("cuda")
LINK = "--block-size 16 --iterations 1 --esn0 9 --device cpu --backend torch --batch-size 8"
EVAL = f"eval {LINK} --max-blocks 32"
TRAIN = f"train {LINK} --model beta --steps 2 --validation-blocks 8"

# The program, which then names the threads of Gloo that still run. They can abort its exit.
TASK = """
import pathlib, sys
from torchdfe.cli.main import program
status = program()
names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
print(*(name for name in names if "gloo" in name), end="")
sys.exit(status)
"""


def sbatch(tasks):
    job = {"JOB_ID": 7, "JOB_NAME": "job", "NTASKS": tasks, "NNODES": 1, "NODELIST": "127.0.0.1"}
    job |= {"PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{name}": str(value) for name, value in job.items()}


def srun(tasks, rank, **more):
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "PROCID": rank, "LOCALID": rank, **more}
    return sbatch(tasks) | {f"SLURM_{name}": str(value) for name, value in step.items()}


def run_tasks(line):
    """Return the status, the output and the errors of both tasks of an `srun`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", TASK, *line.split()]
    tasks = [
        subprocess.Popen(command, env=os.environ | srun(2, rank) | meeting, **pipes)
        for rank in range(2)
    ]
    try:
        outputs = [task.communicate(timeout=200) for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    return [(task.returncode, *output) for task, output in zip(tasks, outputs, strict=True)]


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "MASTER" not in k})
    return os.environ


def test_the_tasks_of_srun_share_a_sweep(cli):
    cli(f"{EVAL} --out alone")
    first, second = run_tasks(f"{EVAL} --out shared")
    assert (first[0], second) == (0, (0, "", "")), first
    counts = [[x["bit_errors"] for x in read_rows(f"{y}/results.csv")] for y in ("alone", "shared")]
    assert counts[0] == counts[1]


def test_the_tasks_of_srun_train_together(cli):
    first, second = run_tasks(f"{TRAIN} --out two")
    assert (first[0], second[:2]) == (0, (0, "")), (first, second)
    assert "different --devices" in cli(f"{TRAIN} --out two", 2).err


def test_one_device_trains_in_a_job_of_four_tasks(cli, environment):
    environment.update(sbatch(4))
    assert "step 2 of 2" in cli(f"{TRAIN} --out one").out


@pytest.mark.parametrize("variables", [sbatch(1), sbatch(4), srun(1, 0)], ids=range(3))
def test_devices_counts_unless_srun_started_several_tasks(variables, environment):
    from lightning.fabric import Fabric

    environment.update(variables)
    strategy = Fabric(**cluster.placement(torch.device("cpu"), 2), strategy="ddp").strategy
    assert strategy.world_size == 2
    assert not strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize(("visible", "gpu"), [(4, 2), (1, 0)])
def test_a_task_finds_its_gpu_and_the_first_node(visible, gpu, environment, monkeypatch):
    environment.pop("GLOO_SOCKET_IFNAME", None)
    environment.update(srun(7, 6, LOCALID=2, STEP_NUM_NODES=2, STEP_NODELIST="node[08-09]"))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    placed = cluster.placement(CUDA, 1)
    (task,) = placed["plugins"]
    assert (placed["devices"], placed["num_nodes"]) == ([gpu], 7)
    assert (task.node_rank(), task.main_address) == (6, "node08")
    assert not processes.is_first_process()
    assert "GLOO_SOCKET_IFNAME" not in environment


def test_the_default_batch_fills_a_large_gpu_and_is_the_same_on_a_small_one(monkeypatch):
    sizes, links = [], [make_link(block_size=k) for k in (256, 8192)]
    for memory in (4 << 30, 80 << 30):
        card = SimpleNamespace(total_memory=memory)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _, card=card: card)
        sizes.append([devices.default_batch_size(link, CUDA) for link in links])
        sizes.append(devices.blocks_per_call(torch.nn.Identity(), links[0].frame, 3, CUDA))
    assert sizes[0] == sizes[2] == [65_536, 2048]
    assert sizes[1] < 65_536 <= sizes[3]


def test_an_inherited_rank_does_not_hang_two_processes(cli):
    left_over = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1", "NODE_RANK": "3"}
    inherited = {k: v for k, v in os.environ.items() if k != processes.STARTED_BY_US} | left_over
    line = command_line(*f"{EVAL} --devices 2 --out two".split())
    done = subprocess.run(line, env=inherited, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout.count("Wrote")) == (0, 1), done.stderr
    assert read_rows("two/results.csv")[0]["blocks"] == "32"


def test_a_process_with_an_inherited_rank_still_writes(cli, environment):
    environment.pop(processes.STARTED_BY_US, None)
    environment.update(RANK="3", LOCAL_RANK="3")
    assert "Wrote" in cli(EVAL).out


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
@pytest.mark.parametrize(("task", "tasks"), [("shell", 0), ("script", 4), ("itself", 4)])
def test_only_a_shell_on_a_terminal_is_no_copy_of_the_other_tasks(task, tasks, environment):
    ends = os.openpty()
    with subprocess.Popen("cat", stdin=ends[1] if task == "shell" else subprocess.PIPE) as parent:
        pid = os.getpid() if task == "itself" else parent.pid
        environment.update(srun(4, 0, PTY_PORT=1, TASK_PID=pid))
        found = processes.srun_tasks()
        parent.kill()
    for end in ends:
        os.close(end)
    assert found == tasks


def test_idle_processes_are_pointed_out(cli, monkeypatch):
    from torchdfe.simulation import evaluation

    class Crowd(evaluation.Team):
        def __init__(self, device, _):
            super().__init__(device)
            self.size = 8

        def gather(self, value):
            return [value]

    monkeypatch.setattr(evaluation, "Team", Crowd)
    assert "only 4 of 8 processes" in cli(f"{EVAL} --out a").err


def test_a_gpu_without_kernels_is_not_taken(environment, monkeypatch, caplog):
    def no_kernels(*_, device):
        raise RuntimeError(f"CUDA error: no kernel image is available on {device}\nmore advice")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch, "ones", no_kernels)
    monkeypatch.setattr(devices.log, "handlers", [caplog.handler])
    assert devices.choose_device(ComputeSettings(device="auto"), 2).type == "cpu"
    assert environment["CUDA_VISIBLE_DEVICES"] == ""  # for the process that it will start
    assert "no kernel image is available on cuda:0); using the CPU" in caplog.text
    with pytest.raises(InputError, match="no kernel image"):
        devices.choose_device(ComputeSettings(device="cuda"))
