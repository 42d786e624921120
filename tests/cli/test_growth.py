import json
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.cli.sweeps import SMALL, counts
from tests.helpers import read_rows
from torchdfe.report import ber_plot, style
from torchdfe.settings import receivers
from torchdfe.settings.receivers import CHANGES, Case, revision
from torchdfe.simulation.link_trial import LinkTrial

LINEAR = f"{SMALL} --receiver iv-le --max-blocks 50"


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr(ber_plot, "error_rate_figure", lambda *_, **__: None)
    monkeypatch.setattr(style, "save", lambda *_: None)


@pytest.fixture
def computed(monkeypatch):
    """The receiver, the SNR and the number of blocks of everything that is measured."""
    found, measure = [], LinkTrial.measure

    def watched(self, name, snr, piece, batch_size):
        found.append((name, snr, piece.stop - piece.start))
        return measure(self, name, snr, piece, batch_size)

    monkeypatch.setattr(LinkTrial, "measure", watched)
    return found


def as_version_1(folder, **run):
    """Rewrite a folder of one command as the first release would have left it."""
    folder = Path(folder)
    record = json.loads((folder / "run.json").read_text())
    stored = json.loads((Path(__file__).parents[1] / "formats/v1/eval/run.json").read_text())
    record["run"] = stored["run"] | record["run"] | run
    tallies = [
        [curve["entry"], point, -(-blocks // 32), blocks, seconds, errors]
        for curve in json.loads((folder / "progress.json").read_text())["curves"]
        for point, (_, blocks, _, seconds, errors, *_) in enumerate(curve["tallies"])
    ]
    (folder / "run.json").write_text(json.dumps(record))
    (folder / "progress.json").write_text(json.dumps({"version": 1, "tallies": tallies}))


@pytest.mark.parametrize("old", [False, True])
def test_a_sweep_grows_by_only_what_is_new(cli, computed, old):
    more = "--receiver iv-le,tao --ebn0 8:12:2 --max-blocks 100 --no-best-pass"
    cli(f"{SMALL} {more} --out whole")
    cli(f"{LINEAR} --ebn0 8,12 --no-best-pass --out a")
    if old:
        as_version_1("a", esn0=None, ebn0=[8, 12], max_blocks=50)
    computed.clear()
    cli(f"{SMALL.replace('--batch-size 32', '')} {more} --out a")
    unknown = {"ml_errors": ""} if old else {}  # where blocks were counted without them
    assert [row | unknown for row in counts("a")] == [row | unknown for row in counts("whole")]
    assert (counts("a")[0]["ml_errors"] == "") == old
    # At an old point: the short batch of 18 once more, to take it back, then blocks 32 to 100.
    assert sum(blocks for *_, blocks in computed) == 4 * 100 + 2 * (18 + 68)
    curve = EventAccumulator(str(*Path("a/tensorboard").glob("iv-le*"))).Reload()
    curve = curve.Scalars("ber_vs_millidB/iteration_1")
    assert [point.step for point in curve] == [8000, 10000, 12000]


def test_what_a_command_leaves_out_stays(cli, computed):
    cli(f"{LINEAR} --esn0 8 --llr-scale 0.8 --out a")
    cli(f"{LINEAR} --esn0 10 --llr-scale 0.8 --out a")
    cli(f"{LINEAR} --esn0 8,10 --receiver tao --out a")
    cli(f"{LINEAR} --esn0 8 --receiver tao --max-blocks 10 --out a")
    assert sum(blocks for *_, blocks in computed) == 4 * 50
    cli("eval --config a/config.yaml --out b")
    assert [{**row, "receiver": 0} for row in counts("a")] == [
        {**row, "receiver": 0} for row in counts("b")
    ]
    assert len(counts("a")) == 8


def test_curves_never_share_a_label(cli):
    cli(f"{LINEAR} --esn0 8 --llr-scale 0.8 --iterations 0 --out a")
    cli(f"{LINEAR} --esn0 8 --receiver iv-le:llr-scale=0.8 --out a")
    labels = [row["label"] for row in counts("a")]
    assert labels == ["iv-le:llr-scale=0.8", *2 * ["iv-le:llr-scale=0.8 (2)"]]


def test_min_ber_ends_a_grown_curve_where_it_ends_a_whole_one(cli, computed):
    flags = f"{LINEAR} --channel awgn --min-ber 1e-3"
    cli(f"{flags} --esn0 0,20,30,40 --out whole")
    cli(f"{flags} --esn0 0,30,40 --out a")
    cli(f"{flags} --esn0 20 --out a")
    assert counts("a") == counts("whole")
    assert {row["esn0_db"] for row in counts("a")} == {"0.0", "20.0"}
    assert "below --min-ber" in cli(f"{flags} --esn0 50 --out a").out
    computed.clear()
    cli(f"{flags} --esn0 0,20,30,40 --min-ber 0 --out a")
    assert {snr for _, snr, _ in computed} == {40}


def test_min_bler_ends_a_curve_also_when_it_is_stored(cli):
    flags = f"{LINEAR} --channel awgn --min-bler 0.1 --out a --esn0"
    cli(f"{flags} 0,20,30")
    assert "below --min-bler at" in cli(f"{flags} 40").out
    assert {row["esn0_db"] for row in counts("a")} == {"0.0", "20.0"}


def test_a_hungry_receiver_changes_no_other_ones_blocks(cli):
    flags = "eval --block-size 128 --iterations 0 --esn0 0 --target-errors 1 --device cpu"
    flags += " --modulation qpsk --channel 1,1,1,1,1,1,1 --code none"
    cli(f"{flags} --receiver iv-le,map --out whole")
    for name in ("map", "iv-le", "iv-le,map"):
        cli(f"{flags} --receiver {name} --out a")
    assert counts("a") == counts("whole")
    assert [row["blocks"] for row in counts("a")] == ["1024", "128"]


def test_a_real_conflict_is_refused_or_gets_a_new_folder(cli):
    cli(f"{LINEAR} --esn0 8")
    before = counts("runs/eval"), Path("runs/eval/config.yaml").read_text()
    for flag in ("--iterations 2", "--llr-scale 0.5", "--batch-size 16", "--rate 2/3"):
        refusal = cli(f"{LINEAR} --esn0 8,9 {flag} --out runs/eval", 2).err
        assert f"different {flag.split()[0]}" in refusal
    for flag, folder in [("--seed 1", 2), ("--iterations 2", 3), ("--seed 1 --esn0 9", 2)]:
        assert cli(f"{LINEAR} --esn0 8 {flag}").out.endswith(f"runs/eval-{folder}\n")
    assert (counts("runs/eval"), Path("runs/eval/config.yaml").read_text()) == before


def test_channels_that_differ_only_in_their_doppler_spread_conflict(cli):
    flags = f"{LINEAR} --esn0 8 --max-blocks 2 --backend torch --out a --channel"
    cli(f"{flags} hf-good")
    cli(f"{flags} watterson:0.5,0.1")
    assert "a different --channel;" in cli(f"{flags} hf-flutter", 2).err


def test_an_experiment_shows_only_what_its_changed_recipe_asks_for(cli, computed):
    def measured(changes):
        settings = {"block_size": 32, "iterations": 0, "max_blocks": 2, "receiver": "tao"}
        Path("a.yaml").write_text(json.dumps({"kind": "ber", "settings": settings | changes}))
        computed.clear()
        cli("reproduce a.yaml --device cpu")
        return [(row["label"], row["esn0_db"]) for row in read_rows("runs/paper/a.csv")]

    measured({"esn0": 8})
    assert measured({"esn0": 8, "receiver": "iv-le"}) == [("iv-le", "8.0")]
    assert measured({"esn0": 8, "llr_scale": 0.5}) == [("tao:llr-scale=0.5", "8.0")]
    assert measured({"esn0": 9}) == [("tao", "9.0")]
    assert (len(measured({"esn0": "8,10"})), computed) == (2, [("tao", 10, 2)])


def test_a_new_revision_never_adds_to_old_counts(cli, monkeypatch, computed):
    cli(f"{LINEAR} --receiver iv-le,tao --esn0 8 --out a")
    old = counts("a")
    monkeypatch.setattr(receivers, "CHANGES", [*CHANGES, (["iv-le"], lambda _: True)])
    computed.clear()
    assert "earlier revision" in cli("eval --config a/config.yaml").out
    assert (counts("a"), computed) == (old, [])
    assert "computed afresh" in cli(f"{LINEAR} --esn0 10 --out a").err
    cli(f"{LINEAR} --esn0 8,10 --out fresh")
    assert counts("a") == counts("fresh") + old[2:]
    assert [x["ber"] for x in read_rows("a/set-aside.csv")] == [x["ber"] for x in old[:2]]
    assert "earlier revision" not in cli(f"{LINEAR} --esn0 8,10 --out a").out


def test_a_shipped_calibration_that_was_trained_anew_is_a_revision(cli, monkeypatch):
    monkeypatch.setattr(receivers, "CHANGES", [])
    flags = f"{SMALL} --calibration general --max-blocks 8 --out a --esn0"
    cli(f"{flags} 8")
    as_version_1("a", esn0=[8], max_blocks=8, calibration="0123456789abcdef")
    assert "calibration=general are those of an earlier" in cli(f"{flags} 8").out
    assert "computed afresh" in cli(f"{flags} 8,9").err


def test_a_users_calibration_is_known_by_its_weights(cli, monkeypatch, computed):
    calibration = td.Calibration(td.Constellation("8psk"), "beta")
    Path("my runs").mkdir()
    calibration.save("my runs/c.safetensors")
    entry = "iv-dfe-ep:calibration=my runs/c.safetensors"
    flags = f"{SMALL} --receiver '{entry}' --esn0 8 --max-blocks 8 --out a"
    cli(flags)
    with monkeypatch.context() as patch:
        patch.chdir("my runs")
        cli("eval --config ../a/config.yaml --out ../a")
    assert (counts("a")[0]["receiver"], len(computed)) == (entry, 1)
    assert len(list(Path("a/tensorboard").glob("*/events*"))) == 1
    torch.nn.init.ones_(calibration.beta_logit)
    calibration.save("my runs/c.safetensors")
    assert "different --calibration" in cli(flags, 2).err


@pytest.mark.parametrize("damage", ["{", '{"version": 2}', '{"version": 2, "curves": [{}]}'])
def test_damaged_progress_is_refused_and_left_alone(cli, damage):
    cli(f"{LINEAR} --esn0 8 --out a")
    Path("a/progress.json").write_text(damage)
    assert "damaged" in cli(f"{LINEAR} --esn0 8 --out a", 2).err
    assert Path("a/progress.json").read_text() == damage


def test_real_points_have_a_revision_of_their_own_in_all_but_map():
    rotated, square = (Case(td.Constellation(x).is_real) for x in ([1 + 1j, -1 - 1j], "qpsk"))
    assert revision("tv-le", rotated) > revision("tv-le", square)
    assert revision("map", rotated) == revision("map", square)


def test_counts_on_fading_and_estimated_links_have_revisions_of_their_own():
    assert revision("iv-le", Case(False, varies=True)) > revision("iv-le", Case(False))
    assert revision("map", Case(False, varies=True)) == revision("map", Case(False))
    assert revision("map", Case(False, is_estimated=True)) > revision("map", Case(False))


def as_version_2(folder):
    stored = json.loads((path := Path(folder, "progress.json")).read_text())
    for curve in stored["curves"]:
        del curve["options"]["best_pass"], curve["min_bler"]
        curve["options"]["stretch"] = 32
        curve["tallies"] = [tally[:7] for tally in curve["tallies"]]
    path.write_text(json.dumps(stored | {"version": 2}))


def test_curves_from_before_the_best_pass_keep_their_meaning(cli, computed):
    flags = f"{LINEAR} --esn0 8 --max-blocks 32"
    for folder in "ab":
        cli(f"{flags} --no-best-pass --out {folder}")
        as_version_2(folder)
    computed.clear()
    for _ in range(2):
        assert "earlier revision" in cli(f"{flags} --out a").out
    assert not computed
    assert "iv-le:best-pass=false" in Path("a/config.yaml").read_text()
    assert "computed afresh" in cli(f"{flags} --max-blocks 64 --out a").err
    computed.clear()
    assert not cli(f"{flags} --no-best-pass --max-blocks 64 --out b").err
    assert computed == [("iv-le", 8, 32)]


def test_ldpc_curves_have_always_kept_their_best_pass(cli):
    flags = f"{LINEAR} --code 5g --rounds 2 --esn0 8 --out a --max-blocks"
    cli(f"{flags} 2")
    as_version_2("a")
    assert not cli(f"{flags} 3").err


def test_a_run_from_before_pilots_followed_the_doppler_resumes_with_its_own(cli):
    link = "--channel rayleigh:2 --doppler 0.02 --csi estimated --channel-length 2"
    flags = f"{LINEAR} {link} --iterations 0 --esn0 20 --max-blocks 2 --out a"
    cli(f"{flags} --pilots 8")
    record = json.loads(Path("a/run.json").read_text())
    record["run"]["pilots"] = None
    Path("a/run.json").write_text(json.dumps(record))
    assert "give --pilots 8" in cli(flags, 2).err
    assert "Resuming" in cli(f"{flags} --pilots 8").out
