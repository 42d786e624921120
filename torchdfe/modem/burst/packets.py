"""The header in each frame's information bits, which lets a file come back at its own length.

Six bytes, most significant bit first: a CRC-16 (CCITT) of all that follows, the frame's number
modulo 256, and 24 bits that hold the format's version (3), a mark on the last frame (1) and the
number of payload bits (20). In version 2, the high bits that this count never needs hold the rest
of the frame's number. Frames that need none of them, the first 256, are written as version 1.
"""

import binascii
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError

LAP = 256
HEADER_BITS = 48


class Packet(NamedTuple):
    payload: slice  #: where the payload lies in the frame's bits
    intact: bool  #: whether the CRC holds; if not, the rest is unknown
    number: int | None = None
    is_last: bool = False
    modulus: int = LAP  #: at which the number starts again


def capacity(info_bits: int) -> int:
    """Return the payload bits of a frame: whole bytes, so that a lost frame shifts no bits."""
    if info_bits < HEADER_BITS + 8:
        raise InputError(
            f"a frame holds {info_bits} bits, too few for its header of {HEADER_BITS} and a byte; "
            "raise --block-size, or use --raw"
        )
    return (info_bits - HEADER_BITS) // 8 * 8


def _crc(bits: np.ndarray) -> int:
    return binascii.crc_hqx(np.packbits(bits[16:]).tobytes(), 0xFFFF)


def _bits(value: int, size: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(value.to_bytes(size), np.uint8))


def pack(payload: np.ndarray, number: int, is_last: bool, info_bits: int) -> np.ndarray:
    bits = np.zeros(info_bits, np.uint8)
    width = capacity(info_bits).bit_length()
    laps = number // LAP % (1 << 20 - width)
    version, count = 2 if number >= LAP else 1, laps << width | len(payload)
    bits[16:HEADER_BITS] = _bits(number % LAP << 24 | version << 21 | is_last << 20 | count, 4)
    bits[HEADER_BITS : HEADER_BITS + len(payload)] = payload
    bits[:16] = _bits(_crc(bits), 2)
    return bits


def unpack(bits: np.ndarray) -> Packet:
    """Read the header. A damaged frame is taken to be full."""
    header, most = int.from_bytes(np.packbits(bits[:HEADER_BITS]).tobytes()), capacity(len(bits))
    version = header >> 21 & 7
    width = most.bit_length() if version == 2 else 20
    laps, count = divmod(header & (1 << 20) - 1, 1 << width)
    if header >> 32 != _crc(bits) or version not in (1, 2) or count > most:
        return Packet(slice(HEADER_BITS, HEADER_BITS + most), False)
    payload, number = slice(HEADER_BITS, HEADER_BITS + count), laps * LAP + (header >> 24 & 255)
    return Packet(payload, True, number, bool(header >> 20 & 1), LAP << 20 - width)
