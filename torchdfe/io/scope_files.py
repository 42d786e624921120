"""Oscilloscopes' own binary files, read by the RigolWFM library."""

from pathlib import Path

from torchdfe.errors import InputError, printable
from torchdfe.io.long_tables import Columns


def read_scope_file(path: Path) -> Columns:
    """Return the analog channels in volts, each in the place of its number."""
    try:
        from RigolWFM.wfm import Wfm
    except ImportError:
        raise InputError(
            f"{path} is an oscilloscope's file; to read it, pip install 'torchdfe[scopes]'"
        ) from None
    try:
        channels = [x for x in Wfm.from_file(str(path)).channels if x.volts is not None]
        columns = {x.channel_number - 1: x.volts for x in channels if len(x.volts)}
        names = [f"CH{at + 1}" for at in range(max(columns) + 1)]
        return Columns(columns, names, sample_rate=1 / float(channels[0].seconds_per_point))
    except Exception as error:  # each maker's parser raises its own kinds
        cause = printable(str(error)[:200])
        raise InputError(f"{path} is cut short, or of no known oscilloscope ({cause})") from None
