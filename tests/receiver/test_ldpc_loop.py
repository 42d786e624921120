import pytest
import torch

import torchdfe as td
from tests.helpers import receive, seeded


@torch.no_grad()
def errors(code, equalizer, ebn0_db, blocks, **options):
    """Return the share of wrong bits [B, passes] of 16-QAM on Proakis C."""
    frame = td.Frame("16qam", code, block_size=code.coded_bits // 4)
    sent = td.Link(frame, "proakis-c")(blocks, frame.esn0_db(ebn0_db), seeded())
    receiver = td.TurboReceiver(frame, equalizer, iterations=10, **options)
    return ((receive(receiver, sent).llr < 0) != sent.bits[:, None]).float().mean(2)


class Unclipped(td.LDPCDecoder):
    def forward(self, llr, *, iteration, previous):
        return super().forward(llr, previous=previous)


def test_an_overconfident_equalizer_gains_from_iterations_only_with_the_clipping():
    code, equalizer = td.LDPCCode.nr(512, 1024), td.IVDFE("16qam", feedback="app")
    steady = errors(code, equalizer, 22.0, 64)
    assert ((steady[:, :-1] == 0) <= (steady[:, 1:] == 0)).all()
    plain = errors(code, equalizer, 22.0, 64, decoder=Unclipped(code), best_pass=False)
    assert steady[:, -1].mean() < min(steady[:, 0].mean(), 0.8 * plain[:, -1].mean())


def test_only_a_short_list_has_its_priors_scaled_and_it_gains():
    assert td.ListDFE("qpsk", 16)(torch.ones(9), torch.ones(3), 0.1).ldpc_scale == 1
    code, equalizer = td.LDPCCode.nr(512, 1024), td.ListDFE("16qam")
    scaled = errors(code, equalizer, 14.8, 96, early_stop=True)
    equalizer.register_forward_hook(lambda _, __, found: found._replace(ldpc_scale=None))
    assert scaled[:, 1:].mean() < errors(code, equalizer, 14.8, 96, early_stop=True)[:, 1:].mean()


def test_early_stopping_follows_the_syndrome():
    code, seen = td.LDPCCode.nr(200, 400), []
    decoder = td.LDPCDecoder(code)
    decoder.register_forward_hook(lambda _, __, out: seen.append(out.converged))
    errors(code, td.ListDFE("16qam"), 15.5, 32, decoder=decoder, early_stop=True)
    assert [len(x) for x in seen[1:]] == [int((~x).sum()) for x in seen[:-1]]
    assert len(seen[-1]) < len(seen[0])


@pytest.mark.parametrize(
    ("make", "ebn0_db"),
    [
        (lambda: td.ListDFE("16qam"), 13.9),
        (lambda: td.IVDFE("16qam", calibration=td.Calibration.load("proakis-c-16qam-ldpc")), 17.0),
    ],
    ids=["list", "calibrated"],
)
def test_the_record_for_16qam(make, ebn0_db, shared):
    code = td.LDPCCode(shared / "codes/ep4idd_n4096_k2048.alist")
    assert errors(code, make(), ebn0_db, 384, early_stop=True)[:, -1].mean() < 1e-3


@torch.no_grad()
def test_the_list_keeps_up_with_fd_ep_on_a_mild_channel(shared):
    frame = td.Frame("16qam", td.LDPCCode(shared / "codes/wifi_n1944_k972.qc"), block_size=486)
    link = td.Link(frame, td.Channel(td.read_taps(shared / "channels/uwb_hardest.csv")))
    sent = link(384, 7.25, seeded())
    listed, linear = (
        (receive(td.TurboReceiver(frame, kind("16qam"), early_stop=True), sent).bits != sent.bits)
        .any(1)
        .sum()
        for kind in (td.ListDFE, td.FDEqualizer)
    )
    assert 0 < listed < 2 * linear
