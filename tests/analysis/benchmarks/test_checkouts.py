import json
from pathlib import Path

import pytest

import torchdfe as td
from torchdfe.analysis.benchmarks import workloads

SMALL = "--batch-size 2 --block-size 16 --seconds 0 --device cpu --json"
# A package whose BCJR has the interface, and decodes everything to zeros.
IMPOSTOR = """
import types, torch
def ConvolutionalCode(*_, **__): return lambda bits: bits
class BCJR(torch.nn.Module):
    def __init__(self, *_, **__): super().__init__()
    def forward(self, llr): return types.SimpleNamespace(info_llr=llr.abs())
"""


@pytest.fixture(autouse=True)
def one_workload(monkeypatch):
    monkeypatch.setattr(workloads, "WORKLOADS", {"BCJR at 3 dB": None})


@pytest.mark.thorough
def test_a_checkout_agrees_with_itself_and_so_is_timed(cli):
    (row,) = json.loads(cli(f"bench --against {Path(td.__file__).parents[1]} {SMALL}").out)[
        "results"
    ]
    assert (row["work"], row["against"]) == ("BCJR at 3 dB", "the other")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (IMPOSTOR, "give different outputs"),
        pytest.param("", "has no attribute 'ConvolutionalCode'", marks=pytest.mark.thorough),
    ],
    ids=["wrong", "broken"],
)
def test_a_checkout_that_is_wrong_or_broken_is_not_timed(source, message, cli):
    Path("other/torchdfe").mkdir(parents=True)
    Path("other/torchdfe/__init__.py").write_text(source)
    assert message in cli(f"bench --against other {SMALL}", 1).err


def test_a_folder_that_is_no_checkout(cli):
    assert "no torchdfe/__init__.py" in cli("bench --against .", 2).err
