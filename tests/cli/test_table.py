import math
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.helpers import make_link, read_rows, run_command
from torchdfe.runs.table import Table
from torchdfe.simulation.link_trial import LinkTrial

SMALL = "table --block-size 32 --iterations 1 --batch-size 256 --precision 1 --device cpu"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(Table, "plot", lambda _: None)


def test_lists_multiply_and_each_cell_is_a_sweep(cli):
    lists = "--modulation QPSK,4pam --rate 1/2,3/4 --receiver iv-dfe-ep,iv-le --bler 0.3,0.1"
    assert "BLER of 0.3" in cli(f"{SMALL} --channel proakis-b {lists} --out a").out
    rows = read_rows("a/table.csv")
    assert len({(x["modulation"], x["rate"], x["receiver"], x["target"]) for x in rows}) == 16
    (row,) = (
        x
        for x in rows
        if x["folder"].startswith("qpsk_3-4") and x["label"] == "iv-le" and x["target"] == "0.3"
    )
    link = make_link("qpsk", "7,5", "proakis-b", 32, rate="3/4")
    receiver = td.TurboReceiver(link.frame, td.IVLE("qpsk"), iterations=1)
    own = td.required_snr(receiver, link, bler=0.3, precision=1, batch_size=256)
    assert float(row["esn0_low"]) < own.esn0_db < float(row["esn0_high"])
    assert float(row["ebn0_db"]) == pytest.approx(
        link.frame.ebn0_db(float(row["esn0_db"])), abs=1e-3
    )
    assert float(row["spectral_efficiency"]) == link.frame.spectral_efficiency
    assert Path("a/table.png").stat().st_size
    folder = f"a/{row['folder']}"
    assert f"{float(row['esn0_db']):.2f}" in cli(f"plot {folder} --metric bler --target 0.3").out
    board = EventAccumulator(f"{folder}/tensorboard/iv-le").Reload()
    assert len(board.Scalars("bler_vs_millidB/iteration_1")) > 3


def test_a_table_resumes_grows_and_refuses_a_conflict(cli, monkeypatch, no_plots):
    flags, calls, measure = f"{SMALL} --channel awgn --bler 0.2", [], LinkTrial.measure
    cli(f"{flags} --modulation bpsk,qpsk --out whole")

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(LinkTrial, "measure", interrupted)
    cli(f"{flags} --modulation bpsk", 130)
    cli(f"{flags} --modulation bpsk")
    cli(f"{flags} --modulation qpsk --out runs/table")
    assert read_rows("runs/table/table.csv") == read_rows("whole/table.csv")
    done = len(calls)
    cli("table --config runs/table/config.yaml")
    for conflict in ("--seed 1", "--iterations 2"):
        refusal = cli(f"{flags} --modulation 8psk,qpsk {conflict} --out runs/table", 2).err
        assert f"different {conflict.split()[0]}" in refusal
    assert len(calls) == done
    assert "runs/table-2" in cli(f"{flags} --modulation 8psk").out
    cli(f"{flags} --modulation qpsk --precision 0.4 --out runs/table")
    finer = read_rows("runs/table/table.csv")[1]
    assert float(finer["esn0_high"]) - float(finer["esn0_low"]) <= 0.4
    _, snrs, bits = Table(Path("whole")).capacities[finer["folder"]]
    assert bits == pytest.approx([math.log2(1 + 10 ** (x / 10)) for x in snrs], abs=1e-3)


def test_a_config_lists_links_and_a_floor_is_named(cli):
    Path("far").mkdir()
    Path("far/h.txt").write_text("1\n0.5j")
    Path("far/links.yaml").write_text(
        "modulation: qpsk\nrate: 2/3\nber: 0.02\nlinks:\n- {channel: h.txt, rate: [1/2, 3/4]}\n"
        "- {channel: awgn, code: none, modulation: 16qam, adc-bits: 1, receiver: iv-le}\n"
    )
    assert "a floor at" in cli(f"{SMALL} --config far/links.yaml --out a").out
    found = [(x["rate"], x["channel"], x["status"]) for x in read_rows("a/table.csv")]
    assert found == [("1/2", "h.txt", "found"), ("3/4", "h.txt", "found"), ("", "awgn", "floor")]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--bler 0.1 --modulation qpsk,17qam --rate 1/2", "[modulation 17qam, rate 1/2] unknown"),
        ("--bler 0.1 --modulation qpsk,256qam --receiver map", "build [modulation 256qam]"),
        ("--bler 0.1 --rate 1/2,7/3", "build [modulation 8psk, rate 7/3]"),
        ("--bler 0.1 --links awgn", "a list in a config"),
        ("--bler 2", "between 0 and 1"),
        ("", "--bler or --ber"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(cli, flags, words):
    assert words in cli(f"{SMALL} {flags}", 2).err
    assert not list(Path().iterdir())


@pytest.mark.thorough
def test_two_processes_find_the_table_of_one(cli, no_plots):
    flags = f"{SMALL} --modulation bpsk,qpsk --bler 0.1 --precision 0.3 --batch-size 32"
    cli(f"{flags} --out one")
    run_command(*f"{flags} --devices 2 --out two".split())
    assert read_rows("two/table.csv") == read_rows("one/table.csv")
