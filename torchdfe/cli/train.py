"""`torchdfe train`."""

from torchdfe.cli.interrupts import Terminated
from torchdfe.settings.train import TrainSettings as Settings


def run(settings: Settings) -> None:
    from lightning.pytorch.utilities.exceptions import SIGTERMException

    from torchdfe.training.run import train

    try:
        train(settings)
    except SIGTERMException:  # which would exit with the status 0
        raise Terminated from None
    except SystemExit as stop:  # Lightning's answer to Ctrl-C
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
