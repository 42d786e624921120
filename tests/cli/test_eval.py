import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.sweeps import SMALL, counts
from tests.helpers import command_line, read_rows, run_command

LONG = f"{SMALL} --receiver iv-dfe-ep,iv-le --esn0 8,14 --max-blocks 4000 --target-errors 3000"


def test_measured_channels(cli, shared):
    done = cli(
        f"eval --receiver iv-dfe-ep,iv-le --channel {shared}/channels/uwb_36_links.npy "
        "--modulation 16qam --code 7,5 --rate 2/3 --esn0 9.5:12.5:1.5 --max-blocks 256 --out a"
    )
    assert "36 channels of 12 complex taps" in done.out
    rows = read_rows("a/results.csv")
    ber = torch.tensor([float(row["ber"]) for row in rows]).view(2, 3, 5)
    assert (ber.diff(dim=1) < 0).all()
    assert (ber[..., 4] < ber[..., 0]).all()
    assert all(float(row["ber_low"]) < float(row["ber"]) < float(row["ber_high"]) for row in rows)
    assert f"{ber[0, 0, 4]:.2e}" in done.out
    assert Path("a/ber.png").read_bytes().startswith(b"\x89PNG")
    curve = EventAccumulator("a/tensorboard/iv-le").Reload().Scalars("ber_vs_millidB/iteration_4")
    assert [point.step for point in curve] == [9500, 11000, 12500]
    assert [point.value for point in curve] == pytest.approx(ber[1, :, 4].tolist())


def test_the_saved_config_repeats_the_run_and_another_is_refused(cli):
    Path("h$^$.txt").write_text("1\n0.5j")
    flags = f"{SMALL} --channel h$^$.txt --ebn0 -1,3 --max-blocks 50"
    cli(f"{flags} --out a")
    cli("eval --config a/config.yaml --out b")
    cli("eval --config a/config.yaml")
    assert counts("a") == counts("b")
    cli(f"{flags} --seed 1 --out c")
    assert counts("a") != counts("c")
    assert "different --seed" in cli(f"{flags} --seed 1 --out a", 2).err
    Path("h$^$.txt").write_text("1\n0.6j")
    assert "different --channel" in cli(f"{flags} --out a", 2).err
    assert counts("a") == counts("b")


def test_a_sweep_without_errors_still_draws(cli):
    assert not cli(f"{SMALL} --code none --channel awgn --esn0 60 --max-blocks 1").err
    assert [row["bit_errors"] for row in counts("runs/eval")] == ["0"]
    assert "Resuming" in cli("eval --config runs/eval/config.yaml").out


def test_each_entry_has_its_own_options_and_each_curve_its_name(cli):
    flags, entry = f"{SMALL} --esn0 14 --max-blocks 64", "iv-dfe-ep:calibration=general"
    cli(f"{flags} --receiver iv-dfe-ep,{entry},iv-le:iterations=3 --out all")
    cli(f"{flags} --out plain")
    assert entry in cli(f"{flags} --calibration general --out learned").out
    cli(f"{flags} --receiver iv-le --iterations 3 --out linear")
    names = [row["receiver"] for row in counts("all")]
    assert names == ["iv-dfe-ep"] * 2 + [entry] * 2 + ["iv-le:iterations=3"] * 4
    alone = [row["bit_errors"] for x in ("plain", "learned", "linear") for row in counts(x)]
    assert [row["bit_errors"] for row in counts("all")] == alone
    assert alone[:2] != alone[2:4]
    assert (counts("learned")[0]["receiver"], counts("learned")[0]["label"]) == ("iv-dfe-ep", entry)
    assert [path.name for path in Path("learned/tensorboard").iterdir()] == [entry]


def start_and_wait_for_progress(*flags):
    process = subprocess.Popen(
        command_line(*LONG.split(), *flags),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not Path("broken/results.csv").exists() and process.poll() is None:
        time.sleep(0.01)
    return process


@pytest.mark.parametrize(
    ("sent", "status"),
    [pytest.param(signal.SIGINT, 130, marks=pytest.mark.thorough), (signal.SIGKILL, -9)],
)
def test_resumes_to_the_counts_of_an_unbroken_run(cli, sent, status):
    cli(f"{LONG} --out whole")
    process = start_and_wait_for_progress("--out", "broken")
    process.send_signal(sent)
    assert "Traceback" not in process.communicate(timeout=100)[1]
    assert process.returncode == status
    assert counts("broken") != counts("whole")
    assert "Resuming" in cli(f"{LONG} --out broken").out
    assert counts("broken") == counts("whole")


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker in /proc")
@pytest.mark.thorough
def test_two_processes_fail_together_and_resume_to_the_counts_of_one(cli):
    cli(f"{LONG} --out whole")
    process = start_and_wait_for_progress("--devices", "2", "--out", "broken")
    (worker,) = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    os.kill(int(worker), signal.SIGKILL)
    assert process.communicate(timeout=100)[1]
    assert process.returncode != 0
    assert counts("broken") != counts("whole")

    launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, *f"{launcher} {port} -m torchdfe {LONG} --out broken".split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True)
    assert done.stdout.count("Wrote results.csv") == 1
    assert counts("broken") == counts("whole")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--esn0"),
        ("--esn0 1 --reciever map", "Did you mean --receiver?"),
        ("--esn0 1 --receiver iv-dfe", "unknown receiver"),
        ("--esn0 1 --receiver iv-le:beta=1", "unknown option of iv-le 'beta'"),
        ("--esn0 1 --receiver iv-le:llr-scale", "needs a value"),
        ("--esn0 1 --receiver iv-le:llr-scale=0", "iv-le:llr-scale=0: llr-scale: expected"),
        ("--esn0 1 --receiver iv-le:iterations=1:iterations=2", "given twice"),
        ("--esn0 1 --receiver iv-le:iterations=1,mpa", "unknown receiver 'mpa'"),
        ("--esn0 1 --channel nowhere/h.csv", "no file nowhere/h.csv"),
        ("--esn0 1 --channel 1,x", "'x' is not a number"),
        ("--esn0 1 --channel 0,0", "all zero"),
        ("--esn0 1 --modulation \x1b[31m", "\\x1b[31m"),
        ("--esn0 1 --code 7,8", "octal"),
        ("--esn0 1 --receiver map --channel proakis-a", "states"),
        ("--esn0 1 --receiver iv-le --calibration general", "only to --receiver iv-dfe-ep"),
        ("--esn0 1 --batch-size 1e9 --max-blocks 1e9", "--batch-size"),
        ("--esn0 1 --backend triton --device cpu", "TRITON_INTERPRET"),
        ("--config absent.yaml", "absent.yaml"),
        pytest.param(
            "--esn0 1 --device cuda",
            "use --device cpu",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_a_mistake_gives_one_line_and_no_files(cli, flags, message):
    (line,) = cli(f"eval {flags}", 2).err.splitlines()
    assert message in line
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", ["", "eval", "plot", "train", "decode", "reproduce", "bench"])
def test_help_does_not_import_pytorch(command):
    done = run_command(*command.split(), "--help", PYTHONPROFILEIMPORTTIME="1")
    assert done.stdout.startswith("usage: torchdfe")
    assert not {"torch", "numpy"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }
