"""Knows formats that are not read, so that a message can name them and the way out."""

import re
from pathlib import Path

from torchdfe.errors import InputError
from torchdfe.io.text import decode, read_text

_SCOPE = rb"[AR]G(01|03|10)|<\?xml.*<Database.*SaveItemType"  # of Keysight, Rigol and R&S
_SHEET = "a spreadsheet", "save the sheet as CSV"
_UNPACK = "unpack it first"
_BY_START = {
    rb"\x93NUMPY": ("a NumPy array", "give it the suffix .npy"),
    rb"MATLAB [57]\.": ("a MATLAB file", "give it the suffix .mat"),
    rb"Octave-1-": ("in Octave's binary format", "in Octave, save -v7"),
    rb"\x89HDF\r\n": ("an HDF5 file", "read it with h5py, and save the array with numpy.save"),
    rb"\xd0\xcf\x11\xe0\xa1\xb1": ("an Excel workbook (.xls)", _SHEET[1]),
    rb"PK\x03\x04.*(xl/|\[Content_Types\])": ("an Excel workbook (.xlsx)", _SHEET[1]),
    rb"PK\x03\x04.*opendocument": ("an OpenDocument spreadsheet (.ods)", _SHEET[1]),
    rb"PK\x03\x04.*data\.pkl": ("a PyTorch pickle", "save the tensor with numpy.save"),
    rb"PK\x03\x04.*\.npy": ("a NumPy archive", "give it the suffix .npz"),
    rb"PK\x03\x04": ("a zip archive", _UNPACK),
    rb"\x1f\x8b\x08\x00|\x1f\x8b\x08\x08|\xfd7zXZ|BZh[1-9]1AY": ("compressed", _UNPACK),
    rb"RIFF....WAVE": ("WAV audio", "read it with scipy.io.wavfile, and save it with numpy.save"),
    _SCOPE: ("an oscilloscope's file", "give it to torchdfe capture as its samples"),
    rb"PAR1": ("a Parquet table", "save it as CSV"),
    rb"%PDF-": ("a PDF document", "copy the numbers into a text file"),
}
_PICKLE = "a Python pickle", "save the array with numpy.save"
_BINARY = (
    "binary, not text",
    "if it holds raw numbers, read them with numpy.fromfile(path, dtype), and save them with "
    "numpy.save",
)
_TOUCHSTONE = (
    "a Touchstone file, of S-parameters against frequency",
    "turn them into a pulse response with one sample a symbol (scikit-rf can), and save it as CSV",
)


def refuse_known_format(path: Path, but: str = "^$") -> None:
    """Refuse a file whose first bytes are those of a format that needs another reader.

    `but` matches the names of formats that are expected.
    """
    start = _start(path)
    for pattern, known in _BY_START.items():
        if re.match(pattern, start, re.DOTALL) and not re.search(but, known[0]):
            raise _refusal(path, *known)


def is_scope_file(path: Path) -> bool:
    is_named = path.suffix.lower() in (".wfm", ".isf", ".trc")
    return is_named or bool(re.match(_SCOPE, _start(path), re.DOTALL))


def is_text(path: Path) -> bool:
    start = _start(path)
    try:
        text = decode(start)
    except InputError:
        return False
    # A few raw floats may have no control character, but neither are they UTF-8 with digits.
    if text.encode() not in start and len(start) < 128 and not re.search(r"[0-9]|\n", text):
        return False
    return not re.search(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", text)


def read_numbers_text(path: Path) -> str:
    """Return the text of a file that should list numbers."""
    refuse_known_format(path)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods") and not is_text(path):
        raise _refusal(path, *_SHEET)
    if not is_text(path):
        raise _refusal(path, *(_PICKLE if re.match(rb"\x80[\x02-\x05]", _start(path)) else _BINARY))
    text = read_text(path)
    options = r"(?im)^ *# *[kmg]?hz +[syzgh] +(ri|ma|db)\b"
    if re.fullmatch(r"(?i)\.s[0-9]+p", path.suffix) or re.search(options, text):
        raise _refusal(path, *_TOUCHSTONE)
    return text


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _refusal(path: Path, what: str, cure: str) -> InputError:
    return InputError(f"{path} is {what}; {cure}")
