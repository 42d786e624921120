"""`torchdfe train`."""

from torchdfe.settings.train import TrainSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.training.run import train

    try:
        train(settings)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
