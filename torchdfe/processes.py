"""What a process knows of its limits, and of the others in its run."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

_SPECIAL_STEPS = 0xFFFFFFF0  # from here on, SLURM numbers batch scripts and interactive shells


def launched_processes() -> tuple[int, int] | None:
    """Return the nodes and the processes on each, if a launcher started this one.

    Each task of `srun` counts as a node.
    """
    if tasks := srun_tasks():
        return tasks, 1
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    return int(os.environ["WORLD_SIZE"]) // local, local


def srun_tasks() -> int:
    """Return the number of tasks if `srun` started several copies of this process, and else 0."""
    # `sbatch` sets SLURM_NTASKS too, but starts no step. With `--pty` the tasks are not copies.
    if "TORCHELASTIC_RUN_ID" in os.environ or "SLURM_PTY_PORT" in os.environ:
        return 0
    in_step = 0 <= int(os.environ.get("SLURM_STEP_ID", "-1")) < _SPECIAL_STEPS
    of_job = os.environ.get("SLURM_NTASKS", "1") if in_step else "1"
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", of_job))
    return tasks if tasks > 1 else 0


def is_first_process() -> bool:
    if srun_tasks():
        return os.environ["SLURM_PROCID"] == "0"
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


def own_gpu(visible: int) -> int:
    """Return the index of this process's GPU. SLURM may show each task only its own."""
    if srun_tasks():
        return int(os.environ.get("SLURM_LOCALID", "0")) if visible > 1 else 0
    return int(os.environ.get("LOCAL_RANK", "0"))


def keep_on_loopback() -> None:
    """Make the processes of one machine talk over its loopback interface."""
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")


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


def memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes open to this process: the machine's, its container's or its `ulimit`."""
    if sys.platform == "win32":
        return 64 << 30
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *_container_limits(root)]
    # Libraries take gigabytes of address space before the first tensor.
    pages = _read(root / "proc/self/statm").split() or ["0"] * 6
    for kind, used in [(resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - page * int(used), 0))
    return min(limits)


def _container_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, v1 and v2."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        # A container may see its own group at the top of the mount.
        for level in (group, *group.parents):
            if (limit := _read(root / "sys/fs/cgroup" / mount / level / name)).isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
