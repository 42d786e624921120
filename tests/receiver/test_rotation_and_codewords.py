import itertools

import pytest
import torch

import torchdfe as td
from tests.helpers import receive, seeded


def turns(count):
    return torch.exp(0.25j * torch.pi * torch.randint(8, (count,), generator=seeded()).double())


@pytest.mark.parametrize("pilots", [0, 2, 5])
@pytest.mark.parametrize("equalizer", [td.IVDFE, td.IVLE, td.ClassicDFE])
def test_a_steady_turn_is_a_turned_channel(equalizer, pilots):
    """With x[k]·wᵏ through h, the samples times w⁻ⁿ are x through h[l]·w⁻ˡ."""
    size, taps = 3 * 24 + 4 * pilots, torch.tensor([0.5, 0.8j, -0.3 + 0.2j], dtype=torch.complex128)
    spin = torch.exp(0.7j * torch.arange(size + 2).double())
    layout = {"block_size": 24, "blocks": 3}
    plain = td.Frame("qpsk", td.ConvolutionalCode("7,5"), pilots=pilots, **layout).double()
    if pilots:
        known = plain.pilots.known.value() * spin[:size]
        layout["pilots"] = known[known != 0].view(4, -1)
    rotation = plain.data(spin[:size])
    frame = td.Frame("qpsk", td.ConvolutionalCode("7,5"), rotation=rotation, **layout).double()
    sent = td.Link(frame, td.Channel(taps)).double()(3, 6.0, seeded())
    assert torch.allclose(frame.data(sent.symbols), plain.data(plain(sent.bits)))

    found = receive(td.TurboReceiver(frame, equalizer("qpsk"), iterations=1).double(), sent)
    twin = td.TurboReceiver(plain, equalizer("qpsk"), iterations=1).double()
    expected = twin(sent.samples / spin, sent.taps / spin[:3], sent.noise_var)
    if pilots == 2:  # those inside a block become points, which differ; the decisions do not
        assert (found.bits != expected.bits).float().mean() < 0.02
    else:
        assert torch.allclose(found.llr, expected.llr, atol=1e-3, rtol=1e-3)


def test_map_on_turned_symbols_is_the_enumeration():
    frame = td.Frame("bpsk", block_size=6, rotation=turns(4)).double()
    link = td.Link(frame, td.Channel([0.7, 0.5j, -0.4])).double()
    sent = link(1, 2.0, seeded())
    words = torch.tensor(list(itertools.product([0, 1], repeat=6)))
    symbols, taps = (1 - 2 * words) * turns(4).repeat(2)[:6], sent.taps.flatten()
    clean = sum(torch.nn.functional.pad(h * symbols, (i, 2 - i)) for i, h in enumerate(taps))
    scores = -(sent.samples - clean).abs().square().sum(1) / sent.noise_var
    expected = [scores[bit == 0].logsumexp(0) - scores[bit == 1].logsumexp(0) for bit in words.T]
    found = receive(td.TurboReceiver(frame, td.MAPEqualizer("bpsk")).double(), sent)
    assert torch.allclose(found.llr[0, 0], torch.stack(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("termination", "options"), [("tail-biting", {"count": 2}), ("none", {"continued": True})]
)
def test_codewords_decode_as_their_enumeration(termination, options):
    inner = td.ConvolutionalCode("13,15", termination=termination)
    code = td.Codewords(inner, 5, sent=[9, 0, 0, 1, 2, 4, 5, 5, 5, 6, 7], **options)
    words = torch.tensor(list(itertools.product([0, 1], repeat=code.info_bits)))
    coded, llr = code(words), torch.randn(code.coded_bits, generator=seeded()).double()
    scores = -(coded * llr).sum(1)

    def posterior(bits):
        return torch.stack(
            [scores[x == 0].logsumexp(0) - scores[x == 1].logsumexp(0) for x in bits.T]
        )

    decoder = td.TurboReceiver(td.Frame("bpsk", code, block_size=22), td.IVLE("bpsk")).decoder
    info, extrinsic = decoder(llr[None])
    assert torch.allclose(info[0], posterior(words), atol=1e-6)
    assert torch.allclose(extrinsic[0], posterior(coded) - llr, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.Frame("qpsk", rotation=[1, 2]),
        lambda: td.Codewords(td.ConvolutionalCode("7,5"), 4, sent=[12]),
        lambda: td.Codewords(td.ConvolutionalCode("7,5"), 4, continued=True),
    ],
)
def test_bad_input(make):
    with pytest.raises(td.InputError):
        make()
