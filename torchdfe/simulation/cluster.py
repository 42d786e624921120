"""Sets Lightning up for a run. Its own guess at who started the processes fails under SLURM."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning.fabric.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from torchdfe.processes import (
    STARTED_BY_US,
    keep_on_loopback,
    launched_processes,
    own_gpu,
    srun_tasks,
)

_FIRST_PORT, _PORTS = 15_000, 15_000  # below those that Linux hands out


class _Task(LightningEnvironment):
    """A task of `srun`, as a node with one device. So the tasks may be spread in any way."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = "127.0.0.1" if _on_one_node() else _of_step("NODELIST", "NODELIST")
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        # Jobs, and the steps of one job, may share a node.
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", "0")) for name in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT") or _FIRST_PORT + (101 * job + step) % _PORTS)

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return int(os.environ["SLURM_PROCID"])


def placement(device: torch.device, processes: int) -> dict[str, Any]:
    """Return the arguments of a Fabric or Trainer. A launcher overrides the `processes` given."""
    nodes, processes = launched_processes() or (1, processes)
    devices: Any = processes
    environment: Any = LightningEnvironment()
    if TorchElasticEnvironment.detect():
        environment = TorchElasticEnvironment()
    elif srun_tasks():
        environment = _Task()
        devices = [own_gpu(torch.cuda.device_count())] if device.type == "cuda" else 1
    elif processes > 1:
        os.environ[STARTED_BY_US] = "1"
    if nodes * processes > 1 and (_on_one_node() if srun_tasks() else nodes == 1):
        keep_on_loopback()
    return {
        "accelerator": device.type,
        "devices": devices,
        "num_nodes": nodes,
        "plugins": [environment],
    }


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its advice on data loaders, which do nothing here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            warnings.filterwarnings("ignore", message=".*find_unused_parameters")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _on_one_node() -> bool:
    return _of_step("NUM_NODES", "NNODES") in ("", "1")


def _of_step(name: str, of_job: str) -> str:
    return os.environ.get(f"SLURM_STEP_{name}") or os.environ.get(f"SLURM_{of_job}", "")
