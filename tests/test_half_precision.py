"""Under every way to ask for half precision, links and receivers compute in single."""

import contextlib

import pytest
import torch
from lightning.pytorch import Trainer

import torchdfe as td
from tests import setups
from tests.captures.simulated import simulate
from tests.helpers import make_link, seeded


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def assert_alike(found, expected, rounded_weights=False):
    (sent, llr), (true_sent, true_llr) = found, expected
    for name in ("symbols", "samples", "taps", "noise_var"):
        torch.testing.assert_close(getattr(sent, name), getattr(true_sent, name))
    tolerance = 0.1 if rounded_weights else 1e-4
    torch.testing.assert_close(llr, true_llr, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", setups.NAMES)
@torch.no_grad()
def test_a_cast_changes_nothing_but_learned_weights(name):
    expected = setups.transceive(*setups.build(name), seeded())
    for dtype in (torch.bfloat16, torch.float16):
        link, receiver = (module.to(dtype) for module in setups.build(name))
        has_weights = any(x.dtype == dtype for x in receiver.parameters())
        with default_dtype(dtype):  # as in a step of Lightning's "bf16-true"
            assert_alike(setups.transceive(link, receiver, seeded()), expected, has_weights)
        found = setups.transceive(link.float(), receiver.float(), seeded())
        assert_alike(found, expected, has_weights)


@pytest.mark.parametrize("name", setups.NAMES)
@torch.no_grad()
def test_autocast_changes_nothing(name, backend):
    parts = setups.build(name)
    expected = setups.transceive(*parts, seeded())
    with torch.autocast("cpu", torch.bfloat16):
        assert_alike(setups.transceive(*parts, seeded()), expected)


@pytest.mark.parametrize("name", list(setups.FLAGS))
@torch.no_grad()
def test_modules_built_under_a_half_default(name):
    expected = setups.transceive(*setups.build(name), seeded())
    with default_dtype(torch.bfloat16):  # as in Lightning's `init_module`
        link, receiver = setups.build(name)
    has_weights = any(x.dtype == torch.bfloat16 for x in receiver.parameters())
    assert_alike(setups.transceive(link, receiver, seeded()), expected, has_weights)


def test_trained_points_and_taps_keep_their_digits_and_gradients():
    link, receiver = setups.build("trainable")
    before = [x.detach().clone() for x in link.parameters()]
    setups.transceive(link.bfloat16(), receiver.half(), seeded())[1].sum().backward()
    for found, expected in zip(link.parameters(), before, strict=True):
        assert torch.equal(found, expected)
        assert found.grad.imag.any()


@pytest.mark.thorough
def test_a_capture_is_fitted_and_scored_alike():
    made = simulate(count=3000, esn0_db=13)

    def llr(dtype):
        training, test = td.Capture(made.samples, made.symbols, samples_per_symbol=2).split(2000)
        fit = td.CaptureFit(training, max_taps=8)
        return fit.score(test, td.ListDFE(fit.constellation).to(dtype)).llr

    expected = llr(torch.float32)
    with default_dtype(torch.bfloat16), torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(llr(torch.bfloat16), expected, rtol=1e-3, atol=1e-3)


def first_loss(precision):
    link = make_link("8psk", block_size=32)
    calibration = td.Calibration("8psk", "full", iterations=1)
    receiver = td.TurboReceiver(link.frame, td.IVDFE("8psk", calibration=calibration), iterations=1)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=2, precision=precision, accelerator="cpu", **quiet)
    data = td.LinkData(link, 10.0, batch_size=16, epoch_steps=2, validation_blocks=16)
    trainer.fit(td.ReceiverTask(receiver, learning_rate=1e-3), data)
    assert all(x.isfinite().all() for x in receiver.parameters())
    return float(trainer.callback_metrics["validation/loss"])


@pytest.mark.parametrize(
    "precision", ["bf16-true", pytest.param("bf16-mixed", marks=pytest.mark.thorough)]
)
def test_a_trainer_in_half_precision_finds_the_loss_of_single(precision):
    assert first_loss(precision) == pytest.approx(first_loss("32-true"), rel=0.05)


def test_weights_in_float16_are_refused_by_name():
    with pytest.raises(td.InputError, match="16-true"):
        first_loss("16-true")
