import math

import pytest
import torch

import torchdfe as td
from tests.helpers import make_link, receive, seeded
from torchdfe.codes.puncturing import RATES
from torchdfe.link.constellation import CONSTELLATIONS


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("modulation", CONSTELLATIONS)
def test_every_modulation_and_rate_fills_whole_symbols_and_decodes(modulation, rate):
    link = make_link(modulation, "133,171", block_size=37, rate=rate)
    frame, sent = link.frame, link(3, 60.0, seeded())
    assert sent.symbols.shape == (3, 37)
    padding = int((frame.codeword_index == frame.coded_bits).sum())
    assert padding < 2  # so one more trellis step would not fit
    above, below = map(int, rate.split("/"))
    assert abs((frame.info_bits + 6) * below / above - (frame.block_bits - padding)) < 1
    receiver = td.TurboReceiver(frame, td.ClassicDFE(frame.constellation), iterations=1)
    assert torch.equal(receive(receiver, sent).bits, sent.bits)


def test_puncturing_rows_are_generators():
    frame = make_link("bpsk", "7,5", block_size=12, rate="5/6").frame
    heard = frame.to_decoder(torch.ones(12)).view(-1, 2).T
    assert heard.tolist() == [[1, 0, 0, 0, 1] * 2, [0, 1, 1, 1, 1] * 2]
    same = make_link("bpsk", block_size=12, puncture="[1 0 0 0 1; 0 1 1 1 1]").frame
    assert torch.equal(same.block_index, frame.block_index)


def test_padding_is_known_and_priors_are_clipped():
    frame = make_link("bpsk", block_size=11).frame
    prior = frame.to_equalizer(torch.full((frame.coded_bits,), -math.inf))
    assert sorted(prior.tolist()) == [-30] * 10 + [30]
    assert set(frame.to_decoder(torch.full((11,), 1e3)).tolist()) == {60}
    assert frame.encode([1, 1])[prior > 0].tolist() == [0]


def test_ebn0_counts_tail_and_puncturing():
    frame = make_link("8psk", "7,5", block_size=256, rate="2/3").frame
    assert frame.ebn0_db(19.0) == pytest.approx(19 - 10 * math.log10(510 / 256))
    assert frame.esn0_db(frame.ebn0_db(19.0)) == pytest.approx(19)


def test_the_interleaver_follows_its_seed_and_never_changes():
    # Recordings depend on it.
    assert make_link("bpsk", block_size=8).frame.codeword_index.tolist() == [4, 0, 7, 3, 2, 5, 1, 6]
    other = make_link("bpsk", block_size=8, seed=1).frame.codeword_index.tolist()
    assert other != [4, 0, 7, 3, 2, 5, 1, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": "7/8"}, "has no pattern"),
        ({"rate": "2/3", "puncture": "11;01"}, "not both"),
        ({"puncture": "11;0"}, "all of one length"),
        ({"puncture": "10;00"}, "above 1"),
        ({"block_size": 2}, "too few"),
        ({"block_size": 10**9}, "past the limit"),
        ({"code": None, "rate": "2/3"}, "only to a convolutional code"),
    ],
)
def test_bad_framing(options, message):
    with pytest.raises(td.InputError, match=message):
        make_link(**options)
