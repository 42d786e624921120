"""Tells a recording that version 1 punctured otherwise, since none names its pattern."""

import dataclasses
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.codes.puncturing import former_rate
from torchdfe.modem.burst import packets
from torchdfe.settings.recording import DecodeSettings

log = logging.getLogger("torchdfe")


class EitherPattern:
    """Decodes with both of a rate's patterns, until a batch of frames shows which they have.

    `use` builds the receivers for some settings, and `decode` returns the LLRs second.
    """

    def __init__(
        self,
        settings: DecodeSettings,
        code: object,
        use: Callable[[DecodeSettings], None],
        decode: Callable[[Tensor], Any],
    ) -> None:
        self.settings, self.use, self.decode = settings, use, decode
        self.other_rate = former_rate(code, settings.rate)

    def __call__(self, samples: Tensor) -> Any:
        decoded = self.decode(samples)
        if not self.other_rate:
            return decoded
        if not (doubt := self._doubt(decoded[1])):
            self.other_rate = None
            return decoded
        with warnings.catch_warnings(action="ignore"):
            self.use(dataclasses.replace(self.settings, rate=self.other_rate))
        former = self.decode(samples)
        if 2 * (former_doubt := self._doubt(former[1])) < doubt:
            log.info("The frames have an earlier release's pattern: --rate %s", self.other_rate)
            self.other_rate = None
            return former
        if 2 * doubt < former_doubt:
            self.other_rate = None
        self.use(self.settings)
        return decoded

    def _doubt(self, llr: np.ndarray) -> float:
        """Return whether all frames fail their CRC; with none, the BER that the decoder expects."""
        if self.settings.raw:
            return float(np.mean(1 - np.tanh(np.abs(llr) / 2)) / 2)
        return float(not any(packets.unpack((x < 0).astype(np.uint8)).intact for x in llr))
