"""The serial-tone waveform of MIL-STD-188-110A: section 5.3.2 of MIL-STD-188-110C."""

import numpy as np

from torchdfe.codes.codewords import Codewords
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.modem.waveform import Waveform

_PSK = np.exp(0.25j * np.pi * np.arange(8))
# Table XI: D1 and D2.
_DESIGNATIONS = {
    **{"2400-short": (6, 4), "1200-short": (6, 5), "600-short": (6, 6), "300-short": (6, 7)},
    **{"2400-long": (4, 4), "1200-long": (4, 5), "600-long": (4, 6), "300-long": (4, 7)},
    **{"150-short": (7, 4), "150-long": (5, 4)},
}
_UNSUPPORTED = {"75-short": (7, 5), "75-long": (5, 5), "4800-short": (7, 6), "2400-voice": (7, 7)}
# Tables V, VIII, IX and XV: each label's tribit, repetitions, and unknown and known symbols.
_RATES = {
    2400: ([0, 1, 3, 2, 7, 6, 4, 5], 1, 32, 16),
    1200: ([0, 2, 6, 4], 1, 20, 20),
    600: ([0, 4], 1, 20, 20),
    300: ([0, 4], 2, 20, 20),
    150: ([0, 4], 4, 20, 20),
}
# Table XIII is Walsh's functions.
_PATTERNS = np.array([[4 * ((i & j).bit_count() % 2) for j in range(8)] for i in range(8)])
_SYNC_SCRAMBLER = [int(digit) for digit in "74305150221157435026216200505266"]
_ROWS = 40


class Mil110A(Waveform):
    name = "mil-110a"
    modes, unsupported = tuple(_DESIGNATIONS), tuple(_UNSUPPORTED)
    sync_length = 9 * 32
    flush = 144

    def preamble(self, mode: str) -> np.ndarray:
        designation = (_DESIGNATIONS | _UNSUPPORTED)[mode]
        segments = [
            [0, 1, 3, 0, 1, 3, 1, 2, 0, *designation, *(4 + (count >> i & 3) for i in (4, 2, 0)), 0]
            for count in reversed(range(24 if mode.endswith("long") else 3))
        ]
        return _PSK[(np.tile(_PATTERNS[segments], 4) + _SYNC_SCRAMBLER).ravel() % 8]

    def blocks(self, mode: str) -> int:
        return 1 if mode.endswith("long") else 8

    def frame(self, mode: str, blocks: int) -> Frame:
        tribits, repeats, unknown, known = _RATES[int(mode.split("-")[0])]
        points = Constellation(_PSK[tribits])
        probes = 11520 // self.blocks(mode) // (unknown + known)  # in a block
        size = probes * unknown * points.bits_per_symbol

        plain = np.zeros((blocks, probes, unknown + known), int)
        plain[:, -2:, unknown : unknown + 16] = np.tile(_PATTERNS[list(_DESIGNATIONS[mode])], 2)
        scrambled = _PSK[(plain.ravel() + np.resize(_scrambler(), plain.size)) % 8]
        is_known = np.arange(plain.size) % (unknown + known) >= unknown

        bits = blocks * size // (2 * repeats)
        pairs = np.tile(np.arange(2 * bits).reshape(bits, 2), repeats).ravel()
        code = ConvolutionalCode("133,171", termination="none")
        return Frame(
            points,
            Codewords(code, bits, sent=pairs, continued=True),
            block_size=unknown,
            blocks=blocks * probes,
            pilots=scrambled[is_known],
            pilot_positions=np.flatnonzero(is_known),
            rotation=scrambled[~is_known],
            interleaver=(size * np.arange(blocks)[:, None] + _interleaver(size)).ravel(),
        )


def _interleaver(size: int) -> np.ndarray:
    """Sections 5.3.2.3.4 and 5.3.2.3.5."""
    matrix, (column, row) = np.empty((_ROWS, size // _ROWS), int), divmod(np.arange(size), _ROWS)
    matrix[9 * row % _ROWS, column] = np.arange(size)
    return matrix[row, (column - 17 * row) % matrix.shape[1]]


def _scrambler() -> list[int]:
    """Figure 6."""
    register, tribits = 0xBAD, []
    for _ in range(160):
        for _ in range(8):
            register = register << 1 ^ (0x1053 if register >> 11 else 0)
        tribits.append(register & 7)
    return tribits
