"""Follows the frames' numbers, to tell what a recording lacks or holds twice."""

from dataclasses import dataclass

from torchdfe.modem.burst.packets import LAP, Packet


@dataclass
class Sequence:
    period: int  #: samples from one frame to the next, as sent
    damaged: int = 0  #: frames whose CRC fails
    missing: int = 0  #: gaps in the frames' numbers
    restarts: int = 0  #: times that the numbers went back, or went on after the last frame
    ended: bool = False  #: whether the last frame is, or may be, the one marked last
    _previous: Packet | None = None  # the latest intact frame
    _start: int = 0  # its first sample
    _unnumbered: int = 0  # damaged frames since

    def add(self, packet: Packet, start: int) -> int:
        """Return how many frames are missing between the latest intact one and this."""
        self.ended = packet.is_last or not packet.intact
        if packet.number is None:
            self.damaged, self._unnumbered = self.damaged + 1, self._unnumbered + 1
            return 0
        gap, previous = self._gap(packet.number, packet.modulus, start), self._previous
        if gap is None and previous:
            is_new = packet.number < (previous.number or 0)
            self.restarts += 1
            self.missing += is_new and not (packet.number or previous.is_last or self._unnumbered)
            gap = packet.number * (is_new and previous.is_last)
        missing = max((gap or 0) - self._unnumbered, 0)
        self.missing += missing
        self._previous, self._start, self._unnumbered = packet, start, 0
        return missing

    def _gap(self, number: int, modulus: int, start: int) -> int | None:
        """Return how many frames were sent since the latest intact one; None for a new start."""
        previous = self._previous
        if previous is None or previous.number is None:
            return number
        if previous.is_last:
            return None
        expected = previous.number + 1
        if max(modulus, previous.modulus) > LAP:
            gap = (number - expected) % max(modulus, previous.modulus)
            return gap if number >= expected or gap < LAP else None
        # Version 1 counts modulo 256, so only the time that has passed shows whole laps.
        gap, slots = (number - expected) % LAP, round((start - self._start) / self.period) - 1
        if slots >= gap and (slots - gap) % LAP == 0:
            return slots
        return None if number < expected and (gap >= LAP // 2 or (gap and not number)) else gap
