import functools

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy.special import erfc

import torchdfe as td
from tests.captures.simulated import COMPLEX_TAPS, REAL_TAPS, root_raised_cosine, simulate
from tests.helpers import receive, seeded
from torchdfe.captures.emulated_code import EmulatedCode
from torchdfe.captures.fit_file import FILE

PROAKIS_C = (0.227, 0.46, 0.688, 0.46, 0.227)


@functools.cache
def fitted(modulation="4pam", count=9000, train=3000, **link):
    made = simulate(modulation, count, **link)
    capture = td.Capture(made.samples, made.symbols, samples_per_symbol=link.get("per_symbol", 2))
    training, test = capture.split(train)
    return td.CaptureFit(training), training, test


def whitened_channel(taps, esn0_db, colour):
    """The simulated link behind its whitened matched filter, for noise of variance 1."""
    spaced = np.kron(taps, [1, 0]) / np.linalg.norm(taps)
    pulse = np.fft.fft(np.convolve(spaced, root_raised_cosine(0.2, 2)), 2048)
    noise = 2 * (1 - colour**2) / np.abs(np.fft.fft([1, -colour], 2048)) ** 2
    folded = (np.abs(pulse) ** 2 / noise).reshape(2, -1).mean(0) * 10 ** (esn0_db / 10)
    cepstrum = np.fft.ifft(np.log(folded)) * np.r_[0.5, np.ones(511), np.zeros(512)]
    return np.fft.ifft(np.exp(np.fft.fft(cepstrum)))[:16]


@pytest.mark.parametrize(
    ("modulation", "taps", "esn0_db"), [("4pam", REAL_TAPS, 14), ("16qam", COMPLEX_TAPS, 16)]
)
def test_it_is_within_0_3_db_of_the_true_whitened_channel(modulation, taps, esn0_db):
    fit, _, test = fitted(modulation, 70_000, 10_000, esn0_db=esn0_db, colour=0.6, delay=7.3)
    true = whitened_channel(taps, esn0_db, 0.6)
    frame = td.Frame(modulation, block_size=1024)
    link, receiver = (
        td.Link(frame, td.Channel(true)),
        td.TurboReceiver(frame, td.ListDFE(modulation)),
    )

    def genie(loss_db):
        sent = link(128, float(20 * np.log10(np.linalg.norm(true))) - loss_db, seeded())
        with torch.no_grad():
            return (receive(receiver, sent).bits != sent.bits).float().mean()

    score = fit.score(test)
    assert genie(-0.3) < score.ber < genie(0.3)
    assert fit.baseline.score(test).ber > 1.2 * score.ber


def test_ber_gmi_and_llrs_without_isi_are_those_of_theory():
    fit, _, test = fitted("bpsk", 50_000, 10_000, taps=(1.0,), esn0_db=2.0)
    score, snr = fit.baseline.score(test), 10**0.2
    assert score.ber_low < erfc(snr**0.5) / 2 < score.ber_high < 1.15 * score.ber_low
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    loss = weights @ np.logaddexp(0, -4 * snr - (8 * snr) ** 0.5 * nodes) / weights.sum()
    assert score.gmi == pytest.approx(1 - loss / np.log(2), abs=0.01)
    assert (score.llr * (1.0 - 2.0 * score.sent_bits)).mean() == pytest.approx(4 * snr, rel=0.08)


def test_the_test_part_s_symbols_do_not_reach_the_llrs():
    fit, _, test = fitted(esn0_db=14)
    other = test.part(0, len(test))
    other.labels = np.roll(test.labels, 100)
    assert torch.equal(fit.score(other).llr, fit.score(test).llr)


def test_no_block_loses_its_way_on_a_severe_channel():
    fit, _, test = fitted("64qam", 8000, 1500, taps=PROAKIS_C, esn0_db=42)
    score = fit.score(test)
    assert score.bit_errors == 0 < score.ber_high < 1e-3
    assert fit.baseline.score(test).ber > 0.1


def test_iq_imbalance_is_mended():
    made = simulate("16qam", 5000, esn0_db=26)
    skewed = made.samples + 0.25j * made.samples.conj()
    training, test = td.Capture(skewed, made.symbols, samples_per_symbol=2).split(2000)
    assert td.CaptureFit(training).score(test).bit_errors == 0


@pytest.mark.thorough
def test_a_code_is_emulated_as_on_a_link():
    fit, _, test = fitted("qpsk", 45_000, 5000, taps=COMPLEX_TAPS, esn0_db=4.0)
    frame = td.Frame("qpsk", td.ConvolutionalCode("13,15"))
    sent = td.Link(frame, td.Channel(COMPLEX_TAPS))(256, 4.0, seeded())
    rates = []
    for iterations in (0, 3):
        receiver = td.TurboReceiver(
            frame, td.ListDFE("qpsk"), iterations=iterations, early_stop=True
        )
        with torch.no_grad():
            expected = (receive(receiver, sent).bits != sent.bits).float().mean()
        score = fit.score(test, receiver)
        assert score.ber_low / 1.3 < expected < 1.3 * score.ber_high
        rates.append(score.ber)
    assert rates[1] < rates[0] / 2
    assert 0.48 < score.sent_bits.float().mean() < 0.52


@pytest.mark.parametrize("modulation", ["4pam", "16qam"])
def test_a_stored_fit_serves_a_capture_of_another_timing_phase_and_scale(modulation, tmp_path):
    fit, _, test = fitted(modulation, esn0_db=17)
    fit.save(tmp_path)
    loaded = td.CaptureFit.load(tmp_path)
    assert torch.equal(loaded.score(test).llr, fit.score(test).llr)
    made = simulate(modulation, 9000, esn0_db=17, per_symbol=3.2, delay=-77.7, ppm=90, seed=1)
    gain = -40 if modulation == "4pam" else 40 * np.exp(2j)
    other = td.Capture(gain * made.samples + 9, made.symbols, samples_per_symbol=3.2)
    assert loaded.score(other).gmi == pytest.approx(fit.score(test).gmi, abs=0.025)


def test_a_fit_refuses_what_it_is_not_for(tmp_path):
    fit, _, test = fitted(esn0_db=14)
    with pytest.raises(td.InputError, match=r"the fit is for 4pam.*16qam"):
        fit.score(fitted("16qam", esn0_db=17)[2])
    with pytest.raises(td.InputError, match="other points"):
        fit.score(test, td.IVDFE("qpsk"))
    fit.save(tmp_path)
    path = tmp_path / "fit.safetensors"
    tensors, description, _ = FILE.read(path)
    FILE.write(path, tensors | {"front_ends.full.weight": torch.ones(3)}, description)
    with pytest.raises(td.InputError, match="is damaged"):
        td.CaptureFit.load(tmp_path)
    fit.save(tmp_path)
    data = bytearray(path.read_bytes())
    data[-2000:-1488] = bytes(512)
    path.write_bytes(data)
    with pytest.raises(td.InputError, match="checksum"):
        td.CaptureFit.load(tmp_path)
    safetensors.torch.save_file(tensors, path, {"format": "torchdfe-fit", "version": "3"})
    with pytest.raises(td.InputError, match="version 3"):
        td.CaptureFit.load(tmp_path)


def test_the_loader_s_blocks_follow_the_convention_of_a_link():
    fit, training, _ = fitted("16qam", esn0_db=17)
    sent = next(iter(fit.loader(training, block_size=16, batch_size=150)))
    assert torch.equal(td.Frame("16qam", block_size=16)(sent.bits), sent.symbols)
    clean = np.stack([np.convolve(x, sent.taps) for x in sent.symbols])
    noise = np.abs(sent.samples.numpy() - clean) ** 2
    np.testing.assert_allclose(noise.mean(0), fit.noise_var, rtol=0.35)


@pytest.mark.thorough
def test_a_capture_feeds_receiver_task():
    from lightning.pytorch import Trainer

    fit, training, _ = fitted(esn0_db=14)

    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain, self.equalizer = torch.nn.Parameter(torch.tensor(0.6)), td.ListDFE("4pam")

        def forward(self, samples, taps, noise_var):
            return self.equalizer(self.gain * samples, taps, noise_var).llr

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    task = td.ReceiverTask(Scaled(), learning_rate=0.05)
    loaders = [
        fit.loader(x, 64, 8, seed=k) for x, k in zip(training.split(2400), (0, None), strict=True)
    ]
    Trainer(max_epochs=10, accelerator="cpu", **quiet).fit(task, *loaders)
    assert task.receiver.gain.item() == pytest.approx(1, abs=0.06)


def test_an_emulated_ldpc_code_gives_the_loop_what_its_decoder_does():
    frame = td.Frame("qpsk", td.LDPCCode.nr(40, 128), block_size=64)
    decoder, llr = td.LDPCDecoder(frame.code, 2), 9 * torch.randn(3, 128, generator=seeded())
    code, own, emulated = EmulatedCode(frame, decoder, 4), None, None
    for iteration in range(3):
        own = decoder(frame.to_decoder(llr), iteration=iteration, previous=own)
        emulated = code(
            torch.nn.functional.pad(llr, (8, 8)), iteration=iteration, previous=emulated
        )
        for name in ("info_llr", "converged", "unsatisfied", "sum_product"):
            assert torch.equal(getattr(emulated, name), getattr(own, name))
