import shlex
from typing import NamedTuple

import pytest

from torchdfe.cli.main import main


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder. By default it must succeed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        done = Done(main(shlex.split(line)), *capsys.readouterr())
        assert done.status == status, done.err
        return done

    return run
