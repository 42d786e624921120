"""`torchdfe capture`."""

from torchdfe.settings.capture import CaptureSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.captures.comparison import Comparison
    from torchdfe.ops.backend import use_backend
    from torchdfe.runs.folder import claim_output

    with use_backend(settings.backend):
        comparison = Comparison(settings)
        with claim_output("capture", comparison.settings, **comparison.contents) as folder:
            comparison.run(folder)
