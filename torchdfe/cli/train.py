"""`torchdfe train`."""

import logging
from pathlib import Path

from torchdfe.settings.train import TrainSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.calibration.calibration_file import CALIBRATION
    from torchdfe.training.run import train

    folder = Path(settings.out or "runs/train").expanduser()
    try:
        train(settings, folder)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    logging.getLogger("torchdfe").info("The calibration is in %s", folder / CALIBRATION)
