import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import circulant
from torch.utils._python_dispatch import TorchDispatchMode

import torchdfe as td
from tests.helpers import (
    TAPS,
    block_error_rates,
    complex_normal,
    make_link,
    normal,
    read_rows,
    receive,
    seeded,
)
from torchdfe.build.receivers import EQUALIZERS, build_receivers
from torchdfe.receiver.estimation import estimate_error
from torchdfe.settings.groups import ReceiverSettings


def turbo(link, iterations=4, **options):
    equalizer = td.FDEqualizer(link.frame.constellation, **options)
    return td.TurboReceiver(link.frame, equalizer, iterations=iterations)


def ber(receiver, sent):
    with torch.no_grad():
        return block_error_rates(receive(receiver, sent), sent)[:, -1].mean().item()


def dense_lmmse(matrix, samples, noise_var, means, variance):
    """The unbiased estimates, and their variance."""
    covariance = noise_var * np.eye(len(matrix)) + variance * matrix @ matrix.conj().T
    filters = np.linalg.solve(covariance, matrix).conj().T
    gains = np.diag(filters @ matrix).real
    return means + filters @ (samples - matrix @ means) / gains, 1 / gains - variance


@pytest.mark.parametrize(("size", "prefix", "blocks"), [(12, 2, 1), (7, 5, 3), (2, 3, 2)])
@pytest.mark.parametrize("branches", [1, 3])
@pytest.mark.parametrize("modulation", ["8psk", "4pam"])
def test_the_first_pass_is_the_block_lmmse(size, prefix, blocks, branches, modulation):
    frame = td.Frame(modulation, block_size=size, blocks=blocks, cyclic_prefix=prefix)
    taps = complex_normal(seeded(1), 1, branches, 1, 3)
    samples = complex_normal(seeded(2), 1, branches, frame.size + 2)
    receiver = td.TurboReceiver(frame, td.FDEqualizer(modulation, self_iterations=0))
    found = receiver(samples, td.ChannelResponse(taps), 0.3)
    wrapped = np.zeros((branches, size), complex)
    np.add.at(wrapped, (slice(None), np.arange(3) % size), taps[0, :, 0].numpy())
    matrix, parts = np.vstack([circulant(row) for row in wrapped]), 1 + (modulation == "4pam")
    for block in range(blocks):
        start = block * (size + prefix) + prefix
        model = matrix, samples[0, :, start : start + size].flatten().numpy()
        if parts == 2:
            model = (np.concatenate([x.real, x.imag]) for x in model)
        symbols, ve = dense_lmmse(*model, 0.3 / parts, np.zeros(size), 1.0)
        np.testing.assert_allclose(
            found.detection.symbols.view(blocks, -1)[block], symbols, 1e-9, 1e-9
        )
        np.testing.assert_allclose(found.equalized_var.item(), parts * ve, 1e-9)


def test_without_a_prefix_zeros_close_the_circle_and_priors_count():
    samples, prior = complex_normal(seeded(), 11), 2 * normal(seeded(1), 27)
    found = td.FDEqualizer("8psk", self_iterations=0)(samples, TAPS, 0.2, prior)
    means, variances = td.SoftMapper("8psk")(prior)
    matrix, va = circulant(np.pad(TAPS, (0, 8))), variances.mean().item()
    symbols, _ = dense_lmmse(matrix, samples.numpy(), 0.2, np.pad(means, (0, 2)), va)
    np.testing.assert_allclose(found.symbols, symbols[:9], 1e-9)
    power = np.abs(np.fft.fft(TAPS, 11)) ** 2
    assert found.equalized_var.item() == pytest.approx(1 / np.mean(power / (0.2 + va * power)) - va)


@pytest.mark.parametrize("prefix", [1, 2, 30])
def test_a_prefix_is_sent_convolved_and_counted(prefix):
    link = make_link(blocks=2, cyclic_prefix=prefix).double()
    sent, plain = link(2, math.inf, seeded()), make_link(blocks=2).frame.double()
    blocks = plain(sent.bits).view(2, 2, 24).numpy()
    expected = np.pad(blocks, [(0, 0), (0, 0), (prefix, 0)], "wrap").reshape(2, -1)
    np.testing.assert_allclose(sent.samples[1], np.convolve(expected[1], sent.taps), atol=1e-12)
    assert torch.equal(link.frame.data(sent.symbols), plain(sent.bits))
    assert link.frame.ebn0_db(0) - plain.ebn0_db(0) == pytest.approx(
        10 * math.log10(1 + prefix / 24)
    )


@pytest.mark.parametrize("name", EQUALIZERS)
@pytest.mark.parametrize(
    "layout",
    [
        {"cyclic_prefix": 2},
        {"cyclic_prefix": 1, "blocks": 2},
        {"cyclic_prefix": 30, "blocks": 2, "pilots": 2},
    ],
    ids=["enough", "short", "long, with pilots"],
)
def test_every_receiver_works_with_a_prefix(name, layout):
    link = make_link(**layout)
    settings = ReceiverSettings(iterations=2, early_stop=True)
    receiver = build_receivers([name], link.frame, settings)[name]
    sent = link(8, torch.tensor([0.0, 6.0, *[24.0] * 6]), seeded())
    with torch.no_grad():
        received = receive(receiver, sent)
    assert torch.equal(received.bits[2:], sent.bits[2:])
    assert received.detection.llr.shape == (8, link.frame.block_bits)


def test_a_prefix_with_rotation_and_estimation():
    frame = make_link(cyclic_prefix=3, blocks=3, pilots=12, rotation=[1, 1j, -1, -1j, 1j]).frame
    sent = td.Link(frame, td.Channel(TAPS))(4, 24.0, seeded())
    receiver = td.TurboReceiver(
        frame, td.IVDFE("8psk"), estimator=td.ChannelTracker(), iterations=1
    )
    assert torch.equal(receiver(sent.samples).bits, sent.bits)


@pytest.mark.parametrize("modulation", ["bpsk", "4pam", "8psk", "16qam", "64qam", "256qam"])
@pytest.mark.parametrize("channel", [[1, 1], [1, 0, -1j], "proakis-c"], ids=str)
@pytest.mark.parametrize("prefix", [0, 4])
def test_no_floor_at_60_db_with_a_null_on_a_frequency(modulation, channel, prefix):
    link = make_link(modulation, "7,5", channel, 240, cyclic_prefix=prefix)
    assert ber(turbo(link), link(16, 60.0, seeded())) == 0


def test_self_iterations_and_the_calibrations_gain_on_proakis_c():
    link = make_link("8psk", "7,5", "proakis-c", 256, cyclic_prefix=4)
    sent = link(512, 12.2, seeded())
    linear, fixed = (
        ber(turbo(link, **x), sent) for x in ({"self_iterations": 0}, {"damping": 0.4})
    )
    learned = ber(turbo(link, calibration=td.Calibration.load("fd-proakis-c-8psk")), sent)
    assert fixed < linear / 4
    assert learned < 0.9 * fixed


def test_a_new_calibration_changes_nothing_and_every_parameter_learns():
    link = make_link(blocks=2, cyclic_prefix=2).double()
    sent, calibration = (
        link(8, 7.0, seeded()),
        td.Calibration("qpsk", receiver="fd-ep", iterations=2),
    )
    learned = turbo(link, 2, calibration=calibration)
    torch.testing.assert_close(receive(learned, sent).llr, receive(turbo(link, 2), sent).llr)
    optimizer = torch.optim.SGD(calibration.parameters(), 0.01)
    for _ in range(2):
        receive(learned, sent).llr.tanh().mean().backward()
        optimizer.step()
    assert [name for name, x in calibration.named_parameters() if not x.grad.any()] == []


def test_a_reception_reads_nothing_back():
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {
                *func.tags
            }
            return func(*args, **(kwargs or {}))

    link = make_link(cyclic_prefix=2)
    sent = link(2, 30.0, seeded())
    for calibration in (None, td.Calibration.load("fd-general")):
        receiver = turbo(link, calibration=calibration)
        with td.value_checks(False), Watch():
            received = receive(receiver, sent)
        assert torch.equal(received.bits, sent.bits)


def test_4096_taps_from_a_file(cli):
    taps = complex_normal(seeded(), 4096).numpy() * np.exp(-np.arange(4096) / 800)
    np.save("long.npy", taps)
    sent = make_link(channel=taps).double()(1, math.inf, seeded())
    np.testing.assert_allclose(sent.samples[0], np.convolve(sent.symbols[0], sent.taps), atol=1e-12)
    flags = "eval --channel long.npy --block-size 4096 --max-blocks 2 --esn0 14 --out a"
    assert "use fd-ep" in cli(flags, 2).err
    assert not Path("a").exists()
    cli(f"{flags} --receiver fd-ep")
    assert read_rows("a/results.csv")[-1]["bit_errors"] == "0"
    assert "limit of 4,096" in cli("eval --channel rayleigh:4097 --receiver fd-ep --esn0 9", 2).err


@pytest.mark.parametrize("flags", ["--doppler 1e-3", "--doppler 1e-3 --csi estimated"])
def test_taps_that_change_are_refused_by_name(flags, cli):
    refused = cli(f"eval --receiver fd-ep --channel rayleigh:2 {flags} --esn0 9", 2)
    assert "fd-ep needs taps and noise that are constant" in refused.err
    assert not Path("runs").exists()


def test_a_damping_that_no_receiver_takes_is_refused(cli):
    assert "--damping applies only to --receiver fd-ep" in cli("eval --damping 0 --esn0 9", 2).err


@pytest.mark.parametrize("channel", [[1, 1], [1, 0, -1j]], ids=str)
def test_no_block_in_a_thousand_locks_onto_shifted_points(channel):
    link = make_link("64qam", "7,5", channel, 256, cyclic_prefix=2)
    assert ber(turbo(link), link(1024, 60.0, seeded(7))) == 0


def test_every_command_takes_it_with_a_prefix(cli):
    brief = "--batch-size 8 --validation-blocks 8 --steps 2"
    link = "--block-size 32 --cyclic-prefix 4 --iterations 1"
    cli(f"train {link} --receiver fd-ep --esn0 12:15 {brief} --out a")
    assert "damping" in cli("compare --calibration a --iterations 1 --max-blocks 8 --out b").out
    assert {row["predictor"] for row in read_rows("b/prediction.csv")} == {
        "learned",
        "analytic",
        "tuned",
    }
    clean = "--esn0 30 --max-blocks 4 --out c"
    entry = f"{link} --receiver fd-ep:calibration=a"
    cli(f"eval {entry} --channel rayleigh:3 --antennas 2 --rician-k 1 {clean}")
    assert read_rows("c/results.csv")[-1]["bit_errors"] == "0"
    cli(f"exit {entry} --esn0 14 --blocks 2 --points 2")
    cli(f"rates {entry} --esn0 14 --blocks 2 --points 2 --bound-blocks 2 --channel proakis-b")
    Path("a.txt").write_text("circular")
    cli("transmit a.txt --cyclic-prefix 15 --out a.cf32")
    for name in ("fd-ep", "iv-dfe-ep"):
        cli(f"decode a.cf32 --cyclic-prefix 15 --receiver {name} --out {name}")
        assert Path(name, "payload.bin").read_text() == "circular"


def failures(link, esn0_db, blocks, **options):
    sent = link(blocks, esn0_db, seeded())
    with torch.no_grad():
        return int((receive(turbo(link, **options), sent).bits != sent.bits).any(1).sum())


@pytest.mark.parametrize(
    ("modulation", "code", "channel", "prefix", "esn0_db"),
    [
        ("qpsk", "133,171", "proakis-c", 0, 20.0),
        ("bpsk", (128, 256), "proakis-b", 0, 6.0),
        ("64qam", (1152, 1536), "proakis-c", 0, 50.0),
        ("16qam", (853, 1024), [1, 0, 0, 0, 0, 0, 0, 0, 1], 8, 60.0),
    ],
    ids=["flare", "real points", "floor", "eight nulls"],
)
def test_self_iterations_lose_no_coded_blocks(modulation, code, channel, prefix, esn0_db):
    if isinstance(code, str):
        frame = td.Frame(modulation, td.ConvolutionalCode(code), rate="3/4")
    else:
        frame = td.Frame(modulation, td.LDPCCode.nr(*code), cyclic_prefix=prefix)
    assert failures(td.Link(frame, td.Channel(channel)), esn0_db, 512) <= 2


def test_short_blocks_converge_at_a_null():
    link = make_link("64qam", "7,5", [1, 1], 64, rate="3/4", cyclic_prefix=2)
    assert failures(link, 50.0, 256) == 0


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("kind", ["tracker", "static tracker", "least squares"])
def test_it_takes_an_estimated_channel(kind, antennas):
    preamble = td.Constellation("qpsk")(torch.randint(2, (48,), generator=seeded()))
    frame = make_link("qpsk", block_size=64, blocks=2, pilots=preamble).frame
    sent = td.Link(frame, td.Channel(TAPS, antennas=antennas))(16, 11.0, seeded())
    estimator = td.ChannelTracker(**{"max_spread": 0} if "static" in kind else {})
    estimator = td.ChannelEstimator(preamble, 3) if kind == "least squares" else estimator
    found = td.TurboReceiver(frame, td.FDEqualizer("qpsk"), estimator=estimator)(sent.samples)
    assert torch.equal(found.bits, sent.bits)
    assert estimate_error(found.estimates[-1].taps, sent.taps).mean() < 0.01


def test_least_squares_names_what_the_frame_lacks():
    link = make_link(pilots=1)
    for length, message in [(3, "too few pilots in a row"), (4, "those of 3 taps")]:
        estimator = td.ChannelEstimator([1, -1, 1, 1], length)
        with pytest.raises(td.InputError, match=message):
            td.TurboReceiver(link.frame, td.IVLE("8psk"), estimator=estimator)(link(1, 9.0).samples)


def test_eval_estimates_a_static_channel(cli):
    link = "--modulation qpsk --channel proakis-b --block-size 64 --esn0 12 --max-blocks 8"
    cli(f"eval --receiver fd-ep --csi estimated {link} --out a")
    assert float(read_rows("a/results.csv")[-1]["ber"]) == 0
