"""One file for each waveform, and their table."""

from torchdfe.errors import InputError, choose
from torchdfe.modem.waveform import Waveform
from torchdfe.modem.waveforms.mil_110a import Mil110A
from torchdfe.modem.waveforms.mil_110c import Mil110C

WAVEFORMS = {kind.name: kind for kind in (Mil110A, Mil110C)}


def find_waveform(text: str) -> tuple[Waveform, str | None]:
    """Read `mil-110a` or `mil-110a:2400-long`."""
    name, _, mode = text.partition(":")
    waveform = WAVEFORMS[choose("waveform", name, WAVEFORMS)]()
    return waveform, check_mode(waveform, mode) if mode.strip() else None


def check_mode(waveform: Waveform, mode: str | None) -> str:
    if mode is None and len(waveform.modes) == 1:
        return waveform.modes[0]
    if mode is None or mode in waveform.unsupported:
        fault = "needs a mode after a colon" if mode is None else f"does not support {mode}"
        raise InputError(f"{waveform.name} {fault}; choose from {', '.join(waveform.modes)}")
    return choose(f"mode of {waveform.name}", mode, waveform.modes)
