"""The waveform of MIL-STD-188-110C, Appendix C: 3200 to 9600 bit/s."""

import numpy as np

from torchdfe.codes.codewords import Codewords
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.modem.waveform import Waveform

_PSK = np.exp(0.25j * np.pi * np.arange(8))
_DIBITS = [0, 2, 6, 4]
# Table C-X numbers both of these from 1.
_RATES = (3200, 4800, 6400, 8000, 9600, 12800)
_LENGTHS = {"us": 1, "vs": 3, "s": 9, "m": 18, "l": 36, "vl": 72}
_INCREMENTS = {  # Table C-XVI
    3200: (97, 229, 805, 1393, 3281, 6985),
    4800: (145, 361, 1045, 2089, 5137, 10273),
    6400: (189, 481, 1393, 3281, 6985, 11141),
    8000: (201, 601, 1741, 3481, 8561, 14441),
    9600: (229, 805, 2089, 5137, 10273, 17329),
}
_SYNC = (  # Table C-VIII
    "15136131163773543664540 22260757407571610522623 60051422234062743372026"
    "44176206236743613746572 01114400577473541656646 34307134701433351114610"
    "60131417763007272026111 27753360533107110304073"
)
_PROBE, _BARKER = "0000024604040642000002460404064", "0404004400000"

# Tables C-V to C-VII, by their points in the first quadrant.
_QAM16 = np.array([0.866025 + 0.5j, 0.5 + 0.866025j, 1, 0.258819 + 0.258819j])
_QAM32 = np.array(
    [
        *(0.866380 + 0.499386j, 0.984849 + 0.173415j, 0.499386 + 0.866380j, 0.173415 + 0.984849j),
        *(0.520246 + 0.520246j, 0.520246 + 0.173415j, 0.173415 + 0.520246j, 0.173415 + 0.173415j),
    ]
)
_QAM64 = np.array(
    [
        [1, 0.822878 + 0.568218j, 0.821137 + 0.152996j, 0.932897 + 0.360142j],
        [0.568218 + 0.822878j, 0.588429 + 0.588429j, 0.588429 + 0.117686j, 0.588429 + 0.353057j],
        [0.152996 + 0.821137j, 0.117686 + 0.588429j, 0.117686 + 0.117686j, 0.117686 + 0.353057j],
        [0.360142 + 0.932897j, 0.353057 + 0.588429j, 0.353057 + 0.117686j, 0.353057 + 0.353057j],
    ]
)


def points(rate: int) -> np.ndarray:
    """Return the points by label, beside known symbols of size 1."""
    if rate <= 4800:
        return _PSK[_DIBITS if rate == 3200 else [1, 0, 2, 3, 6, 7, 5, 4]]
    if rate == 6400:
        mirrored = _QAM16[[1, 2, 0, 3]]
        left, below = -mirrored.conj(), mirrored.conj()
        left[1], below[1] = 1j, -1j
        return np.r_[_QAM16, left, below, -_QAM16]
    if rate == 8000:
        return np.r_[_QAM32, -_QAM32.conj(), _QAM32.conj(), -_QAM32]
    right = np.c_[_QAM64, _QAM64.conj()].ravel()
    both = np.r_[right, -right.conj()]
    both[[4, 32]] = -1j, 1j
    return both


class Mil110C(Waveform):
    name = "mil-110c"
    modes = tuple(f"{rate}-{length}" for rate in _INCREMENTS for length in _LENGTHS)
    unsupported = ("12800-us",)
    sync_length = 184 + 32

    def preamble(self, mode: str) -> np.ndarray:
        rate, length = _numbers(mode)
        dibits = [_DIBITS[2 * (rate >> i & 1) + (length >> i & 1)] for i in (2, 1, 0)]
        barkers = [_digits(_BARKER) + dibit for dibit in dibits]
        return _known(mode, np.r_[_digits(_SYNC + _PROBE), 2, *barkers, 6, _digits(_PROBE) + 4])

    def between(self, mode: str) -> np.ndarray:
        return self.preamble(mode)[-72:]

    def blocks(self, mode: str) -> int:
        return 72 // _LENGTHS[mode.split("-")[1]]

    def frame(self, mode: str, blocks: int) -> Frame:
        rate, length = _numbers(mode)
        constellation = Constellation(points(_RATES[rate - 1]))
        width, probes = constellation.bits_per_symbol, 72 // self.blocks(mode)
        size, count = 256 * probes * width, blocks * probes

        signs = "".join(f"11111110{rate:03b}{length:03b}{group:03b}0" for group in (1, 2, 3, 4))
        pilots = _known(mode, _digits(_PROBE) + 4 * _digits(signs)[:count, None])
        # The first output follows the seventh bit. C.5.3.2.3 punctures what comes from there on.
        steps = 3 * size // 4
        sent = np.roll(np.arange(2 * steps), -12).reshape(-1, 6)[:, [0, 1, 2, 5]].ravel()
        code = ConvolutionalCode("133,171", termination="tail-biting")
        loaded = np.arange(size) * _INCREMENTS[_RATES[rate - 1]][length - 1] % size
        words = _scrambler(max(width, 3))
        return Frame(
            constellation,
            Codewords(code, steps, count=blocks, sent=sent),
            blocks=count,
            pilots=pilots,
            pilot_positions=np.flatnonzero(np.arange(287 * count) % 287 >= 256),
            rotation=_PSK[words] if width <= 3 else None,
            scrambler=(words[:, None] >> np.arange(width)[::-1] & 1).ravel() if width > 3 else None,
            interleaver=(size * np.arange(blocks)[:, None] + loaded.argsort()).ravel(),
        )


def _numbers(mode: str) -> tuple[int, int]:
    rate, length = mode.split("-")
    return _RATES.index(int(rate)) + 1, list(_LENGTHS).index(length) + 1


def _digits(text: str) -> np.ndarray:
    return np.array([int(digit) for digit in text.replace(" ", "")])


def _known(mode: str, numbers: np.ndarray) -> np.ndarray:
    """A `Constellation` has unit power, so the known symbols grow with it."""
    return _PSK[numbers % 8] / np.sqrt(np.mean(np.abs(points(int(mode.split("-")[0]))) ** 2))


def _scrambler(width: int) -> np.ndarray:
    """Figure C-5: a word for each symbol of a data block."""
    register, words = 1, []
    for _ in range(256):
        words.append(register % (1 << width))
        for _ in range(width):
            register = register >> 1 | ((register ^ register >> 4) & 1) << 8
    return np.array(words)
