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


def test_compare_takes_a_list_dfe_and_a_bler_and_plot_reads_its_folder(cli):
    link = "--modulation qpsk --block-size 32 --iterations 1 --esn0 4:12:2 --max-blocks 128"
    done = cli(f"compare --calibration list-general {link} --target-bler 0.2 --out a")
    (gain,) = read_rows("a/gain.csv")
    assert (gain["target_ber"], gain["target_bler"]) == ("", "0.2")
    assert "no gain beyond chance" in done.out
    cli(f"eval --receiver list-dfe {link} --target-errors 0 --out b")
    counts = [
        [(x["bit_errors"], x["block_errors"]) for x in read_rows(path) if x["receiver"] == name]
        for path, name in [("a/results.csv", "analytic"), ("b/results.csv", "list-dfe")]
    ]
    assert counts[0] == counts[1]
    assert f"{float(gain['learned_esn0_db']):.2f}" in cli("plot a --metric bler --target 0.2").out
    assert "only one of" in cli("compare --esn0 9 --target-bler 0.1 --target-ber 0.1", 2).err


def test_compare_takes_a_beta_and_app_feedback(cli):
    cli("compare --receiver iv-dfe-app --beta 5 --esn0 18 --max-blocks 4 --iterations 0 --out a")
    *floored, tuned = read_rows("a/prediction.csv")
    assert {(row["predicted_var"], row["floored_share"]) for row in floored} == {("5.0", "1.0")}
    assert float(tuned["predicted_var"]) <= 1


def test_the_flag_calibration_reaches_app_feedback_only_alone(cli):
    flags = "--esn0 18 --max-blocks 2 --iterations 0 --receiver iv-dfe-app"
    cli(f"eval --calibration general {flags},iv-dfe-ep --out a")
    labels = [row["label"] for row in read_rows("a/results.csv")]
    assert labels == ["iv-dfe-app", "iv-dfe-ep:calibration=general"]
    assert "not for iv-dfe-app" in cli(f"eval --calibration general {flags}", 2).err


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
    table, bits = (rows[name, "19.0", "2"] for name in ("symbol-wise", "bit-wise"))
    assert float(table["floored_share"]) > 0.95
    assert (
        float(table["predicted_var"]) > 2 * float(table["raw_var"]) > 2.4 * float(bits["raw_var"])
    )
    assert {"predictors.csv", "predictors.png"} <= {x.name for x in Path("a").iterdir()}
    assert {"plane.png", "prediction.png", "tensorboard"} <= {x.name for x in Path("a").iterdir()}
    general = cli("compare --esn0 5 --max-blocks 2 --iterations 0 --out b").out
    assert "could not be measured" in general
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
