"""Says so if the pinned packages do not exist for this Python. Any Python can run this file."""

import platform
import sys

OLDEST, NEWEST = (3, 11), (3, 14)

if not OLDEST <= tuple(sys.version_info)[:2] <= NEWEST:
    sys.exit(
        "torchdfe needs Python 3.11 to 3.14, and this is "
        + platform.python_version()
        + ". Name another, as in: make demo PYTHON=python3.12"
    )
if sys.maxsize < 2**32 or (sys.platform, platform.machine()) == ("darwin", "x86_64"):
    sys.exit("PyTorch has no build for a 32-bit Python, or for an Intel Python on macOS.")
