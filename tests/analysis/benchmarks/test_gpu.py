import json

import pytest


@pytest.mark.parametrize(
    "device",
    [pytest.param("cpu", marks=pytest.mark.thorough), pytest.param("cuda", marks=pytest.mark.cuda)],
)
def test_every_row_is_measured(cli, device, monkeypatch):
    monkeypatch.setattr("torchdfe.analysis.benchmarks.ldpc.is_installed", lambda _: False)
    only = "--only gpu" if device == "cpu" else ""  # on a GPU that is the default
    done = cli(f"bench {only} --device {device} --batch-size 1 --block-size 16 --seconds 0 --json")
    rows = {row["work"]: row for row in json.loads(done.out)["results"]}
    assert "validation loss" not in done.err
    assert all(row["value"] > 0 for row in rows.values())
    assert rows["eval of the standard case"]["bits"] == 32 * 64 * 22
    assert rows["LDPC (10752, 8448), 2 words"]["bits"] == 2 * 8448
    assert {"train", "tv-dfe-ep, 2 blocks", "eval of 5G LDPC, QPSK on AWGN"} <= set(rows)
