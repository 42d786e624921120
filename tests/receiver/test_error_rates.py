"""Simulated error rates against closed forms and outside results."""

import math

import pytest
import torch

import torchdfe as td
from tests.helpers import block_error_rates, make_link, read_rows, receive, seeded
from torchdfe.build.receivers import build_receivers
from torchdfe.settings.groups import ReceiverSettings

UNCODED = [(modulation, "none") for modulation in ("qpsk", "8psk", "16qam")]
CODED = [("8psk", rate) for rate in ("1/2", "2/3", "5/6")]


def mean_and_error(rates):
    return rates.mean().item(), rates.std().item() / len(rates) ** 0.5


@pytest.mark.parametrize(("modulation", "rate"), UNCODED + CODED)
def test_matches_the_reference_implementation(modulation, rate, shared):
    rows = read_rows(shared / "reference/ber.csv")
    rows = [row for row in rows if (row["modulation"], row["rate"]) == (modulation, rate)]
    code, rate = (None, None) if rate == "none" else ("7,5", rate)
    link = make_link(modulation, code, "proakis-c", 256, rate=rate)
    sent = link(1024, float(rows[0]["esn0_db"]), seeded())
    paper = ReceiverSettings(beta=(0.2 if code else 0.0,), best_pass=False)
    receivers = build_receivers([row["receiver"] for row in rows], link.frame, paper)
    rates = {name: block_error_rates(receive(one, sent), sent) for name, one in receivers.items()}
    for row in rows:
        own, share = (
            rates[row["receiver"]][:, int(row["iteration"])],
            0.3 if row["iteration"] == "4" else 0.1,
        )
        ber, error = mean_and_error(own)
        slack = 4 * math.hypot(error, float(row["ber_stderr"])) + share * float(row["ber"])
        assert ber == pytest.approx(float(row["ber"]), abs=slack), row
        bler, error = mean_and_error((own > 0).double())
        assert bler == pytest.approx(
            float(row["bler"]), abs=4 * error + share * float(row["bler"])
        ), row


def test_the_papers_receiver_has_no_early_floor_at_rate_5_6():
    """The reference implementation reaches a BER of 1e-3 here. Unclipped LLRs give twice that."""
    link = make_link("8psk", "7,5", "proakis-c", 256, rate="5/6")
    sent = link(8192, 25.3, seeded())
    with torch.no_grad():
        equalizer = td.IVDFE(link.frame.constellation, beta=0.2)
        received = receive(td.TurboReceiver(link.frame, equalizer, best_pass=False), sent)
    assert (received.bits != sent.bits).float().mean().item() == pytest.approx(1e-3, rel=0.35)


def q(x):
    return math.erfc(x / math.sqrt(2)) / 2


@pytest.mark.parametrize(
    ("modulation", "channel", "esn0_db", "closed_form"),
    [
        ("bpsk", "awgn", 4, lambda s: q((2 * s) ** 0.5)),
        ("qpsk", [0, 0.6 - 0.8j], 7, lambda s: q(s**0.5)),
        (
            "16qam",
            "awgn",
            13,
            lambda s: sum(w * q(d * (s / 5) ** 0.5) for w, d in [(3, 1), (2, 3), (-1, 5)]) / 4,
        ),
        ("bpsk", "rayleigh:1", 8, lambda s: (1 - (s / (1 + s)) ** 0.5) / 2),
    ],
)
def test_matches_closed_forms(modulation, channel, esn0_db, closed_form):
    link = make_link(modulation, None, channel, 32)
    sent = link(10_000, esn0_db, seeded())
    receiver = td.TurboReceiver(link.frame, td.IVDFE(link.frame.constellation), best_pass=False)
    ber, error = mean_and_error(block_error_rates(receive(receiver, sent), sent))
    assert ber == pytest.approx(closed_form(10 ** (esn0_db / 10)), abs=4 * error)


@pytest.mark.parametrize(
    ("name", "modulation"),
    [
        ("BPSK", "bpsk"),
        ("PSK_max_bps2", "qpsk"),
        ("PSK_max_bps3", "8psk"),
        ("QAM_max_bps4", "16qam"),
        ("QAM_max_bps6", "64qam"),
    ],
)
def test_uncoded_matches_aff3ct(name, modulation, shared):
    link = make_link(modulation, None, "awgn", 1000)
    demapper = td.Demapper(link.frame.constellation, max_log=True)
    for row in read_rows(shared / f"reference/aff3ct_Uncoded_K4003_{name}.csv")[:7:2]:
        sent = link(300, link.frame.esn0_db(float(row["ebn0_db"])), seeded())
        wrong = (demapper(sent.samples, sent.noise_var) < 0) != sent.bits
        spread = (1 / wrong.sum().item() + 1 / int(row["bit_errors"])) ** 0.5
        assert wrong.float().mean().item() == pytest.approx(
            float(row["ber"]), rel=4 * spread + 0.005
        )


def test_the_recursive_code_matches_aff3ct(shared):
    code = td.ConvolutionalCode("23,33", recursive=True)
    frame = td.Frame(td.Constellation("bpsk"), code, block_size=2056)
    assert frame.info_bits == 1024
    receiver = td.TurboReceiver(
        frame, td.IVLE(frame.constellation), td.BCJR(code, max_log=True), iterations=0
    )
    for row in read_rows(shared / "reference/aff3ct_RSC_N2056_K1024_BCJR_p32.csv")[:13:4]:
        sent = td.Link(frame, td.Channel("awgn"))(
            500, frame.esn0_db(float(row["ebn0_db"])), seeded()
        )
        with torch.no_grad():
            ber, error = mean_and_error(block_error_rates(receive(receiver, sent), sent))
        assert ber == pytest.approx(float(row["ber"]), abs=4 * math.sqrt(2) * error)
