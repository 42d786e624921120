"""A capture's blocks as the `Transmission`s that training takes."""

import torch
from torch.utils.data import DataLoader

from torchdfe.captures.capture import Capture, runs
from torchdfe.captures.front_end import FrontEnd
from torchdfe.captures.model import echo
from torchdfe.errors import InputError
from torchdfe.link.link import Transmission


class KnownBlocks:
    """Blocks whose neighbours are known, so that their echo can be taken away whole."""

    def __init__(self, front_end: FrontEnd, part: Capture, size: int) -> None:
        self.front_end, self.part, self.size = front_end, part, size
        self.reach, self.bits, self.symbols = len(front_end.target) - 1, part.bits, part.symbols
        starts = range(self.reach, len(part) - size - self.reach + 1, size)
        self.starts = [x for x in starts if part.counted[x : x + size].all()]
        if not self.starts:
            longest = max(stop - start for start, stop in runs(part.counted))
            raise InputError(
                f"a block of {size:,} symbols needs up to {2 * (size + self.reach):,}, and in this "
                f"part of the capture only {longest:,} in a row count"
            )

    @torch.no_grad()
    def __call__(self, starts: list[int]) -> Transmission:
        first, reach, size = torch.tensor(starts), self.reach, self.size
        places = first[:, None] + torch.arange(-reach, size + reach)
        before, symbols, after = self.symbols[places].split([reach, size, reach], 1)
        samples = self.front_end(self.part, first, size + reach).cpu()
        taps = self.front_end.taps.cpu()
        if reach:
            samples = samples - echo(before, after, taps, size)
        bits = self.bits[places[:, reach : reach + size]].flatten(1)
        noise_var = self.front_end.noise_var.cpu().repeat(len(starts))
        return Transmission(bits, symbols.to(samples.dtype), samples, taps, noise_var)

    def loader(self, batch_size: int, generator: torch.Generator | None) -> DataLoader:
        return DataLoader(
            self.starts,  # type: ignore[arg-type]
            batch_size,
            shuffle=generator is not None,
            collate_fn=self,
            generator=generator,
        )
