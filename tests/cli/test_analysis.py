import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml

from tests.helpers import read_rows
from torchdfe.analysis.benchmarks import timing
from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import agree, race
from torchdfe.analysis.experiments import recipe
from torchdfe.errors import RunError
from torchdfe.ops.backend import backend_for
from torchdfe.settings.base import read_yaml


def test_compare_sends_a_list_dfes_calibration_to_eval(cli):
    assert "use eval" in cli("compare --calibration list-general --esn0 9", 2).err


def test_compare(cli):
    done = cli(
        "compare --calibration proakis-c-8psk-r23 --esn0 16:19:1 --max-blocks 400 "
        "--target-ber 0.03 --out a"
    )
    (gain,) = read_rows("a/gain.csv")
    assert 0 < float(gain["gain_low_db"]) < float(gain["gain_db"]) < float(gain["gain_high_db"]) < 2
    assert f"a gain of {float(gain['gain_db']):.2f} dB" in done.out
    rows = {tuple(row.values())[:3]: row for row in read_rows("a/prediction.csv")}
    first = rows["symbol-wise", "19.0", "0"]
    assert float(first["predicted_var"]) == pytest.approx(float(first["measured_var"]), rel=0.03)
    assert {"plane.png", "prediction.png", "tensorboard"} <= {x.name for x in Path("a").iterdir()}
    general = cli("compare --esn0 5 --max-blocks 2 --iterations 0 --out b").out
    assert "No gain" in general
    assert re.search("general is not for one link.*--channel proakis-c", general)


def test_compare_credits_a_calibration_only_with_what_constants_cannot_do(cli):
    """Two self-iterations need no training, and the tuned baseline gets them too."""
    flags = "--esn0 14:19:1 --max-blocks 128 --iterations 2 --target-ber 0.03 --out a"
    done = cli(f"compare --calibration proakis-c-8psk-r23-si2 {flags}")
    (gain,) = read_rows("a/gain.csv")
    assert abs(float(gain["tuned_gain_db"])) < 0.5 < 1.5 < float(gain["gain_db"])
    assert gain["tuned_receiver"].startswith("iv-dfe-ep:self-iterations=2:llr-scale=")
    assert gain["tuned_receiver"] in " ".join(done.out.split())
    cli(f"eval --receiver {gain['tuned_receiver']} --esn0 15 --max-blocks 2")


def test_exit_and_rates(cli):
    flags = (
        "--receiver iv-le,map --channel proakis-b --modulation qpsk --esn0 6 --blocks 32 --points 3"
    )
    cli(f"exit {flags}")
    rows = read_rows("runs/exit/exit.csv")
    assert [row["kind"] for row in rows if row["name"] == "map"] == ["curve"] * 3 + [
        "trajectory"
    ] * 5
    cli(f"rates {flags} --bound-blocks 64")
    rates = {row["name"]: float(row["rate"]) for row in read_rows("runs/rates/rates.csv")}
    assert rates["iv-le"] < rates["map"] < rates["matched-filter bound"] < 2
    assert (
        "No information rate"
        in cli("rates --channel proakis-a --esn0 6 --blocks 2 --bound-blocks 2 --out b").out
    )


def test_entries_with_options_in_other_commands(cli):
    flags = "--receiver iv-dfe-ep,iv-dfe-ep:beta=2 --esn0 12 --blocks 8 --points 2 --block-size 16"
    assert "iv-dfe-ep:predictor=bit" in cli(f"exit {flags} --predictor bit").out
    assert "iv-dfe-ep:beta=2" in {row["name"] for row in read_rows("runs/exit/exit.csv")}
    assert "runs/exit-2" in cli(f"exit {flags}").out
    cli(f"rates {flags} --bound-blocks 2 --channel proakis-b")
    plain, floored, *_ = read_rows("runs/rates/rates.csv")
    assert float(floored["rate"]) < float(plain["rate"])
    Path("a.txt").write_text("entries")
    cli("transmit a.txt --out a.cf32")
    cli("decode a.cf32 --receiver iv-dfe-ep:calibration=general:iterations=1 --out a")
    assert Path("a/payload.bin").read_text() == "entries"


def shrink(part):
    """Keep a recipe's form, and make it tiny."""
    if isinstance(part, list):
        return [shrink(item) for item in part]
    if not isinstance(part, dict):
        return part
    small = {"max_blocks": 2, "blocks": 2, "esn0": "14", "information": "0.5", "map_esn0": "8"}
    return {key: small.get(key, shrink(value)) for key, value in part.items()}


@pytest.mark.parametrize("name", recipe.shipped())
def test_every_recipe_runs(name, cli):
    values = shrink(read_yaml(recipe.shipped()[name]))
    if name == "11-hf":
        values["curves"] = values["curves"][10:12]
    elif name != "2-fixed-points":
        values["settings"]["block_size"] = 16
    Path("tiny.yaml").write_text(yaml.safe_dump(values))
    assert not cli("reproduce tiny.yaml --out a" + " --full" * (name == "3-uncoded")).err
    assert len(read_rows("a/tiny.csv")) >= 4
    assert Path("a/tiny.png").stat().st_size > 10_000


def test_experiments_by_number_or_name(cli):
    assert "6-coded" in cli("reproduce --list").out
    assert recipe.find("4") == recipe.find("rates") == recipe.shipped()["4-rates"]
    assert "unknown experiment" in cli("reproduce 44", 2).err


def test_bench(cli):
    flags = "--only ops,receiver,peers,eval --batch-size 3 --block-size 16 --seconds 0 --device cpu"
    results = json.loads(cli(f"bench {flags} --json").out)["results"]
    assert {"bcjr, 5 calls", "whole receiver"} <= {row["work"] for row in results}


def test_bench_reports_the_ratio_of_the_times_that_contenders_take(cli, monkeypatch):
    """On a clock that only the contenders move: by 2 s for ours, and by 6 s for the definitions."""
    now = [0.0]

    def receive():
        now[0] += 6 if backend_for(torch.device("cpu")) == "torch" else 2
        return torch.ones(1)

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(Case, "receiving", lambda *_, **__: receive)
    row = json.loads(cli("bench --only receiver --seconds 0 --device cpu --json").out)["results"][0]
    assert (row["against"], row["value"], row["reference"], row["ratio"]) == ("torch", 2, 6, 3)
    assert "3.00× less" in cli("bench --only receiver --seconds 0 --device cpu").out


def test_contenders_that_disagree_are_not_timed():
    with pytest.raises(RunError, match="b and a give different outputs"):
        race({"a": lambda: torch.ones(4), "b": lambda: -torch.ones(4)}, 0, agree)
