"""What a modem must know of a waveform."""

from collections.abc import Sequence
from typing import Any

from torchdfe.link.frame import Frame


class Waveform:
    """Subclass it, and give `modes`, `sync_length`, `preamble` and `frame`.

    A transmission is a preamble, and then frames with `between` in between. A frame holds up to
    `blocks` interleaver blocks, and only the last one holds fewer. All blocks hold equally many
    bits. The pilots must stand in probes of at least 8 symbols, evenly spaced. The message's bytes
    go lowest bit first. They are followed by `end_mark`, `flush` zeros, and zeros up to the end of
    the block.

    Each frame is decoded on its own, so no interleaver can cross frames. A transmission can be
    joined late if the probes repeat within 600 symbols, and tell the mode and the place in a frame.
    """

    name = "waveform"
    modes: Sequence[str] = ()
    unsupported: Sequence[str] = ()  #: further modes, of which there is only the preamble
    #: The first symbols of a preamble, which are the same in all modes. They may recur.
    sync_length = 0
    symbol_rate = 2400.0  #: in Bd
    carrier = 1800.0  #: in Hz, in audio
    rolloff = 0.35  #: of the root-raised-cosine pulse
    end_mark = 0x4B65A5B2  #: 32 bits, highest first
    flush = 0

    def preamble(self, mode: str) -> Any:
        """Return the symbols that open a transmission, and by which its mode is known."""
        raise NotImplementedError(f"{type(self).__name__} must define preamble")

    def frame(self, mode: str, blocks: int) -> Frame:
        """Return the frame of so many interleaver blocks."""
        raise NotImplementedError(f"{type(self).__name__} must define frame")

    def blocks(self, mode: str) -> int:
        """Return the interleaver blocks of a whole frame, over which the channel is estimated."""
        return 1

    def between(self, mode: str) -> Any:
        """Return the known symbols between two frames."""
        return ()
