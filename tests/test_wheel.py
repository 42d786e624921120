"""The package as users install it: away from the checkout, read-only, with no cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
USE = """
import sys, torchdfe
from torchdfe.cli.main import main
assert torchdfe.__file__.startswith(sys.argv[1]), torchdfe.__file__
for line in [
    "eval --calibration general --code none --channel awgn --esn0 5 --max-blocks 2",
    "train --config proakis-c-8psk-r12 --model beta --steps 1 --block-size 8 --validation-blocks 4",
    "reproduce fixed-points",
]:
    assert main([*line.split(), "--device", "cpu", "--backend", "torch"]) == 0, line
assert torchdfe.SoftMapper("bpsk")([0.0]).variance == 1  # compiles a kernel
"""


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)) for path in found if "__pycache__" not in path.parts}


def test_a_wheel_from_a_git_url_is_whole_and_works(tmp_path):
    def run(*command, **options):
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert done.returncode == 0, done.stdout + done.stderr

    source, site = tmp_path / "source", tmp_path / "site"
    compiled = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "torchdfe", source / "torchdfe", ignore=compiled)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *command)
    pip, alone = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index", "--no-cache-dir"]
    run(*pip, "wheel", *alone, "--no-build-isolation", "-w", tmp_path, f"git+{source.as_uri()}")
    run(*pip, "install", *alone, "--no-compile", "--target", site, *tmp_path.glob("*.whl"))
    assert files(site / "torchdfe") == files(ROOT / "torchdfe")

    # Root writes through any mode, so the test also looks for new files. Nobody can make a folder
    # inside a file.
    installed, nowhere = files(site), str(source / "README.md" / "cache")
    for path in site.rglob("*"):
        path.chmod(0o555)
    (work := tmp_path / "work").mkdir()
    caches = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "TORCHDFE_CACHE"], nowhere)
    run(
        sys.executable,
        "-c",
        USE,
        site,
        cwd=work,
        env=os.environ | caches | {"PYTHONPATH": str(site)},
    )
    assert files(site) == installed
    assert not list(site.rglob("*.nbi"))
    assert {"eval/ber.png", "train/calibration.safetensors", "paper/2-fixed-points.csv"} <= files(
        work / "runs"
    )
