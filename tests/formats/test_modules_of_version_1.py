"""What the first release's modules stored, and what its recordings rest on."""

from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchdfe as td
from tests.helpers import TAPS, make_link

STORED = Path(__file__).parent / "v1"
STEPS = torch.arange(10, dtype=torch.float64)
SAMPLES = torch.polar(1 + 0 * STEPS, STEPS**2)


def test_a_state_dict_loads_whole():
    link = make_link([1, 2, 3, 4], channel=[1, 1, 1], block_size=8)
    receiver = td.TurboReceiver(link.frame, td.IVLE(link.frame.constellation), iterations=1)
    parts = {"link": link, "receiver": receiver, "estimator": td.ChannelEstimator([1, 1, 1], 2)}
    stored = safetensors.torch.load_file(STORED / "state_dict.safetensors")
    model = torch.nn.ModuleDict(parts).double()
    # The second is the mean of two of them, in which the bits of the points are lost.
    for state in (stored, {name: (x + x) / 2 for name, x in stored.items()}):
        model.load_state_dict(state)
        found = receiver(SAMPLES, link.channel.taps[0], 0.2).llr[-1, :3].tolist()
        assert found == pytest.approx([-25.09475882458958, -26.057248347726514, 15.277227454175158])


def test_a_calibration_for_real_points_keeps_its_circular_filters(tmp_path):
    old, fresh = (
        td.Calibration.load(STORED / "4pam.safetensors"),
        td.Calibration("4pam", "beta", iterations=1),
    )
    old.save(tmp_path / "again.safetensors")
    equalizers = [
        td.IVDFE("4pam", calibration=one)
        for one in (old, td.Calibration.load(tmp_path / "again.safetensors"), fresh)
    ]
    equalizers[2].load_state_dict(equalizers[0].state_dict())
    for equalizer in equalizers:
        found = equalizer(SAMPLES, TAPS, 0.05, torch.arange(16.0).sin()).llr[:3].tolist()
        assert found == pytest.approx([13.194309, 16.662818, 14.832162], rel=1e-4)


def test_the_interleaver_is_unchanged():
    frame = make_link("qpsk", "7,5", block_size=5, seed=2**40 + 7).frame
    assert frame.codeword_index.tolist() == [5, 0, 3, 4, 1, 7, 9, 6, 8, 2]
