import pytest
import torch

import torchdfe as td
from torchdfe.simulation.link_trial import draw_batch


class Share(torch.nn.Module):
    """Predicts the EP variance ve/4, and keeps the va that it was given."""

    def __init__(self):
        super().__init__()
        self.seen = {}

    def forward(self, equalized_var, statistics):
        self.seen[statistics.iteration] = statistics.prior_var
        return equalized_var / 5


@pytest.mark.parametrize("pilots", [0, 4])
def test_predictors_get_the_receivers_own_inputs(pilots):
    frame = td.Frame("8psk", td.ConvolutionalCode("7,5"), block_size=64, pilots=pilots)
    link = td.Link(frame, td.Channel([0.8, 0.5j, -0.3 + 0.2j]))
    receiver = td.TurboReceiver(frame, td.IVDFE(frame.constellation, beta=0.3), iterations=2)
    predictors = {"table": td.SymbolPredictor("8psk"), "share": Share()}
    found = td.compare_predictors(receiver, link, 7, predictors, blocks=32, batch_size=32)

    sent = draw_batch(link, 32, 7, 0, 0)
    own = receiver(*sent[2:])
    measured = (own.detection.feedback - frame.data(sent.symbols)).abs().square().mean(1)
    raw, used = own.raw_var[:, 2], own.feedback_var[:, 2]
    torch.testing.assert_close(found.blocks["table"][:, 0, 2], torch.stack([raw, used, measured]))
    torch.testing.assert_close(used, torch.maximum(raw, 0.3 * own.prior_var[:, 2]))
    torch.testing.assert_close(predictors["share"].seen[2], own.prior_var[:, 2])
    ratio = (raw.mean() + 0.003) / (measured.mean() + 0.003)
    assert found.rows[2].error_db == pytest.approx(float(10 * ratio.log10().abs()), abs=1e-4)
    assert found.rows[2].floored_share == (used > raw).float().mean()
    assert found.error_db()["share"] > found.error_db()["table"]
