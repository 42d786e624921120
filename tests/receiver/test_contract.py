"""A user's parts, with state of their own, through everything that runs the loop."""

from collections import namedtuple
from typing import Any, NamedTuple

import pytest
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

import torchdfe as td
from tests.helpers import Wrapper, make_link, receive, seeded

LAYOUTS = {"plain": {}, "pilots": {"blocks": 3, "pilots": 4}, "few pilots": {"pilots": 1}}
every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


class Remembered(NamedTuple):
    llr: Tensor
    hidden: Any


class Averaging(nn.Module):
    """Returns the mean of all its passes, which it can only get right with its own rows' state."""

    def __init__(self):
        super().__init__()
        self.inner, self.scale = td.IVLE("8psk"), nn.Parameter(torch.ones(()))

    def forward(self, samples, taps, noise_var, prior_llr, *, iteration, previous):
        history = self.inner(samples, taps, noise_var, prior_llr).llr[:, None]
        if previous is not None:
            assert torch.equal(previous.hidden["first"], samples[:, 0])
            history = torch.cat([previous.hidden["history"], history], dim=1)
        assert history.shape[1] == iteration + 1
        return Remembered(
            self.scale * history.mean(1), {"history": history, "first": samples[:, 0]}
        )


class Counted(NamedTuple):
    passes: Tensor
    extrinsic_llr: Tensor
    converged: Tensor
    info_llr: Tensor


class Counting(nn.Module):
    """Calls a frame converged once it has had as many passes as its first LLRs choose."""

    def __init__(self, code):
        super().__init__()
        self.bcjr, self.rows = td.BCJR(code), []

    def forward(self, llr, previous):
        self.rows.append(len(llr))
        info, extrinsic = self.bcjr(llr)
        left = (llr[:, :3] > 0).sum(1) if previous is None else previous.passes - 1
        return Counted(left, extrinsic, left == 0, info)


@every_layout
def test_state_stays_with_its_frame_when_others_stop(layout):
    link = make_link(**layout).double()
    sent, decoder = link(24, 7.0, seeded()), Counting(link.frame.code)
    whole = receive(td.TurboReceiver(link.frame, Averaging(), iterations=3), sent)
    receiver = td.TurboReceiver(link.frame, Averaging(), decoder, iterations=3, early_stop=True)
    first = next(receiver.passes(receiver.blocks(sent.samples, sent.taps, sent.noise_var)))
    needed = first.decoded.passes
    stopped = receive(receiver, sent)
    assert decoder.rows[1:] == [int((needed >= i).sum()) for i in range(4)]
    assert len(set(decoder.rows)) == 4
    last = torch.minimum(torch.arange(4), needed[:, None])
    torch.testing.assert_close(stopped.llr, whole.llr[torch.arange(24)[:, None], last])
    assert isinstance(stopped.detection, Remembered)
    assert stopped.detection.llr.shape == (24, link.frame.block_bits)
    assert stopped.equalized_var is None


def test_the_stop_rule_is_an_argument():
    link = make_link()
    sent = link(6, 5.0, seeded())
    whole = receive(td.TurboReceiver(link.frame, Averaging(), iterations=2), sent).llr
    done = torch.tensor([True, False] * 3)
    receiver = td.TurboReceiver(link.frame, Averaging(), iterations=2, early_stop=lambda _: done)
    found = receive(receiver, sent).llr
    torch.testing.assert_close(found[~done], whole[~done], rtol=1e-3, atol=1e-3)
    assert torch.equal(found[done], whole[done, :1].expand(-1, 3, -1))
    receiver.early_stop = lambda last: last.decoded.info_llr[:, 0]
    with pytest.raises(td.InputError, match=r"early_stop's result must be booleans \[6\]"):
        receive(receiver, sent)


def test_leading_dimensions_reach_the_state_too():
    link = make_link()
    sent = link(6, 9.0, seeded())
    receiver = td.TurboReceiver(link.frame, Averaging(), iterations=1)
    found = receiver(sent.samples.view(2, 3, -1), sent.taps, 0.1).detection
    assert found.hidden["history"].shape == (2, 3, 2, 72)


@every_layout
def test_sweeps_training_and_exit_charts_take_such_parts(layout):
    link = make_link(**layout)
    decoder = Counting(link.frame.code)
    receiver = td.TurboReceiver(link.frame, Averaging(), decoder, iterations=2, early_stop=True)
    rows = td.sweep(receiver, link, [2, 30], max_blocks=16, progress=False).rows
    assert rows[0].ber > 0.05
    assert rows[-1].ber == 0
    trainer = Trainer(max_steps=2, accelerator="cpu", barebones=True, limit_val_batches=0)
    trainer.fit(td.ReceiverTask(receiver), td.LinkData(link, 8.0, batch_size=4))
    assert receiver.equalizer.scale != 1

    receiver.equalizer.scale.data.fill_(1)
    for measure, ours, theirs in [
        (
            lambda x: td.exit_curve(x, link, 8.0, points=3, generator=seeded()),
            td.IVLE("8psk"),
            receiver.equalizer,
        ),
        (
            lambda x: td.decoder_exit_curve(link.frame, x, points=3, generator=seeded()),
            None,
            decoder,
        ),
    ]:
        assert measure(theirs) == measure(ours)
    path = td.exit_trajectory(receiver, link, 8.0, blocks=64, generator=seeded())
    assert path.extrinsic[-1] > path.extrinsic[0]


def test_a_decoder_needs_no_keywords_but_names():
    class Bare(td.BCJR):
        def forward(self, llr):
            return super().forward(llr)

    link = make_link()
    sent, code = link(3, 7.0, seeded()), link.frame.code
    expected = receive(td.TurboReceiver(link.frame, td.IVLE("8psk")), sent).llr
    for decoder in (Bare(code), Wrapper(Bare(code)), lambda llr: td.BCJR(code)(llr)):
        found = receive(td.TurboReceiver(link.frame, td.IVLE("8psk"), decoder), sent).llr
        assert torch.equal(found, expected)
    with pytest.raises(td.InputError, match="named tuple with the field info_llr"):
        receive(td.TurboReceiver(link.frame, td.IVLE("8psk"), lambda x: (*Bare(code)(x),)), sent)


Cleaned = namedtuple("Cleaned", "samples noise_var")


class Cubic(nn.Module):
    """Takes away a known distortion of the symbols."""

    def forward(self, samples, taps, noise_var, symbols, *, iteration, previous):
        assert (previous is None) == (iteration == 0)
        return Cleaned(samples - distortion(symbols.mean, taps), noise_var + 0.01 * (not iteration))


def distortion(symbols, taps):
    return td.link.response.convolve(0.16 * symbols.conj() ** 3, taps)


@every_layout
def test_without_a_code_passes_run_between_canceller_and_equalizer(layout):
    link = make_link("16qam", None, **layout)
    sent = link(64, 28.0, seeded())
    receiver = td.TurboReceiver(link.frame, td.ListDFE("16qam"), canceller=Cubic(), iterations=3)
    llr = receiver(
        sent.samples + distortion(sent.symbols, sent.taps), sent.taps, sent.noise_var
    ).llr
    first, *_, last = ((llr < 0) != sent.bits[:, None]).sum((0, 2))
    assert first > 50
    assert last < first / 2


class Returns(nn.Module):
    def __init__(self, **fields):
        super().__init__()
        self.output = namedtuple("Output", fields)(**fields)

    def forward(self, *_, iteration, previous):
        return self.output


LLR, INFO, SAMPLES = torch.ones(2, 72), torch.ones(2, 33), torch.ones(2, 26)


@pytest.mark.parametrize(
    ("part", "fields", "message"),
    [
        ("equalizer", {"logits": LLR}, "equalizer's output .* field llr"),
        ("equalizer", {"llr": LLR[:, 1:]}, r"equalizer's llr must have shape \[2, 72\]"),
        ("equalizer", {"llr": LLR, "hidden": (LLR, LLR[None])}, "equalizer's hidden has shape"),
        ("decoder", {"info_llr": INFO, "hidden": INFO}, "decoder's output .* field extrinsic_llr"),
        ("decoder", {"info_llr": LLR, "extrinsic_llr": LLR}, "decoder's info_llr must have"),
        (
            "decoder",
            {"info_llr": INFO, "extrinsic_llr": LLR, "converged": LLR},
            "decoder's converged",
        ),
        ("estimator", {"taps": torch.ones(2, 3)}, "estimator's output .* field noise_var"),
        ("estimator", {"taps": torch.ones(3), "noise_var": 0.1}, "estimator's taps has shape"),
        ("canceller", {"samples": LLR, "noise_var": 0.1}, "canceller's samples must have"),
        ("canceller", {"samples": SAMPLES, "noise_var": LLR}, "canceller's output: noise_var"),
    ],
)
def test_a_broken_contract_names_the_part_and_the_field(part, fields, message):
    parts = {"equalizer": td.IVLE("8psk"), part: Returns(**fields)}
    receiver = td.TurboReceiver(make_link().frame, **parts, early_stop=True)
    with pytest.raises(td.InputError, match=message):
        receiver(SAMPLES, *([] if part == "estimator" else [torch.ones(3), 0.1]))


def test_an_equalizer_without_the_keywords_is_refused_at_once():
    with pytest.raises(td.InputError, match="equalizer's forward must take the keyword iteration"):
        td.TurboReceiver(make_link().frame, nn.Linear(1, 1))


def test_a_hook_changes_no_result_and_its_changes_count():
    link = make_link(rotation=[1, 1j, -1, (1 + 1j) / 2**0.5, 1j])
    sent, receiver = link(4, 9.0, seeded()), td.TurboReceiver(link.frame, td.IVDFE("8psk"))
    expected = receive(receiver, sent).llr
    receiver.equalizer.register_forward_hook(lambda *_: None)
    assert torch.equal(receive(receiver, sent).llr, expected)
    receiver.equalizer.register_forward_pre_hook(lambda _, x: (0 * x[0], *x[1:]))
    assert not torch.allclose(receive(receiver, sent).llr, expected)
