"""Every example in the docs and in `examples/` runs."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from examples import own_model, recurrent_equalizer, track_fading
from tests.helpers import receive, seeded
from torchdfe.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Appended to the docs' commands, to make them quick.
SMALL = {
    "eval": "--max-blocks 4 --iterations 1 --devices 1 --device cpu",
    "table": "--max-blocks 2 --block-size 32 --iterations 0 --precision 4 --devices 1 --device cpu",
    "train": "--steps 1 --batch-size 2 --validation-blocks 4 --iterations 1 --devices 1",
    "compare": "--max-blocks 4",
    "exit": "--blocks 2 --points 2",
    "rates": "--blocks 2 --points 2 --bound-blocks 2 --block-size 16",
    "reproduce": "--list",
    "bench": "--only eval --batch-size 2 --seconds 0 --device cpu",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    Path("README.md").write_text("A file to send.")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            Path(code.split()[1]).write_text(code)  # the first line is a comment with its name
        elif language == "sh":
            for line in re.findall(r"^torchdfe (.*)", code.replace("\\\n", " "), re.MULTILINE):
                words = shlex.split(line, comments=True)
                assert main([*words, *SMALL.get(words[0], "").split()]) == 0, line


def test_own_model_learns():
    before, after = own_model.train()
    assert after < before / 3


def test_the_recurrent_equalizer_learns_and_gains_from_its_iterations(tmp_path):
    rows = recurrent_equalizer.run(tmp_path, steps=80, blocks=64).rows
    first, _, last = (x.ber for x in rows if (x.receiver, x.esn0_db) == ("recurrent", 5))
    assert last < first < 0.1
    assert (tmp_path / "ber.png").exists()
    assert list(tmp_path.glob("training/*/events.out.tfevents.*"))


def test_the_picture_of_fading_shows_the_estimate_improve():
    first, last = (line.get_ydata().mean() for line in track_fading.draw(20).axes[2].lines)
    assert last < first - 2


def test_sionna_decoder_in_the_loop():
    pytest.importorskip("sionna", reason="the extra `sionna` is not installed")
    from examples import sionna_ldpc

    link, receiver = sionna_ldpc.build()
    sent = link(2, link.frame.esn0_db(16.5), seeded())
    samples = sent.samples.requires_grad_()
    llr = receive(receiver, sent).llr
    (gradient,) = torch.autograd.grad(llr[:, 0].sum(), samples)
    assert gradient.isfinite().all()
    assert gradient.any()
    errors = ((llr < 0) != sent.bits[:, None]).sum((0, 2))
    assert errors[-1] == 0 < errors[0]


def test_the_library_loads_no_training_or_plotting():
    code = "import sys; from torchdfe import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"lightning", "matplotlib", "tensorboard", "numba"} & set(loaded.stdout.split())
