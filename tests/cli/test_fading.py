from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.helpers import read_rows
from torchdfe.io.profiles import read_profile
from torchdfe.modem.burst.tracking import SecondTry

SMALL = "--block-size 48 --iterations 1 --device cpu"


def column(folder, name):
    return [row[name] for row in read_rows(Path(folder, "results.csv"))]


def test_the_estimates_error_is_logged_and_grows_with_the_sweep(cli):
    flags = f"eval {SMALL} --channel hf-poor --csi estimated --codeword-blocks 3 --esn0 20"
    flags += " --batch-size 2"
    assert "channel MSE" in cli(f"{flags} --max-blocks 5 --out a").out
    first, last = errors = [float(x) for x in column("a", "channel_mse")]
    assert 0 < last < first < 0.01
    board = EventAccumulator("a/tensorboard/iv-dfe-ep").Reload()
    assert board.Scalars("channel_mse_vs_millidB/iteration_1")[0].value == pytest.approx(last)
    for blocks in (3, 5):
        cli(f"{flags} --max-blocks {blocks} --out b")
    assert [float(x) for x in column("b", "channel_mse")] == pytest.approx(errors, rel=1e-4)
    cli("plot a --out a.png")


def test_zero_doppler_and_one_antenna_change_no_count_and_a_doppler_is_a_conflict(cli):
    flags = f"eval {SMALL} --channel rayleigh:3 --esn0 8 --max-blocks 64"
    cli(f"{flags} --out a")
    cli(f"{flags} --doppler 0 --antennas 1 --csi known --out b")
    assert column("a", "bit_errors") == column("b", "bit_errors")
    assert column("a", "channel_mse") == ["", ""]
    cli(f"{flags} --doppler 1e-3 --antennas 2 --out c")
    assert int(column("c", "bit_errors")[1]) < int(column("a", "bit_errors")[1]) / 2
    # A folder of the first release does not name the later settings.
    record = Path("a/run.json")
    record.write_text(record.read_text().replace('"antennas": 1, ', ""))
    assert "different --antennas" in cli(f"{flags} --antennas 2 --out a", 2).err


@pytest.mark.parametrize(
    ("text", "delays", "powers_db"),
    [
        ("delay,power_db\n0,0\n1.5,-3", [0, 1.5], [0, -3]),
        ("Path;Delay (µs);Power (dB)\n1;0;0\n2;0,5;-3", [0, 5e-7], [0, -3]),
        ("delay,power,note\nns,dB,-\n0,1,direct\n2,\u22123,echo", [0, 2e-9], [1, -3]),
        ("power,delay_ms\n1,0\n0.1,2", [0, 2e-3], [0, -10]),
    ],
)
def test_a_profile_is_read_by_its_header(text, delays, powers_db, tmp_path):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    profile = read_profile(str(tmp_path / "p.csv"))
    np.testing.assert_allclose([profile.delays, profile.powers_db], [delays, powers_db])


@pytest.mark.parametrize(
    "text", ["# delay and power\n0.5\n0.3", "delay,power,re,im\n0,1,1,0\n1,4,0,2"]
)
def test_taps_are_no_profile(text, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    assert read_profile(str(tmp_path / "p.csv")) is None


def test_channels_from_files(cli):
    Path("p.csv").write_text("delay_ms,power_db,rician_k\n0,0,5\n0.6,-3,0")
    flags = f"eval {SMALL} --esn0 40 --max-blocks 4"
    assert (
        "span 1.44 symbols"
        in cli(f"{flags} --channel p.csv --doppler 1e-3 --samples-per-symbol 2 --out a").out
    )
    np.save("h.npy", np.exp(0.02j * np.arange(30))[:, None] * [1, 0.5j])
    cli(f"{flags} --channel h.npy --snapshot-spacing 4 --termination none --scrambler --out b")
    assert column("a", "bit_errors") == column("b", "bit_errors") == ["0", "0"]


def test_the_other_commands_take_a_fading_link(cli):
    link = f"{SMALL} --modulation qpsk --channel rayleigh:2 --doppler 1e-3 --antennas 2"
    cli(f"exit {link} --esn0 3 --blocks 4 --points 2")
    cli(f"rates {link} --esn0 0 --blocks 64 --points 2 --bound-blocks 4 --out r")
    rate = {row["name"]: float(row["rate"]) for row in read_rows("r/rates.csv")}
    assert 0.8 < rate["information rate"] < 1.2 * rate["matched-filter bound"] < 2.4
    learn = "--csi estimated --channel-length 4 --model beta --steps 2 --batch-size 8"
    cli(f"train {link} {learn} --validation-blocks 8 --out t")
    assert td.Calibration.load("t").trained_for["csi"] == "estimated"
    assert "--doppler 0.001" in cli("compare --calibration t --esn0 5 --max-blocks 4").out


def test_decode_follows_a_channel_that_moves(cli, monkeypatch):
    Path("a.bin").write_bytes(bytes(range(256)) * 6)
    cli("transmit a.bin --modulation 16qam --out tx.npy")
    sent, rng = np.pad(np.load("tx.npy"), (40, 40)), np.random.default_rng(0)
    turn = np.exp(3e-4j * 2 * np.pi * np.arange(len(sent)))
    heard = sent * turn + 0.7 * np.roll(sent, 2) / turn
    np.save("rx.npy", heard + 0.02 * rng.normal(size=(len(sent), 2)) @ [1, 1j])
    cli("decode rx.npy --modulation 16qam --strict --out rx")
    assert Path("rx/payload.bin").read_bytes() == Path("a.bin").read_bytes()
    monkeypatch.setattr(SecondTry, "forward", lambda *_: None)
    assert "fail" in cli("decode rx.npy --modulation 16qam --strict", 1).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--doppler 1e-3", "--doppler does not apply to fixed taps"),
        ("--channel hf-poor --doppler 1e-3", "has its own Doppler"),
        ("--channel rayleigh:2 --doppler 5", "--doppler"),
        ("--channel watterson:2", "as in watterson:2,1"),
        ("--channel hf-pore", "Did you mean 'hf-poor'"),
        ("--csi estimated --pilots 4", "too few pilots"),
        ("--csi estimated --channel-length 3", "at least the channel's 5 taps"),
        ("--codeword-blocks 300", "past the limit of 65,536"),
        ("--snapshot-spacing 2", "needs a file"),
        ("--code none --termination none", "only with a code"),
    ],
)
def test_a_mistake_gives_one_line_and_no_files(cli, flags, message):
    (line,) = cli(f"eval --esn0 9 {flags}", 2).err.splitlines()
    assert message in line
    assert not list(Path().iterdir())
