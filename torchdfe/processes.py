"""Who started this process, and which of a run's processes it is."""

import gc
import os
import sys

_SPECIAL_STEPS = 0xFFFFFFF0  # from here on, SLURM numbers batch scripts and interactive shells
#: In the environment of the processes that `--devices` starts.
STARTED_BY_US = "TORCHDFE_WORKER"
_PLACE = ("LOCAL_RANK", "NODE_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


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
    if "TORCHELASTIC_RUN_ID" in os.environ or _is_typed_in_a_task():
        return 0
    # `sbatch` sets SLURM_NTASKS too, but starts no step.
    in_step = 0 <= int(os.environ.get("SLURM_STEP_ID", "-1")) < _SPECIAL_STEPS
    of_job = os.environ.get("SLURM_NTASKS", "1") if in_step else "1"
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", of_job))
    return tasks if tasks > 1 else 0


def _is_typed_in_a_task() -> bool:
    """Whether the shell of `srun --pty` started this process, so that no other task is its copy.

    The tasks of an `srun` from that shell inherit its SLURM_PTY_PORT, but not its terminal.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    try:
        return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:  # a container may not show the task
        return any(map(os.isatty, range(3)))


def forget_inherited_ranks() -> None:
    """Drop what a job's other programs have left in the environment, such as RANK=0.

    Lightning would take it for this process's place in a run, and wait for the others.
    """
    if not launched_processes():
        for name in ("RANK", "GROUP_RANK", *(() if STARTED_BY_US in os.environ else _PLACE)):
            os.environ.pop(name, None)


def is_first_process() -> bool:
    if srun_tasks():
        return os.environ["SLURM_PROCID"] == "0"
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


def own_gpu(visible: int) -> int:
    """Return the index of this process's GPU. SLURM may show each task only its own."""
    if srun_tasks():
        return int(os.environ.get("SLURM_LOCALID", "0")) if visible > 1 else 0
    return int(os.environ.get("LOCAL_RANK", "0"))


def leave_group() -> None:
    """Stop the threads of a finished run. One that frees a tensor while Python exits aborts it."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        gc.collect()  # DDP's wrapper would keep the group alive
        distributed.destroy_process_group()


def keep_on_loopback() -> None:
    """Make the processes of one machine talk over its loopback interface."""
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
