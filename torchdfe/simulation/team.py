"""The processes that share a sweep."""

from typing import Any, TypeVar

import torch

from torchdfe.errors import RunError
from torchdfe.processes import launched_processes, srun_tasks

Shared = TypeVar("Shared")


class Team:
    """One process alone, or several under Lightning Fabric."""

    def __init__(self, device: torch.device, processes: int = 1) -> None:
        nodes, processes = launched_processes() or (1, processes)
        self.device, self.rank, self.size = device, 0, nodes * processes
        self._fabric: Any = None
        if self.size > 1:
            from lightning.fabric import Fabric  # seconds to import, so only when needed

            from torchdfe.simulation.cluster import placement, quiet_lightning

            with quiet_lightning():
                self._fabric = Fabric(**placement(device, processes), strategy="ddp")
                self._fabric.launch()
            self.device, self.rank = self._fabric.device, self._fabric.global_rank

    def from_first(self, value: Shared) -> Shared:
        """Return rank 0's value on every rank."""
        return self.gather(value)[0]

    def gather(self, value: Shared) -> list[Shared]:
        """Return every rank's value, in the order of the ranks."""
        values = [value] * self.size
        try:
            if self._fabric:
                torch.distributed.all_gather_object(values, value)
        except RuntimeError as error:
            raise RunError(
                "another process of this run has stopped; the same command resumes the run"
            ) from error
        return values


def team_of_srun(device: torch.device) -> Team | None:
    """Let the tasks of `srun` meet at once. If one fails before that, the rest wait for it."""
    return Team(device) if srun_tasks() else None
