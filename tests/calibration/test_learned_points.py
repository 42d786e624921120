import pytest
import torch

import torchdfe as td
from tests.helpers import read_rows, seeded


@pytest.mark.parametrize("named", [False, True])
def test_points_and_a_calibration_are_saved_together(named, cli):
    """The points move so far that β, the window and the table would all change with them."""
    values = torch.nn.Parameter(td.Constellation("8psk").points)
    points, code = td.Constellation(values), td.ConvolutionalCode("7,5")
    calibration = td.Calibration("8psk" if named else points, "beta", iterations=1)

    def receiver_of(points, calibration):
        equalizer = td.IVDFE(points, calibration=calibration)
        return td.TurboReceiver(td.Frame(points, code, block_size=32), equalizer, iterations=1)

    trained = receiver_of(points, calibration)
    with torch.no_grad():
        values[1] = values[0] + 0.1j
        calibration.beta_logit += 0.3
    calibration.save("both.safetensors")
    loaded = td.Calibration.load("both.safetensors")
    link = td.Link(trained.frame, td.Channel("proakis-b"))
    sent = link(8, 12.0, seeded(0))
    found, expected = (
        x(*sent[2:]).llr for x in (receiver_of(*loaded.constellations, loaded), trained)
    )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)

    flags = "--calibration both.safetensors --channel proakis-b --block-size 32 --iterations 1"
    flags += " --esn0 6 --max-blocks 16 --batch-size 16 --device cpu"
    assert "--modulation reads them" in cli(f"eval {flags}", 2).err
    cli(f"eval {flags} --modulation both.safetensors --out a")
    swept = td.sweep(trained, link, 6, max_blocks=16, batch_size=16, progress=False)
    assert int(read_rows("a/results.csv")[-1]["bit_errors"]) == swept.rows[-1].bit_errors > 0
