"""A link's blocks as Lightning data."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchdfe.checks import as_real
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_SNR_DB
from torchdfe.link.link import Link, Transmission
from torchdfe.training.data import TEST, Batch, Source


class LinkData(LightningDataModule):
    """Fresh `Transmission`s at every step, and fixed sets to validate and test. `sweep` draws none.

    A batch depends only on the seed, the Trainer's step and the rank.

    Args:
        link: What sends the blocks. It follows the Trainer to its device.
        esn0_db: One SNR, or `(low, high)`, between which each block draws its own.
        batch_size: Blocks in a step, on each device.
        epoch_steps: The batches that count as an epoch.
        validation_blocks: The size of the validation set, and of the test set.
        seed: The same seed gives the same blocks.
    """

    def __init__(
        self,
        link: Link,
        esn0_db: float | tuple[float, float],
        *,
        batch_size: int = 128,
        epoch_steps: int = 250,
        validation_blocks: int = 2048,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(link, Link):
            raise InputError(f"link must be a Link, got {type(link).__name__}")
        ends = as_real("esn0_db", esn0_db).flatten().tolist()
        if len(ends) not in (1, 2) or not -MAX_SNR_DB <= ends[0] <= ends[-1] <= MAX_SNR_DB:
            raise InputError(f"esn0_db must be a number or (low, high), in dB; got {esn0_db!r}")
        self._source = _LinkSource(
            link,
            (ends[0], ends[-1]),
            check_count("batch_size", batch_size, 1),
            check_count("validation_blocks", validation_blocks, 1),
            check_count("seed", seed, 0),
        )
        self._epoch_steps, self._drawn = check_count("epoch_steps", epoch_steps, 1), 0

    @property
    def batch_size(self) -> int:
        """Lightning's `Tuner.scale_batch_size` reads and sets it."""
        return self._source.batch_size

    @batch_size.setter
    def batch_size(self, blocks: int) -> None:
        self._source.batch_size = check_count("batch_size", blocks, 1)

    def setup(self, stage: str) -> None:
        if self.trainer:
            self._source.to(self.trainer.strategy.root_device)

    def train_dataloader(self) -> Any:
        return _Loader(self._epoch_steps, lambda: map(self._next, range(self._epoch_steps)))

    def val_dataloader(self) -> Any:
        return self._fixed(self._source.validation_batches)

    def test_dataloader(self) -> Any:
        return self._fixed(lambda: self._source.validation_batches(TEST))

    def _fixed(self, batches: Callable[[], Iterator[Batch]]) -> Any:
        return _Loader(self._source.validation_size()[1], lambda: (x.sent for x in batches()))

    def _next(self, index: int) -> Transmission:
        step, rank, self._drawn = self._drawn, 0, self._drawn + 1
        if trainer := self.trainer:
            group = trainer.accumulate_grad_batches
            step, rank = trainer.global_step * group + index % group, trainer.global_rank
        return self._source.training_batch(step, rank).sent


class _LinkSource(Source):
    def __init__(self, link: Link, *settings: Any) -> None:
        super().__init__([link.frame], *settings)
        self.link = link

    def _draw(self, index: int, level: Tensor, generator: torch.Generator, turn: int) -> Batch:
        return Batch(index, self.link(len(level), level, generator))


class _Loader:
    """Has a length, so that Lightning draws each batch at its own step and not ahead."""

    def __init__(self, length: int, batches: Callable[[], Iterator[Transmission]]) -> None:
        self._length, self._batches = length, batches

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Transmission]:
        return self._batches()
