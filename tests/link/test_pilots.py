"""Frames with pilots, a scrambler, one's own interleaver, and many blocks."""

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import seeded
from torchdfe.build.channels import build_link
from torchdfe.settings.groups import LinkSettings


def test_probes_stand_around_the_blocks_and_nothing_else_is_added():
    frame = td.Frame("bpsk", block_size=2, blocks=2, pilots=[2, 3j])
    assert frame(torch.tensor([0, 1, 1, 0])).tolist() == [2, 3j, 1, -1, 2, 3j, -1, 1, 2, 3j]
    assert frame.spectral_efficiency == 0.4


def test_a_count_may_be_numpys():
    assert td.Frame("bpsk", block_size=2, pilots=np.int64(3)).size == 8


def test_pilots_stand_where_they_are_put():
    frame = td.Frame("bpsk", block_size=3, pilots=[5, 7], pilot_positions=[4, 1])
    assert frame(torch.tensor([0, 1, 1])).tolist() == [1, 7, -1, -1, 5]


def test_ones_own_interleaver_and_scrambler():
    frame = td.Frame("bpsk", block_size=5, interleaver=[2, 0, 1, 4, 3], scrambler=[1, 0])
    assert frame.encode([1, 0, 0, 1, 0]).tolist() == [1, 1, 1, 0, 0]


@pytest.mark.parametrize("termination", ["zero", "tail-biting", "none", None])
def test_every_part_is_undone(termination):
    code = termination and td.ConvolutionalCode("13,15", termination=termination)
    order = torch.randperm(90, generator=seeded())
    frame = td.Frame(
        "8psk", code, block_size=10, blocks=3, pilots=3, scrambler=True, interleaver=order
    )
    assert frame.info_bits == {"zero": 42, None: 90}.get(termination, 45)
    sent = td.Link(frame, td.Channel([0.9, 0.3j, -0.2]))(5, 30.0, seeded())
    received = td.TurboReceiver(frame, td.IVDFE("8psk"), iterations=1)(*sent[2:])
    assert torch.equal(received.bits, sent.bits)
    assert (received.detection.symbols - frame.data(sent.symbols)).abs().max() < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pilots": [1, 1], "pilot_positions": [0]}, "1 places for pilots, but 2"),
        ({"pilot_positions": [0, 0]}, "must all differ"),
        ({"pilot_positions": [300]}, "from 0 to 256"),
        ({"pilot_positions": [0.5]}, "whole numbers"),
        ({"pilots": -1}, "at least 1"),
        ({"interleaver": [0, 1]}, "each of the numbers from 0 to 255"),
        ({"scrambler": [2]}, "only 0 and 1"),
        ({"blocks": 10**6}, "past the limit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(td.InputError, match=message):
        td.Frame("bpsk", **options)


@pytest.mark.parametrize("doppler", [0, 1e-3, 3e-3, 1e-2])
def test_default_probes_are_less_than_half_a_period_of_the_doppler_apart(doppler):
    flags = {"channel": "rayleigh:5", "doppler": doppler, "csi": "estimated", "codeword_blocks": 2}
    frame = build_link(LinkSettings(**flags)).frame
    starts = (frame.pilots.known.value() != 0).nonzero().view(-1, 31)[:, 0]
    assert (starts.diff() * doppler < 0.5).all()
    assert (starts[0], starts[-1] + 31, frame.data_size) == (0, frame.size, 512)
    assert (len(starts) == 3) == (doppler <= 1e-3)
    assert build_link(LinkSettings(**flags, pilots=31)).frame.size == 512 + 3 * 31
