import errno
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from numba.core.caching import IndexDataCacheFile

from torchdfe.ops.cpu import compiler, threads


def _fill(values):
    values[0] = 7.0


def compiles_and_runs():
    values, dispatcher = np.zeros(1), compiler.kernel(_fill)
    dispatcher(values)
    assert values[0] == 7
    return dispatcher.stats


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_folder", lambda _: tmp_path)
    return tmp_path


@pytest.mark.parametrize(("suffix", "left"), [("nbi", b""), ("nbc", b""), ("nbi", b"\x80junk")])
def test_a_damaged_cache_is_built_again(cache, suffix, left):
    compiles_and_runs()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(left)
    assert not compiles_and_runs().cache_hits
    assert compiles_and_runs().cache_hits


def test_a_full_cache_is_done_without(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    compiles_and_runs()
    assert not list(cache.rglob("*.nbi"))
    monkeypatch.setattr(compiler.FileLock, "acquire", full)
    compiles_and_runs()


def test_without_openmp_one_pool_serves_every_launch(monkeypatch):
    monkeypatch.setattr(threads, "_openmp", lambda: (0, 0))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    threads._pool.cache_clear()
    calls = []
    for _ in range(4):
        threads.launch(calls.append, 100)
    assert len(calls) == 12
    assert threads._pool.cache_info().misses == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_compiles_after_its_parent_has():
    program = """if True:
        import os, torch, torchdfe as td
        mapper = td.SoftMapper("bpsk")
        mapper(torch.zeros(2))
        if not (child := os.fork()):
            os._exit(int(mapper(torch.full((2,), 99.0).double()).mean[0] != 1))
        raise SystemExit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    subprocess.run(
        [sys.executable, "-c", program], check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
