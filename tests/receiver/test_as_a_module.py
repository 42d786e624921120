"""What PyTorch's own tools do to a receiver: averages, function transforms, hooks, training."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchdfe as td
from examples import learn_constellation
from tests.helpers import TAPS, complex_normal, make_link, receive, seeded


def turbo(link, kind=td.IVDFE, iterations=1, **options):
    return td.TurboReceiver(
        link.frame, kind(link.frame.constellation, **options), None, iterations=iterations
    )


def everything(link):
    receiver = turbo(link, beta=0.3, predictor=td.BitPredictor(link.frame.constellation))
    return nn.ModuleDict({"link": link, "receiver": receiver})


def outcome(model):
    return receive(model.receiver, model.link(4, 9.0, seeded())).llr


@pytest.mark.filterwarnings("ignore")
def test_lightnings_moving_average_keeps_the_structure():
    from lightning.pytorch import Trainer
    from lightning.pytorch.callbacks import EMAWeightAveraging

    link = make_link(block_size=256, rate="2/3")
    model = nn.ModuleDict(
        {"link": link, "receiver": turbo(link, beta=nn.Parameter(torch.tensor(0.3)))}
    )
    expected = outcome(model)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(
        accelerator="cpu", max_steps=8, callbacks=[EMAWeightAveraging(decay=0.9)], **quiet
    )
    data = td.LinkData(link, 9.0, batch_size=2, validation_blocks=4)
    trainer.fit(td.ReceiverTask(model.receiver, learning_rate=1e-12), data)
    torch.testing.assert_close(outcome(model), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: (x + x) / 2,
        lambda x: torch.stack([x] * 3).mean(0),
        lambda x: 0.9 * x.float() + 0.1 * x.float(),
    ],
)
def test_the_mean_of_equal_state_dicts_changes_nothing(mean):
    model = everything(make_link(block_size=256, rate="2/3")).double()
    expected = outcome(model)
    model.load_state_dict({name: mean(x) for name, x in model.state_dict().items()})
    assert torch.equal(outcome(model), expected)


def test_unlike_interleavers_cannot_be_averaged():
    one, other = (make_link(seed=seed).frame for seed in (0, 1))
    mean = {name: (x + other.state_dict()[name]) / 2 for name, x in one.state_dict().items()}
    with pytest.raises(RuntimeError, match="cannot be averaged"):
        one.load_state_dict(mean)


def test_a_pickled_receiver_and_one_loaded_in_inference_mode_work():
    model = everything(make_link())
    with torch.inference_mode():
        model.load_state_dict(everything(make_link(range(8), seed=3)).state_dict())
    sent = model.link(2, 9.0, seeded())
    samples = sent.samples.clone().requires_grad_()
    llr = model.receiver(samples, sent.taps, sent.noise_var).llr
    assert torch.autograd.grad(llr.sum(), samples)[0].any()
    assert torch.equal(outcome(pickle.loads(pickle.dumps(model))), outcome(model))


@pytest.mark.parametrize(
    ("modulation", "kind", "options"),
    [
        ("8psk", td.IVDFE, {"self_iterations": 1}),
        ("8psk", td.IVDFE, {"calibration": td.Calibration.load("proakis-c-8psk-r12")}),
        ("4pam", td.IVDFE, {}),
        ("qpsk", td.TVEqualizer, {}),
        ("qpsk", td.MAPEqualizer, {}),
    ],
)
def test_function_transforms_agree_with_autograd(modulation, kind, options):
    link = make_link(modulation, block_size=4).double()
    sent, receiver = link(2, 5.0, seeded()), turbo(link, kind, **options)

    def llr(parts, noise_var):
        samples, taps = torch.view_as_complex(parts).split([6, 3], -1)
        return receiver(samples, taps, noise_var).llr[..., -1, :2]

    inputs = (
        torch.view_as_real(torch.cat([sent.samples, sent.taps.expand(2, 3)], 1)),
        sent.noise_var,
    )
    expected = torch.autograd.functional.jacobian(llr, inputs)
    assert all(x.any() for x in expected)
    torch.testing.assert_close(torch.func.jacrev(llr, (0, 1))(*inputs), expected)
    vectorized = torch.autograd.functional.jacobian(llr, inputs, vectorize=True)
    torch.testing.assert_close(vectorized, expected)
    total = torch.func.grad(lambda x: llr(inputs[0], x).sum())(inputs[1])
    torch.testing.assert_close(total, expected[1].sum((0, 1)))
    ones = tuple(map(torch.ones_like, inputs))
    slope = sum(x.flatten(2).sum(2) for x in expected)
    with torch.no_grad():
        torch.testing.assert_close(torch.func.jvp(llr, inputs, ones)[1], slope)
        torch.testing.assert_close(torch.func.vmap(llr)(*inputs), llr(*inputs))
        with forward_ad.dual_level():
            dual = llr(*map(forward_ad.make_dual, inputs, ones))
            torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, slope)


@pytest.mark.parametrize("real", [False, True])
def test_points_and_taps_get_their_true_gradients(real):
    points, taps = complex_normal(seeded(), 4), torch.tensor(TAPS, dtype=torch.cdouble)
    points, taps = nn.Parameter(points.real.clone() if real else points), nn.Parameter(taps)
    link = make_link(points, channel=taps, block_size=5).to(torch.float64)
    assert link.frame.constellation.is_real == real
    assert [id(x) for x in link.parameters()] == [id(points), id(taps)]
    receiver = turbo(link)
    assert torch.autograd.gradcheck(
        lambda *_: receive(receiver, link(2, 6.0, seeded())).llr, (points, taps), fast_mode=True
    )
    points.data *= 3
    assert link.frame.constellation.points.abs().square().mean().item() == pytest.approx(1)
    assert torch.equal(copy.deepcopy(link).channel.taps, link.channel.taps)


@pytest.mark.thorough
def test_the_example_learns_a_constellation():
    before, after = learn_constellation.train()
    assert after < before / 2


def test_hooks_and_an_overridden_forward_still_see_every_pass():
    seen = []

    class Logged(td.IVLE):
        def forward(self, samples, *others, **options):
            seen.append(samples.shape)
            return super().forward(samples, *others, **options)

    link = make_link()
    sent, hooked = link(2, 9.0, seeded()), turbo(link, td.IVLE)
    expected = receive(hooked, sent).llr
    hooked.equalizer.register_forward_hook(lambda _, inputs, out: seen.append(inputs[0].shape))
    for receiver in (hooked, turbo(link, Logged)):
        assert torch.equal(receive(receiver, sent).llr, expected)
    assert seen == [sent.samples.shape] * 4


@pytest.mark.parametrize(
    "kind", [td.IVDFE, td.IVLE, td.TVEqualizer, td.ClassicDFE, td.LouDFE, td.TaoDFE]
)
@pytest.mark.parametrize("modulation", ["16qam", "4pam"])
def test_the_demapper_can_be_swapped(kind, modulation):
    link = make_link(modulation, None)
    sent, max_log = link(3, 9.0, seeded()), td.Demapper(modulation, max_log=True)
    exact, found = (receive(kind(modulation, demapper=x), sent) for x in (None, max_log))
    assert torch.equal(found.symbols, exact.symbols)
    assert not torch.allclose(found.llr, exact.llr)
    if kind is not td.TVEqualizer:  # which reports only the mean of its variances
        torch.testing.assert_close(found.llr, max_log(found.symbols, found.equalized_var))


def test_a_learned_demapper_trains_and_is_saved():
    class Scaled(nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner, self.scale = inner, nn.Parameter(torch.ones(()))

        def forward(self, symbols, noise_var, prior_llr):
            return self.scale * self.inner(symbols, noise_var, prior_llr)

    link = make_link()
    receiver = turbo(link, demapper=Scaled(td.Demapper("8psk")))
    receive(receiver, link(2, 9.0, seeded())).llr.abs().sum().backward()
    assert receiver.equalizer.demapper.scale.grad > 0
    assert "equalizer.demapper.scale" in receiver.state_dict()
    receiver.equalizer.demapper.scale = nn.Parameter(torch.ones(3, 1, 1))
    with pytest.raises(td.InputError, match="the demapper must return"):
        receive(receiver, link(2, 9.0, seeded()))


def test_names_stand_for_modules():
    link = td.Link(td.Frame("qpsk"), "proakis-c")
    assert torch.equal(link.channel.taps, td.Channel("proakis-c").taps)
    assert td.Demapper("qpsk")(link.frame(torch.ones(512)), 1.0).max() < 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda link: link(1, 9.0, generator=0), "generator must be None or a generator such as"),
        (lambda link: link.channel(1, 0), "generator must be"),
        (lambda link: td.decoder_exit_curve(link.frame, generator=0), "generator must be"),
        (lambda link: td.Link("qpsk", link.channel), "frame must be a Frame"),
        (lambda link: td.Link(link.frame, TAPS), "channel must be a Channel"),
        (lambda link: td.Demapper(4), "constellation must be a Constellation"),
        (lambda link: td.TurboReceiver(link.frame, "iv-le"), "equalizer must be a module"),
        (lambda link: td.TurboReceiver(link.frame, td.IVLE), "equalizer must be a module"),
        (lambda link: td.IVLE("qpsk", demapper="max-log"), "demapper must be an nn.Module"),
        (lambda link: td.BCJR(link.frame.code)(1 - 2 * link.frame.code([1, 0])), "unsigned"),
        (lambda link: td.SoftMapper("bpsk")(torch.ones(2).bool().numpy()), "unsigned"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(td.InputError, match=message):
        mistake(make_link())


def test_a_column_is_one_channel():
    assert torch.equal(
        td.Channel(torch.tensor(TAPS)[:, None]).taps, td.Channel(torch.tensor(TAPS)).taps
    )
