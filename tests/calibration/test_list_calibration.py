import json
from pathlib import Path

import pytest
import torch

import torchdfe as td
from tests.helpers import TAPS, block_error_rates, make_link, read_rows, receive, seeded
from torchdfe.calibration.learned_list_tuning import LearnedListTuning
from torchdfe.calibration.list_tuning import ListTuning
from torchdfe.training.checkpoint import SafeCheckpointIO
from torchdfe.training.losses import measure_losses
from torchdfe.training.spsa import spsa_losses


def receiver_of(link, calibration=None, survivors=4, iterations=2):
    equalizer = td.ListDFE(link.frame.constellation, survivors, calibration=calibration)
    return td.TurboReceiver(link.frame, equalizer, iterations=iterations)


def test_starts_as_the_analytic_receiver_and_every_parameter_learns(tmp_path):
    link = make_link(channel="proakis-c", block_size=32)
    sent = link(16, torch.linspace(9, 16, 16), seeded())
    calibration = td.Calibration("8psk", receiver="list-dfe", iterations=2)
    learned = receiver_of(link, calibration)
    assert torch.equal(receive(learned, sent).llr, receive(receiver_of(link), sent).llr)

    optimizer = torch.optim.SGD(calibration.parameters(), 0.1)
    for _ in range(2):
        measure_losses(learned, sent).total(0).backward()
        optimizer.step()
    assert [name for name, x in calibration.named_parameters() if not x.grad.any()] == []
    calibration.save(tmp_path / "c.safetensors")
    loaded = receiver_of(link, td.Calibration.load(tmp_path / "c.safetensors"))
    assert torch.equal(receive(loaded, sent).llr, receive(learned, sent).llr)


def test_a_complete_list_stays_exact_on_points_that_it_never_saw():
    link = make_link([1, 0.3j, -0.8, 0.5 - 1j], channel=TAPS).double()
    sent, exact = link(3, 5.0, seeded()), td.MAPEqualizer(link.frame.constellation)
    found = receive(receiver_of(link, td.Calibration.load("list-general"), 16), sent)
    expected = receive(td.TurboReceiver(link.frame, exact, iterations=2), sent)
    torch.testing.assert_close(found.llr, expected.llr, rtol=1e-9, atol=1e-9)


def test_the_one_for_the_papers_link_converges_sooner():
    link = make_link("8psk", "7,5", "proakis-c", 256, rate="2/3")
    sent = link(256, 14.0, seeded())
    analytic, learned = (
        block_error_rates(receive(receiver_of(link, calibration, 8), sent), sent)[:, 1:].mean()
        for calibration in (None, td.Calibration.load("list-proakis-c-8psk"))
    )
    assert learned < 0.98 * analytic


@pytest.mark.parametrize(
    ("modulation", "rate", "esn0", "blocks"),
    [("bpsk", "5/6", 6.0, 1024), ("16qam", "1/2", 13.5, 128)],
)
def test_the_general_one_does_no_harm(modulation, rate, esn0, blocks):
    """In the waterfall, where these blocks hold enough errors to tell a few percent."""
    link = make_link(modulation, "7,5", "proakis-c", 256, rate=rate)
    sent = link(blocks, esn0, seeded())
    analytic, learned = (
        block_error_rates(receive(td.TurboReceiver(link.frame, equalizer), sent), sent)[:, 4].mean()
        for equalizer in (
            td.ListDFE(modulation),
            td.ListDFE(modulation, calibration=td.Calibration.load("list-general")),
        )
    )
    assert 0 < learned < analytic


def test_probing_agrees_with_backpropagation_where_the_loss_is_smooth(monkeypatch):
    """In a single pass, the scale on the LLRs moves no survivor."""
    monkeypatch.setattr("torchdfe.training.spsa._ERROR_WEIGHT", 0.0)
    # Trials of the other settings would only add noise.
    monkeypatch.setattr(LearnedListTuning, "search", ListTuning.search)
    link = make_link(channel="proakis-c", block_size=16)
    calibration = td.Calibration("8psk", receiver="list-dfe", iterations=0)
    bias = calibration.list_scales.verdict.output_bias
    bias.data[0, 0] = -0.5  # too timid for most blocks, so that their slopes agree
    sent, receiver = link(2048, 12.0, seeded()), receiver_of(link, calibration, 4, 0)
    probed, exact = spsa_losses(receiver, sent, seeded(1)), measure_losses(receiver, sent)
    found, expected = (torch.autograd.grad(x.total(0), bias)[0][0, 0] for x in (probed, exact))
    assert probed.total(0).item() == pytest.approx(exact.total(0).item(), rel=0.03)
    assert found.item() == pytest.approx(expected.item(), rel=0.25)


def test_each_equalizer_refuses_the_other_s_calibration():
    with pytest.raises(td.InputError, match=r"not for list-dfe, which takes 'list-general'"):
        td.ListDFE("8psk", calibration=td.Calibration.load("general"))
    with pytest.raises(td.InputError, match=r"not for iv-dfe-ep, which takes 'general'"):
        td.IVDFE("8psk", calibration=td.Calibration.load("list-general"))
    with pytest.raises(td.InputError, match=r"Calibration\.load"):
        td.ListDFE("8psk", calibration="list-general")
    with pytest.raises(td.InputError, match="only the model 'full'"):
        td.Calibration("8psk", "beta", receiver="list-dfe")


def test_from_train_to_every_command(cli):
    small = "--block-size 32 --esn0 12:15 --iterations 1 --batch-size 16 --validation-blocks 64"
    train = f"train {small} --receiver list-dfe --steps 4 --out a"
    assert "step 4 of 4" in cli(f"{train} --rate 1/2,2/3").out
    assert (
        SafeCheckpointIO()
        .load_checkpoint(Path("a/checkpoint.safetensors"))["state_dict"][
            "list_scales.outlook.output_bias"
        ]
        .all()
    )
    entry = "--receiver list-dfe:calibration=a --survivors 3"
    cli(f"eval {entry} --esn0 14 --max-blocks 4 --out b")
    assert read_rows("b/results.csv")[0]["label"] == "list-dfe:calibration=a:survivors=3"
    cli(f"exit {entry} --esn0 14 --blocks 2 --points 2 --block-size 16")
    cli(f"rates {entry} --esn0 14 --blocks 2 --points 2 --bound-blocks 2 --channel proakis-b")
    Path("a.txt").write_text("survivors")
    cli("transmit a.txt --out a.cf32")
    cli(f"decode a.cf32 {entry} --out c")
    assert Path("c/payload.bin").read_text() == "survivors"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("eval --esn0 9 --survivors 4", "--survivors applies only"),
        ("train --survivors 4", "--survivors applies only"),
        ("train --receiver list-dfe --model beta", "apply only to --receiver iv-dfe-ep"),
        ("eval --esn0 9 --receiver list-dfe:survivors=4096 --block-size 9000", "fewer survivors"),
        ("train --receiver list-dfe --survivors 4096 --block-size 9000", "fewer survivors"),
    ],
)
def test_a_mistake_is_refused_before_any_file_is_made(line, message, cli):
    assert message in cli(line, 2).err
    assert not Path("runs").exists()


def test_a_run_that_names_no_receiver_is_not_the_list_dfe_s(cli):
    flags = "train --block-size 16 --batch-size 2 --validation-blocks 4 --steps 1 --out a"
    cli(f"{flags} --receiver list-dfe")
    record = json.loads(Path("a/run.json").read_text())
    del record["run"]["receiver"]
    Path("a/run.json").write_text(json.dumps(record))
    assert "different --receiver" in cli(f"{flags} --receiver list-dfe", 2).err
