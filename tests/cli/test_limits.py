"""Memory that runs out, and patience that does."""

import signal
import subprocess
import sys

import pytest
import torch

import torchdfe as td
from tests.helpers import make_link
from torchdfe.build import devices
from torchdfe.cli import eval as eval_command
from torchdfe.memory import memory_limit

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
CPU = torch.device("cpu")


def on_a_gpu(_):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")


@pytest.mark.parametrize("run", [lambda _: torch.empty(1 << 58), on_a_gpu])
def test_out_of_memory_is_one_line(cli, monkeypatch, run):
    monkeypatch.setattr(eval_command, "run", run)
    (line,) = cli("eval --esn0 1", 1).err.splitlines()
    assert "out of memory; lower --batch-size" in line


def test_another_error_is_not_taken_for_it(cli, monkeypatch):
    monkeypatch.setattr(eval_command, "run", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        cli("eval --esn0 1")


@on_linux
@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000"}),
        ("0::/", {"memory.max": "5000"}),
        ("3:cpu:/x\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_a_containers_limit_counts(tmp_path, group, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 5000


@on_linux
def test_a_ulimit_counts():
    code = (
        "import resource as r; r.setrlimit(r.RLIMIT_AS, (10**9, 10**9)); "
        "from torchdfe.memory import memory_limit; print(memory_limit())"
    )
    assert 5e8 < int(subprocess.check_output([sys.executable, "-c", code])) < 1e9


def test_little_memory_makes_calls_smaller_and_not_the_batch(cli, monkeypatch):
    frame = make_link(block_size=256).frame
    receiver = td.TurboReceiver(frame, td.IVDFE(frame.constellation))
    needed = devices.bytes_per_block(receiver, 5)
    monkeypatch.setattr(devices, "memory_limit", lambda: 100 * needed)
    assert devices.blocks_per_call(receiver, frame, 5, CPU) == 64
    assert devices.usual_batch_size(needed, CPU) == 1024
    assert "this process may use" in cli("train --block-size 4096 --device cpu", 2).err


def test_costly_blocks_go_a_few_at_a_time():
    frame = make_link(block_size=256).frame
    static, varying = (kind(frame.constellation) for kind in (td.IVDFE, td.TVEqualizer))
    assert devices.blocks_per_call(varying, frame, 64, CPU) <= 16 * torch.get_num_threads()
    assert devices.blocks_per_call(static, frame, 5, CPU) >= 1024


@on_linux
def test_ctrl_c_ends_a_call_that_does_not_return():
    # Like a kernel, the hash lets go of the interpreter and never looks for signals.
    code = (
        "import hashlib; from torchdfe.cli.interrupts import answer_promptly; answer_promptly(); "
        "print(flush=True); hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", code],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            assert b"interrupted" in process.stderr.read()
        finally:
            process.kill()
