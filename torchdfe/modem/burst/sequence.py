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

    def add(self, packet: Packet, start: int) -> None:
        self.ended = packet.is_last or not packet.intact
        if packet.number is None:
            self.damaged, self._unnumbered = self.damaged + 1, self._unnumbered + 1
            return
        gap = self._gap(packet.number, packet.modulus, start)
        if gap is None:
            self.restarts += 1
        else:
            self.missing += max(gap - self._unnumbered, 0)
        self._previous, self._start, self._unnumbered = packet, start, 0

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
