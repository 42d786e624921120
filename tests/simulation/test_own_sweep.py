import builtins
import math

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.helpers import make_link, read_rows


class Slicer(torch.nn.Module):
    """A whole receiver for uncoded BPSK, with a part that must be off while it is measured."""

    def __init__(self):
        super().__init__()
        self.dropout = torch.nn.Dropout()

    def forward(self, samples, taps, noise_var):
        return self.dropout(samples.real)


FLAT = make_link("bpsk", None, "awgn", 64)


def test_an_own_module_meets_the_closed_form(tmp_path):
    slicer = Slicer()
    result = td.sweep(
        slicer, FLAT, np.arange(0, 5, 2), target_errors=0, max_blocks=2e3, tensorboard=tmp_path
    )
    for row in result.rows:
        exact = math.erfc(10 ** (row.esn0_db / 20)) / 2
        assert abs(row.ber - exact) < row.ber_high - row.ber_low < exact / 5
    assert slicer.dropout.training
    curve = EventAccumulator(str(tmp_path / "Slicer")).Reload()
    assert [x.step for x in curve.Scalars("ber_vs_millidB/iteration_0")] == [0, 2000, 4000]
    assert result._repr_png_().startswith(b"\x89PNG")


def test_the_counts_are_those_of_eval(cli):
    link = make_link(channel="rayleigh:3")
    receiver = td.TurboReceiver(link.frame, td.IVLE(link.frame.constellation))
    td.sweep({"iv-le": receiver}, link, ebn0_db="2:4:2", max_blocks=70, seed=5).save("mine.csv")
    flags = "--code 13,15 --channel rayleigh:3 --block-size 24 --device cpu"
    cli(f"eval --receiver iv-le {flags} --ebn0 2:4:2 --max-blocks 70 --seed 5 --out a")
    mine, theirs = (
        [x | {"seconds": 0} for x in read_rows(f)] for f in ("mine.csv", "a/results.csv")
    )
    assert mine == theirs


def test_a_notebook_gets_a_line_of_progress(monkeypatch, capsys):
    monkeypatch.setattr(builtins, "get_ipython", type("ZMQInteractiveShell", (), {}), raising=False)
    result = td.sweep(Slicer(), FLAT, 0, max_blocks=4)
    assert "100%" in capsys.readouterr().out.split("\r")[-1]
    assert "Slicer" in repr(result)
    td.sweep(Slicer(), FLAT, 0, max_blocks=4, progress=False)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link": make_link(block_size=64)}, r"LLRs \[4, 93\].*got torch.float32 \[4, 66\]"),
        ({"receivers": [Slicer()]}, "dictionary"),
        ({"link": Slicer()}, "must be a Link"),
        ({"receivers": torch.nn.ModuleList([Slicer()])}, "dictionary"),
        ({"link": td.Link(FLAT.frame, lambda *_: torch.ones(1))}, "attribute `length`"),
        ({"tensorboard": True}, "a folder's name"),
        ({"esn0_db": {1, 2}}, "must be numbers, got {1, 2}$"),
        ({"esn0_db": None}, "either"),
        ({"esn0_db": []}, "at least 1"),
        ({"esn0_db": [1, math.nan]}, "from -200"),
        ({"max_blocks": 0.5}, "whole number"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(td.InputError, match=message):
        td.sweep(**{"receivers": Slicer(), "link": FLAT, "esn0_db": 0, "max_blocks": 4} | changes)
