"""Where compiled kernels and prediction tables are kept between runs."""

import os
import tempfile
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """Return a writable folder in the user's cache, or None where there is none."""
    try:
        root = os.environ.get("TORCHDFE_CACHE") or Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchdfe"
        )
        folder = Path(root, name)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        return None
    return folder
