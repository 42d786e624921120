"""SigMF's names for the types of samples, such as `ri16_le` and `cu8`."""

import re
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError

#: The suffixes of raw files, and what they hold unless the user says otherwise.
RAW_SUFFIXES = {
    **dict.fromkeys(
        (".cf32", ".fc32", ".c64", ".cfile", ".raw", ".iq", ".dat", ".bin", ""), "cf32"
    ),
    **{".ci16": "ci16", ".cs16": "ci16", ".sc16": "ci16", ".ci8": "ci8", ".cs8": "ci8"},
    **{".cu8": "cu8", ".pcm": "ri16", ".s16": "ri16", ".f32": "rf32"},
}


class SampleFormat(NamedTuple):
    dtype: np.dtype  #: of a real sample, or of I and of Q
    parts: int

    @classmethod
    def parse(cls, name: str, what: str = "--sample-format") -> "SampleFormat":
        kind = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32|64))(?:_([lb])e)?", name.lower())
        if not kind:
            raise InputError(f"{what} {name!r} is not one of SigMF's, such as ci16_le")
        dtype = np.dtype(f"{'>' if kind[3] == 'b' else '<'}{kind[2][0]}{int(kind[2][1:]) // 8}")
        return cls(dtype, 2 if kind[1] == "c" else 1)

    @property
    def name(self) -> str:
        order = {"<": "_le", ">": "_be", "|": ""}[self.dtype.str[0]]
        return f"{'rc'[self.parts - 1]}{self.dtype.kind}{8 * self.dtype.itemsize}{order}"

    @property
    def size(self) -> int:
        return self.parts * self.dtype.itemsize

    def columns(self, samples: np.ndarray) -> np.ndarray:
        return np.stack([samples.real, samples.imag][: self.parts], axis=1)

    def encode(self, samples: np.ndarray) -> bytes:
        """Integers stand for -1 to 1."""
        values = self.columns(samples)
        if self.dtype.kind in "iu":
            scale = 2.0 ** (8 * self.dtype.itemsize - 1)
            values = np.rint((values.astype(np.float64) + (self.dtype.kind == "u")) * scale)
            values = values.clip(np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        return values.astype(self.dtype).tobytes()
