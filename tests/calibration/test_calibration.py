import pytest
import safetensors.torch
import torch

import torchdfe as td
from tests.helpers import block_error_rates, make_link, receive, seeded
from torchdfe.calibration.calibration import MODELS
from torchdfe.calibration.calibration_file import SHIPPED, shipped_names
from torchdfe.training.losses import measure_losses


def receiver_of(link, calibration=None, iterations=4, **options):
    equalizer = td.IVDFE(link.frame.constellation, calibration=calibration, **options)
    return td.TurboReceiver(link.frame, equalizer, iterations=iterations)


@pytest.mark.parametrize(("model", "sweeps"), [*((model, 0) for model in MODELS), ("full", 2)])
def test_starts_as_the_analytic_receiver_and_every_parameter_learns(model, sweeps, tmp_path):
    link = make_link(channel="proakis-c", block_size=64)
    sent = link(24, torch.linspace(9, 22, 24), seeded())
    calibration = td.Calibration(
        link.frame.constellation, model, iterations=2, self_iterations=sweeps
    )
    learned, analytic = (
        receiver_of(link, calibration, 2),
        receiver_of(link, None, 2, self_iterations=sweeps),
    )
    start, expected = receive(learned, sent), receive(analytic, sent)
    tolerance = 1e-4 if model == "beta" else 0.03
    torch.testing.assert_close(
        start.feedback_var[:, 0], expected.feedback_var[:, 0], rtol=tolerance, atol=0
    )
    assert (start.llr - expected.llr).norm() < tolerance * expected.llr.norm()

    # The output layers start at zero, so the layers behind them get gradients from step 2.
    optimizer = torch.optim.SGD(calibration.parameters(), 0.1)
    for _ in range(2):
        measure_losses(learned, sent).total(0.01).backward()
        optimizer.step()
    assert [name for name, x in calibration.named_parameters() if not x.grad.any()] == []

    calibration.trained_for = {"note": "ü"}
    calibration.save(tmp_path / "c.safetensors")
    loaded = td.Calibration.load(tmp_path / "c.safetensors")
    assert loaded.trained_for == {"note": "ü"}
    assert torch.equal(receive(receiver_of(link, loaded, 2), sent).llr, receive(learned, sent).llr)


@pytest.mark.parametrize(
    ("tag", "rate", "esn0_db"), [("r12", "1/2", 14.0), ("r23", "2/3", 19.0), ("r56", "5/6", 23.5)]
)
def test_shipped_calibrations_beat_the_analytic_receiver(tag, rate, esn0_db):
    link = make_link("8psk", "7,5", "proakis-c", 256, rate=rate)
    sent = link(1024, esn0_db, seeded())
    analytic, learned, swept = (
        block_error_rates(
            receive(receiver_of(link, name and td.Calibration.load(name)), sent), sent
        )[:, -1].mean()
        for name in (None, f"proakis-c-8psk-{tag}", f"proakis-c-8psk-{tag}-si2")
    )
    assert learned < 0.6 * analytic
    assert swept < 0.1 * analytic


def test_every_shipped_calibration_has_its_recipe():
    recipes = SHIPPED.parents[2] / "train"
    assert shipped_names() == sorted(path.stem for path in recipes.glob("*.yaml"))


def test_later_iterations_repeat_the_last_settings():
    link = make_link()
    sent, calibration = link(2, 5.0, seeded()), td.Calibration.load("proakis-c-8psk-r12")
    equalizer = receiver_of(link, calibration).equalizer
    received = sent.samples, sent.taps, sent.noise_var, torch.ones(2, 72)
    third, fourth, ninth = (
        equalizer(*received, iteration=i, previous=equalizer(*received)).llr for i in (3, 4, 9)
    )
    assert torch.equal(fourth, ninth)
    assert not torch.equal(third, fourth)


def test_refuses_what_it_was_not_trained_for():
    calibration = td.Calibration.load("Proakis_C-8PSK-r12")
    with pytest.raises(td.InputError, match="trained for the modulation 8psk, not for this 16qam"):
        receiver_of(make_link("16qam"), calibration)
    with pytest.raises(td.InputError, match="0 self-iterations, not 2"):
        receiver_of(make_link(), calibration, self_iterations=2)


def rewritten(change):
    def write(path, good):
        with safetensors.safe_open(good, "pt") as file:
            metadata = file.metadata()
        weights = safetensors.torch.load_file(good)
        change(weights, metadata)
        safetensors.torch.save_file(weights, path, metadata)

    return write


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path, good: path.write_bytes(good.read_bytes()[:-9]), "cut short"),
        (lambda path, good: path.write_bytes(b""), "cut short"),
        (lambda path, good: torch.save({}, path), "not a calibration"),
        (lambda path, good: None, "no calibration file"),
        (rewritten(lambda w, m: m.pop("format")), "not a torchdfe calibration"),
        (rewritten(lambda w, m: m.update(version="9")), "format version 9"),
        (rewritten(lambda w, m: m.update(description="[]")), "damaged"),
        (rewritten(lambda w, m: w.pop("beta_logit")), "damaged.*beta_logit"),
        (rewritten(lambda w, m: w.update(beta_logit=torch.full((1, 5), torch.nan))), "NaN"),
    ],
)
def test_bad_files(write, message, tmp_path):
    write(tmp_path / "c.safetensors", SHIPPED / "proakis-c-8psk-r12.safetensors")
    with pytest.raises(td.InputError, match=message):
        td.Calibration.load(tmp_path / "c.safetensors")


@pytest.mark.parametrize("kind", ["calibration", "canceller"])
@pytest.mark.parametrize("place", ["weights", "description"])
def test_a_changed_byte_is_noticed(kind, place, tmp_path):
    model = (
        td.Calibration("qpsk", fit=False) if kind == "calibration" else td.NeuralCanceller("qpsk")
    )
    model.trained_for = {"steps": 1234}
    model.save(path := tmp_path / "weights.safetensors")
    assert type(model).load(path).trained_for == {"steps": 1234}
    good = path.read_bytes()
    changed = good[:-8] + bytes([good[-8] ^ 1]) + good[-7:]
    path.write_bytes(changed if place == "weights" else good.replace(b": 1234", b": 1235"))
    with pytest.raises(td.InputError, match="damaged: its checksum"):
        type(model).load(path)
