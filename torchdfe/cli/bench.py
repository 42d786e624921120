"""`torchdfe bench`."""

import json
import platform
from collections.abc import Callable, Iterable
from functools import partial

from torchdfe.errors import choose
from torchdfe.settings.analysis import BenchSettings as Settings
from torchdfe.settings.groups import ComputeSettings


def run(settings: Settings) -> None:
    import torch

    from torchdfe.analysis.benchmarks import (
        cancellers,
        checkouts,
        decoders,
        fading,
        frequency_domain,
        gpu,
        host,
        ldpc,
        modems,
        operations,
        peers,
        receivers,
        training_step,
    )
    from torchdfe.analysis.benchmarks.case import Case, is_installed
    from torchdfe.analysis.benchmarks.timing import Measurement
    from torchdfe.build.devices import choose_device
    from torchdfe.report.progress import progress_bar
    from torchdfe.report.tables import print_table
    from torchdfe.training.run import train

    groups: dict[str, Callable[[Case], Iterable[Measurement]]] = {
        "ops": operations.measure,
        "receiver": receivers.receiver,
        "training": training_step.measure,
        "bcjr": decoders.measure,
        "ldpc": ldpc.measure,
        "peers": peers.measure,
        "eval": receivers.evaluation,
        "threads": receivers.threads,
        "sizes": receivers.sizes,
        "host": host.measure,
        "taps": receivers.taps,
        "scaling": receivers.scaling,
        "fading": fading.measure,
        "fd": frequency_domain.measure,
        "canceller": cancellers.measure,
        "modem": modems.measure,
        "start": receivers.start,
        "gpu": partial(gpu.measure, train=train),
    }
    names = [choose("benchmark", name, groups) for name in settings.only]
    if settings.against:
        groups["against"] = partial(
            checkouts.measure, other=checkouts.find_checkout(settings.against)
        )
        names.append("against")
    device = choose_device(ComputeSettings(device=settings.device))
    names = names or (["gpu"] if device.type == "cuda" else [x for x in groups if x != "gpu"])
    case = Case(device, settings.batch_size, settings.block_size, settings.seconds)
    rows: list[Measurement] = []
    with progress_bar("starting") as show:
        for index, name in enumerate(names):
            show(index / len(names), name)
            rows += groups[name](case)

    machine = {
        "device": torch.cuda.get_device_name() if device.type == "cuda" else platform.machine(),
        "threads": torch.get_num_threads(),
        "torch": str(torch.__version__),
        "batch_size": case.batch_size,
        "block_size": case.block_size,
        "peers": [peer for peer in ("sionna", "komm") if is_installed(peer)],
    }
    if settings.json:
        results = [{**row._asdict(), "ratio": row.ratio} for row in rows]
        print(json.dumps({"version": 1, **machine, "results": results}, indent=2))
        return

    def amount(value: float, row: Measurement) -> str:
        rate = f" ({row.bits / value / 1e6:,.0f} Mbit/s)" if row.bits else ""
        return f"{1e3 * value:,.1f} ms{rate}" if row.unit == "s" else f"{value:,.0f} {row.unit}"

    lines = [
        [
            *(row.work, row.subject, amount(row.value, row)),
            *(row.against, amount(row.reference, row)),
            f"{row.ratio:.2f}× less" if row.ratio >= 1 else f"{1 / row.ratio:.2f}× more",
        ]
        for row in rows
    ]
    about = ", ".join(f"{key}: {value}" for key, value in machine.items())
    print_table(
        f"Medians ({about})", ["work", "subject", "takes", "against", "takes", "ratio"], lines
    )
