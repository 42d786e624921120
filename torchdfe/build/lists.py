"""Flags that may list several links."""

from torchdfe.build.links import is_file
from torchdfe.errors import squash
from torchdfe.link.constellation import CONSTELLATIONS
from torchdfe.settings.values import words


def listed_modulations(spec: str) -> tuple[str, ...]:
    """Split a list of names or files. Typed points, or one path with spaces, stay whole."""
    first, *_ = listed = words(spec)
    is_list = not is_file(spec) and (squash(first) in CONSTELLATIONS or is_file(first))
    return listed if is_list else (spec,)
