import math

import pytest
import torch

from torchdfe.link.link import Link
from torchdfe.settings.train import TrainSettings
from torchdfe.simulation.link_trial import draw_batch
from torchdfe.training.data import BlockSource, shannon_limit_db


def test_training_validation_and_evaluation_never_share_blocks():
    source = BlockSource(
        TrainSettings.parse({"esn0": "10:14", "batch_size": 8, "validation_blocks": 8})
    )
    batches = [source.training_batch(step, rank).sent for step in (0, 1) for rank in (0, 1)]
    batches += [next(source.validation_batches()).sent]
    batches += [draw_batch(Link(source.frame(0), source.channel), 8, 12.0, 0, i) for i in (0, 1)]
    assert len({tuple(row) for batch in batches for row in batch.bits.tolist()}) == 7 * 8
    assert torch.equal(next(source.validation_batches()).sent.samples, batches[4].samples)
    assert ((batches[0].noise_var <= 0.1) & (batches[0].noise_var >= 10**-1.4)).all()


def test_the_shannon_limit_of_a_flat_channel():
    limit = shannon_limit_db(torch.tensor([0, 1j]), 3.0)
    assert limit.item() == pytest.approx(10 * math.log10(7), abs=0.03)
