"""Gives the rates in a file of version 1 the patterns that they had then."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

from torchdfe.build.codes import build_code
from torchdfe.codes.puncturing import former_rate
from torchdfe.errors import InputError
from torchdfe.settings.groups import FrameSettings
from torchdfe.settings.values import text


def with_former_rates(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings, with `3/4-v1` for a `3/4` that is another pattern today."""
    if not stored.get("rate"):
        return dict(stored)
    try:
        with warnings.catch_warnings(action="ignore"):  # the run's own code will warn
            code = build_code(FrameSettings(code=text(stored.get("code") or FrameSettings.code)))
    except InputError:  # a flag may yet replace it
        return dict(stored)
    rates = re.sub(
        r"\d */ *\d(?!\d|-)", lambda x: former_rate(code, x[0]) or x[0], text(stored["rate"])
    )
    return {**stored, "rate": rates}
