import json

import pytest
import torch

from torchdfe.analysis.benchmarks import workloads
from torchdfe.analysis.benchmarks.host import Launches

SMALL = "--batch-size 2 --block-size 32 --seconds 0 --device cpu --json"


def test_views_and_empty_tensors_are_no_launches():
    values = torch.ones(2, 4)
    with Launches() as launches:
        (values.T + torch.empty(4, 2)).flatten(0, 0)
    assert (launches.counts.total(), launches.bytes) == (1, 3 * 32)


def test_a_small_block_is_small_whatever_the_standard_case():
    llr = workloads.small_blocks(workloads.Size("cpu", 1024, 256))()
    assert llr.shape == (1, 5, 16 * 3 // 2 - 2)


@pytest.mark.thorough
def test_bench_times_and_counts_each_receiver(cli):
    rows = json.loads(cli(f"bench --only host,taps {SMALL}").out)["results"]
    counts = {row["subject"]: row for row in rows if row["unit"] == "operations"}
    timed = {row["subject"] for row in rows if row["work"] == "one block of 16 symbols"}
    assert timed == set(counts) >= {"fd-ep", "iv-dfe-ep, 5G LDPC"}
    assert counts["2 self-iterations"]["ratio"] < 1
    assert (rows[-1]["work"], rows[-1]["against"]) == ("250 taps, batch 1", "list-dfe")
