"""This checkout against another, side by side: a process for each, and they take turns."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import torch

from torchdfe.analysis.benchmarks import workloads
from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import Measurement, agree, race
from torchdfe.errors import InputError, RunError


def find_checkout(path: str) -> Path:
    folder = Path(path).expanduser().resolve()
    if not (folder / "torchdfe" / "__init__.py").is_file():
        raise InputError(f"--against {path}: there is no torchdfe/__init__.py in that folder")
    return folder


@contextmanager
def _worker(folder: Path, case: Case) -> Iterator[Callable[[str], torch.Tensor]]:
    """Start `workloads` on the package in `folder`, and give a function that runs one of them."""
    threads = str(torch.get_num_threads())
    command = [sys.executable, "-P", workloads.__file__, json.dumps(case.size), threads]
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    options["env"] = os.environ | {"PYTHONPATH": str(folder)}
    with TemporaryFile() as log, subprocess.Popen(command, stderr=log, **options) as process:
        requests, answers = process.stdin, process.stdout
        assert requests and answers  # noqa: PT018

        def answer() -> Any:
            text = b""
            while not text.endswith(b"\n") and (more := answers.read(1 << 16)):
                text += more
            try:
                return json.loads(text)
            except ValueError:
                log.seek(0)
                cause = (log.read() or text).decode(errors="replace").strip().rpartition("\n")[2]
                raise RunError(f"the checkout {folder} could not be timed: {cause}") from None

        def run(name: str) -> torch.Tensor:
            with suppress(OSError):  # if it has died, its log says why
                requests.write(json.dumps(name).encode() + b"\n")
            return torch.tensor(answer())

        try:
            if not Path(answer()).resolve().is_relative_to(folder):
                raise RunError(f"Python imports another torchdfe than the one in {folder}")
            yield run
        finally:
            process.kill()


def measure(case: Case, other: Path) -> Iterator[Measurement]:
    with _worker(Path(__file__).resolve().parents[3], case) as ours, _worker(other, case) as theirs:
        for work in workloads.WORKLOADS:
            # A receiver's defaults may change between versions. What the BCJR returns may not.
            check = agree if work in workloads.DECODERS else None
            calls = {"this checkout": partial(ours, work), "the other": partial(theirs, work)}
            value, reference = race(calls, case.seconds, check).values()
            yield Measurement(work, "this checkout", "the other", value, reference)
