"""A waveform's transmitter and receiver, for use from Python."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.errors import InputError, check_count, check_number, wrong_type
from torchdfe.io.recordings.recording import CHUNK, Recording
from torchdfe.limits import MAX_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import Frame
from torchdfe.modem.bands import band_to_read
from torchdfe.modem.front_end import Band, Chunks, from_baseband, shaped, to_baseband
from torchdfe.modem.serial_tone.demodulator import stream_tracker
from torchdfe.modem.serial_tone.follower import Gap
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.stream_receiver import BlockReport, StreamReceiver
from torchdfe.modem.waveform import Waveform
from torchdfe.modem.waveforms import check_mode, find_waveform
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.recording import SAMPLE_RATE
from torchdfe.settings.waveforms import SURVIVORS

# Of full scale, for the largest symbol. The pulses' overshoot is below a factor of 1.6.
_LEVEL = 0.6


class Message(NamedTuple):
    """One transmission. That of an unsupported mode has no blocks."""

    mode: str
    payload: bytes
    ended: bool  #: whether the end mark was found; if not, the payload runs to the last block's end
    blocks: list[BlockReport]
    gaps: tuple[Gap, ...] = ()  #: where the signal was lost and found again
    late: bool = False  #: whether it was joined after its preamble, so that its start is missing
    mirrored: bool = False  #: whether it came in the wrong sideband, or with I and Q swapped


class Modem:
    """Turns bytes into audio, and audio into messages.

    Args:
        waveform: A `Waveform`, or a name such as `"mil-110c"` or `"mil-110a:2400-long"`.
        equalizer: Makes the equalizer for a constellation; by default a `ListDFE` of 8 survivors.
        iterations: Turbo iterations, at most.

    >>> modem = Modem("mil-110a:2400-short")
    >>> modem.decode(modem.transmit(b"73", sample_rate=8000), 8000)[0].payload
    b'73'
    """

    def __init__(
        self,
        waveform: Waveform | str,
        equalizer: Callable[[Constellation], nn.Module] | None = None,
        *,
        iterations: int = 4,
    ) -> None:
        if not isinstance(waveform, Waveform | str):
            raise wrong_type("waveform", "a Waveform or its name", waveform)
        if isinstance(equalizer, nn.Module) or not (equalizer is None or callable(equalizer)):
            raise InputError("equalizer must make one for a constellation, as the class IVDFE does")
        check_count("iterations", iterations, 0, MAX_ITERATIONS)
        found = find_waveform(waveform) if isinstance(waveform, str) else (waveform, None)
        self.waveform, self.mode = found
        make = equalizer or (lambda points: ListDFE(points, SURVIVORS))

        def build(frame: Frame) -> TurboReceiver:
            options: dict[str, Any] = {"iterations": iterations, "estimator": stream_tracker()}
            return TurboReceiver(frame, make(frame.constellation), early_stop=True, **options)

        self._listener = StreamReceiver(self.waveform, build, torch.device("cpu"))

    def transmit(
        self,
        payload: bytes,
        mode: str | None = None,
        *,
        sample_rate: float = SAMPLE_RATE,
        end_mark: bool = True,
    ) -> np.ndarray:
        """Return real audio within ±1. `mode` is needed unless the waveform's name has it.

        Without the `end_mark`, a receiver returns the message with the zeros that fill its block.
        """
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise wrong_type("payload", "bytes", payload)
        waveform, rate = self.waveform, check_number("sample_rate", sample_rate, 0, 1e12)
        layout = ModeLayout(waveform, check_mode(waveform, mode or self.mode), bool(end_mark))
        band = Band(rate, waveform.symbol_rate, waveform.carrier, waveform.rolloff, True).check()
        bits = np.unpackbits(np.frombuffer(payload, np.uint8), bitorder="little")
        return np.concatenate(list(on_air(layout.symbols([bits]), layout.peak, band)))

    def decode(
        self, samples: Any, sample_rate: float, carrier: float | None = None
    ) -> list[Message]:
        """Find every transmission in a vector of real audio, or of I/Q, at `carrier` Hz."""
        values = samples.numpy(force=True) if torch.is_tensor(samples) else np.asarray(samples)
        if values.ndim != 1 or values.dtype.kind not in "iufc":
            raise InputError(f"samples must be a vector, got {values.dtype} {list(values.shape)}")
        rate = check_number("sample_rate", sample_rate, 1e-3, 1e12)
        carrier = None if carrier is None else check_number("carrier", carrier, -1e12, 1e12)
        recording = Recording.of(Path("samples"), values, rate)
        band = band_to_read(recording, self.waveform, carrier)
        arriving = self._listener.parts(to_baseband(recording.chunks(CHUNK), band))
        messages: list[Message] = []
        for _, group in itertools.groupby(arriving, lambda part: part.number):
            parts = [part._replace(frame=None, llr=part.llr < 0) for part in group]
            payload = np.packbits(np.concatenate([x.llr for x in parts]), bitorder="little")
            blocks = [block for part in parts for block in part.blocks]
            gaps, lock = tuple(part.gap for part in parts if part.gap), parts[0].lock
            found = payload.tobytes(), parts[-1].ended, blocks, gaps
            messages.append(Message(lock.mode, *found, not lock.is_first, lock.is_mirrored))
        return messages


def on_air(symbols: Chunks, peak: float, band: Band) -> Iterator[np.ndarray]:
    """Return the samples, within ±1, of symbols whose size is at most `peak`."""
    return from_baseband(shaped((x * (_LEVEL / peak) for x in symbols), band.rolloff), band)
