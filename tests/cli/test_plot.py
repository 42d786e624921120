from pathlib import Path

import pytest

from tests.cli.sweeps import SMALL
from torchdfe.build.links import title
from torchdfe.settings.eval import EvalSettings


def test_runs_side_by_side(cli):
    flags = f"{SMALL} --receiver iv-le --channel awgn --code none --esn0 4:10:1 --target-errors 0"
    cli(f"{flags} --modulation qpsk --max-blocks 512 --batch-size 512 --out x/run")
    cli(f"{flags} --modulation bpsk --max-blocks 512 --batch-size 512 --out y/run")
    lines = cli("plot x/run --axis ebn0 y/run/results.csv --target 5e-3 --out a/b.svg").out
    found = [line.split()[-4:] for line in lines.splitlines() if "iv-le" in line]
    assert "x/run: iv-le" in lines
    # Q(√(2·Eb/N0)) is 5e-3 at 5.21 dB, for both.
    assert [float(snr) for snr, *_ in found] == pytest.approx([5.21, 5.21], abs=0.4)
    assert all(float(low) < float(snr) < float(high) for snr, low, _, high in found)
    assert "<svg" in Path("a/b.svg").read_text()
    cli("plot x/run --metric bler --bound --out b.pdf")
    flags = "--curves 2,1 --labels 'B, real;A' --size 3.5,3 --xlim 4:9 --ylim 1e-5,0.1 --out c.svg"
    cli(f"plot x/run y/run {flags}")
    assert 'width="252pt"' in (picture := Path("c.svg").read_text())
    assert picture.index("B, real") < picture.index("<!-- A -->")
    assert "needs one link" in cli("plot x/run y/run --bound", 2).err
    assert Path("b.pdf").read_bytes().startswith(b"%PDF")
    assert ".png, .pdf or .svg" in cli("plot x/run --out b.txt", 2).err

    text = Path("x/run/results.csv").read_text()
    Path("cut.csv").write_text(text[:-30])
    assert "cut.csv, line 8: the line is cut short" in cli("plot cut.csv", 2).err
    assert "no column receiver" in cli("plot x/run/config.yaml", 2).err
    assert "there is no x/results.csv" in cli("plot x", 2).err.replace(f"{Path.cwd()}/", "")
    assert "one or more runs" in cli("plot", 2).err


def test_a_title_names_the_link_that_was_measured():
    def of(**values):
        return title(EvalSettings.parse({"esn0": 8, **values}))

    assert of(waveform="mil-110a:2400-long") == "mil-110a:2400-long, awgn"
    assert of(termination="tail-biting").endswith("termination tail-biting")
