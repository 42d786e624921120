"""One `torchdfe table` run: a search for each link, receiver and target."""

import dataclasses
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchdfe.build.devices import default_batch_size
from torchdfe.build.links import with_absolute_paths
from torchdfe.build.lists import listed_modulations
from torchdfe.errors import InputError, squash
from torchdfe.link.capacity import capacity, spectra
from torchdfe.link.channel import CHANNELS
from torchdfe.link.constellation import CONSTELLATIONS
from torchdfe.link.link import Link
from torchdfe.ops.backend import use_backend
from torchdfe.processes import is_first_process
from torchdfe.runs.folder import ConflictError, check_folder, choose_folder, claim_folder, identity
from torchdfe.runs.table import Cell, Table
from torchdfe.settings.base import flag
from torchdfe.settings.entries import parse_entry
from torchdfe.settings.eval import EvalSettings, SimulationSettings
from torchdfe.settings.groups import FILE_KEYS, LinkSettings, overridden
from torchdfe.settings.table import TableSettings
from torchdfe.settings.values import text, words
from torchdfe.simulation.evaluation import Sweep, Watch, sweep_device
from torchdfe.simulation.search import Goal, first_snr, outcome, run_search
from torchdfe.simulation.team import Team, team_of_srun

_LONGEST_NAME = 100


def tabulate(settings: TableSettings, watch: Watch = lambda *_: None) -> Table | None:
    """Run, resume or grow the table in `--out`. Other ranks return nothing."""
    goals = [
        Goal(metric, target, settings.precision).checked()
        for metric in ("bler", "ber")
        for target in sorted(set(getattr(settings, metric) or ()), reverse=True)
    ]
    device = sweep_device(settings)
    with use_backend(settings.backend), ExitStack() as stack:
        sweeps, table, team = _build_sweeps(settings, device), None, team_of_srun(device)
        if is_first_process():
            table = _open(settings, sweeps, device, stack)
        team, count = team or Team(device, settings.devices), len(sweeps)
        for done, name in enumerate(list(sweeps)):
            sweep: Any = sweeps.pop(name)  # so that its graphs leave the GPU after it

            def show(share: float, words: str, done: int = done, name: str = name) -> None:
                watch((done + share) / count, f"{name}, {words}")

            with ExitStack() as own:
                recorder = table and sweep.open(table.folder / name, False, own)
                sweep.run(partial(run_search, goals), team, recorder, show)
            if table:
                table.capacities[name] = _capacity(sweep.settings, sweep.trial.link.cpu())
                table.add(list(_cells(name, sweep, goals)))
        if table:
            table.plot()
    return table


def _build_sweeps(settings: TableSettings, device: torch.device) -> dict[str, Sweep]:
    """Return each link's sweep by the name of its folder; or name all that cannot be built."""
    shared = {key: getattr(settings, key) for key in SimulationSettings().as_mapping()}
    shared |= {"max_blocks": settings.max_blocks, "target_errors": 0, "esn0": 0, "out": None}
    sweeps, faults, uses = dict[str, Sweep](), list[str](), Counter[str]()
    for link in settings.links or [{}]:
        values = overridden(shared, link)
        if "code" in link and "block_size" not in link and settings.block_size in (0, 256):
            del values["block_size"]  # the default, which a code from a file changes
        rates = words(values["rate"]) if values.get("rate") else [None]
        modulations = listed_modulations(text(values["modulation"]))
        for modulation, rate in itertools.product(modulations, rates):
            chosen = {"modulation": modulation, "rate": rate}
            try:
                own = EvalSettings.parse(values | chosen)
                sweep = Sweep(own, device)
            except InputError as error:
                spelled = [f"{key} {text(x)}" for key, x in (link | chosen).items() if x]
                faults.append(f"[{', '.join(spelled)}] {error}")
                continue
            sweep.plan.esn0_db = (first_snr(sweep.plan.block),)
            sweep.settings = dataclasses.replace(own, esn0=sweep.plan.esn0_db)
            if all(sweep.settings != other.settings for other in sweeps.values()):
                uses[name := _name(own)] += 1
                sweeps[name + f"_{uses[name]}" * (uses[name] > 1)] = sweep
    if faults:
        raise InputError(f"cannot build {'; nor '.join(faults)}")
    return sweeps


def _name(settings: LinkSettings) -> str:
    """Name a link by its modulation, its rate, and whatever else is not the default."""
    parts = [_short(settings.modulation), *[settings.rate] * bool(settings.rate)]
    defaults = LinkSettings().as_mapping()
    for key in ["channel", "code", *sorted(defaults.keys() - {*FILE_KEYS, "rate"})]:
        value = _short(getattr(settings, key)) if key in FILE_KEYS else getattr(settings, key)
        if value != defaults[key]:
            parts.append(value if key in FILE_KEYS else f"{flag(key)[2:]}={value}")
    name = re.sub(r"[^\w.,=+-]", "-", whole := "_".join(map(str, parts)), flags=re.ASCII)
    is_long = len(name) > _LONGEST_NAME
    return name[:_LONGEST_NAME].lower() + f"-{zlib.crc32(ascii(whole).encode()):08x}" * is_long


def _short(spec: str) -> str:
    """Spell a name properly, and a file without its folders."""
    names = {squash(name): name for name in (*CONSTELLATIONS, *CHANNELS, "5g", "none")}
    return names.get(squash(spec), Path(spec).name)


def _open(
    settings: TableSettings, sweeps: dict[str, Sweep], device: torch.device, stack: ExitStack
) -> Table:
    def check(folder: Path) -> None:
        for name, sweep in sweeps.items():
            check_folder(folder / name, sweep.identity)
            sweep.growth(folder / name)

    def check_related(folder: Path) -> None:
        if not any((folder / name).exists() for name in sweeps):
            raise ConflictError("it holds only other links")
        check(folder)

    # Each link's folder guards its own settings.
    run = identity("table", settings, settings.as_mapping().keys() - {"seed"}, device=device.type)
    folder = choose_folder(settings.out, run, check_related)
    stack.enter_context(claim_folder(folder, run))
    check(folder)
    table = Table(folder)
    with_absolute_paths(settings).save(folder / "config.yaml")
    return table


def _cells(name: str, sweep: Sweep, goals: list[Goal]) -> Iterator[Cell]:
    own, block = sweep.settings, sweep.plan.block
    link = _short(own.modulation), _short(own.code), own.rate, _short(own.channel)
    for entry, goal in itertools.product(sweep.trial.receivers, goals):
        found, label = outcome(sweep.plan, entry, goal), parse_entry(entry).label(own)
        rounded = (x and round(x, 4) for x in found[:4])
        values: Any = entry, round(block.info_bits / block.symbols, 6), *goal[:2], *rounded
        yield Cell._make([*link, *values, *found[4:], label, name])


@torch.no_grad()
def _capacity(settings: LinkSettings, link: Link) -> tuple[str, list[float], list[float]]:
    """Return the channel's name, some SNRs, and its mean capacity at them."""
    blocks = min(default_batch_size(link, torch.device("cpu")), 256)
    gains = spectra(link.draw_taps(blocks, torch.Generator().manual_seed(0)))
    snrs = torch.arange(-20.0, 84.0)
    name = _short(settings.channel) + f", {settings.antennas} antennas" * (settings.antennas > 1)
    return name, snrs.tolist(), [round(float(capacity(gains, snr).mean()), 4) for snr in snrs]
