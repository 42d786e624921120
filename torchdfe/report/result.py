"""What a sweep measured at one point, as plots and tables take it."""

from typing import NamedTuple


class Result(NamedTuple):
    """A row of `results.csv`."""

    receiver: str
    esn0_db: float
    ebn0_db: float
    iteration: int
    blocks: int
    bits: int
    bit_errors: int
    block_errors: int
    ber: float
    ber_low: float
    ber_high: float
    bler: float
    seconds: float  #: in the receiver, for all iterations of the point
    complete: bool  #: whether the stop rule has ended the point
