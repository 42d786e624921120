"""Convolutional codes of rate 1/n."""

import re
import warnings
from collections.abc import Sequence
from functools import reduce
from operator import xor

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.checks import as_bits
from torchdfe.codes.distance import is_catastrophic
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, choose
from torchdfe.io.text import plain
from torchdfe.limits import MAX_CODE_TRELLIS, MAX_CONSTRAINT_LENGTH, MAX_GENERATORS

TERMINATIONS = ("zero", "tail-biting", "none")


class ConvolutionalCode(nn.Module):
    """Encodes bits [..., k] into [..., (k + tail)·n], with n outputs a step.

    Args:
        generators: Octal, as text: `"133,171"` or `["133", "171"]`. The most significant bit of
            the longest one multiplies the current input. A minus inverts that output, as in
            CCSDS's `"171,-133"`. A catastrophic code draws a warning; with tail-biting, an error.
        recursive: Make the code recursive and systematic. The first generator is then the
            feedback, and the first output is the input.
        termination: `"zero"` starts in state zero, and returns there in a `tail` of `memory`
            steps. `"tail-biting"` starts in the state where it will end. `"none"` starts in
            state zero and just stops. These two have a `tail` of 0.

    >>> ConvolutionalCode("13,15")(torch.tensor([1])).tolist()
    [1, 1, 0, 1, 1, 0, 1, 1]
    >>> ConvolutionalCode("7,5", termination="tail-biting")(torch.tensor([0, 0, 1])).tolist()
    [1, 0, 1, 1, 1, 1]
    """

    def __init__(
        self, generators: str | Sequence[str], *, recursive: bool = False, termination: str = "zero"
    ) -> None:
        super().__init__()
        (self.generators, self.inverted), self.recursive = _parse(generators), recursive
        self.termination = choose("termination", termination, TERMINATIONS)
        length = max(self.generators).bit_length()
        self.memory = check_count("the constraint length", length, 2, MAX_CONSTRAINT_LENGTH) - 1
        if recursive and self.generators[0].bit_length() < length:
            raise InputError(
                f"generators: the feedback {self.generators[0]:o} comes first, and must be as "
                "long as the longest generator"
            )
        rows = []
        for register in range(2 << self.memory):
            outputs = [(register & generator).bit_count() & 1 for generator in self.generators]
            rows.append([*outputs, outputs[0] if recursive else register >> self.memory])
        #: `branch_bits` with no output inverted, which changes no distance between words.
        self.linear_branches = np.array(rows)
        sent = self.linear_branches ^ [*self.inverted, False]
        self.trellis = Constant(torch.from_numpy(sent), persistent=False)
        self.tail = self.memory if self.termination == "zero" else 0
        self._idle = [r for r, row in enumerate(rows) if not row[-1]]
        self.is_catastrophic = is_catastrophic(self.linear_branches, np.ones((1, len(outputs))))
        if self.is_catastrophic:
            self.report_catastrophe("", "Use generators that have no common factor")

    def report_catastrophe(self, how: str, cure: str, *, tolerate: bool = False) -> None:
        """Warn; or refuse with tail-biting, where no known end stops a run of errors."""
        message = (
            f"the code {self.extra_repr()}{how} is catastrophic: a few errors on the channel can "
            f"cause any number of wrong bits. {cure}."
        )
        if self.termination == "tail-biting" and not tolerate:
            raise InputError(message)
        warnings.warn(message, stacklevel=3)

    @property
    def branch_bits(self) -> Tensor:
        """[2S, n+1]: the outputs and the input for each content of the register."""
        return self.trellis.value()

    def check_steps(self, steps: int) -> None:
        """Refuse a length that the code does not have, or whose trellis is too large."""
        states = 2**self.memory
        if steps * states > MAX_CODE_TRELLIS:
            raise InputError(
                f"a codeword of {steps:,} steps and {states} states is past the limit of "
                f"{MAX_CODE_TRELLIS:,} for their product; use shorter blocks"
            )
        if self.termination == "tail-biting" and self.recursive and not self._bites(steps):
            other = next((f"{k} bits" for k in range(steps + 1, steps + 9) if self._bites(k)), None)
            raise InputError(
                f"the code {self.extra_repr()} has no words of {steps} bits: not every message has "
                f"a state that it starts and ends in; use {other or 'other generators'} or another "
                "termination"
            )

    def _bites(self, steps: int) -> bool:
        return all(end != state for state, end in enumerate(self._drift(steps)) if state)

    def _drift(self, steps: int) -> list[int]:
        """Return where each state is after so many zeros at the input."""
        states = 2**self.memory
        drift, stride = list(range(states)), [0] * states
        for branch in self._idle:
            stride[branch % states] = branch // 2
        while steps:
            if steps & 1:
                drift = [stride[state] for state in drift]
            stride, steps = [stride[state] for state in stride], steps >> 1
        return drift

    def forward(self, bits: Tensor) -> Tensor:
        bits = as_bits("bits", bits)
        if self.termination == "tail-biting":
            register = self._circular_register(bits)
        else:
            register = pad(self._register(bits), (self.memory, self.tail))
        steps = register.shape[-1] - self.memory
        outputs = [self._sum_of_taps(register, g, steps) for g in self.generators]
        outputs = [x ^ 1 if flip else x for x, flip in zip(outputs, self.inverted, strict=True)]
        return torch.stack(outputs, dim=-1).flatten(-2)

    def _register(self, bits: Tensor) -> Tensor:
        """Return the bits that enter the register, from state zero."""
        if self.recursive:
            # Over GF(2), 1/g(D) = g(D)·g(D²)·g(D⁴)…, which takes log k steps and no time loop.
            for doubling in range(bits.shape[-1].bit_length()):
                bits = self._multiply(bits, self.generators[0], 1 << doubling)
        return bits

    def _circular_register(self, bits: Tensor) -> Tensor:
        """Like `_register`, after the `memory` bits of the state that the word returns to."""
        count, cells = bits.shape[-1], torch.arange(self.memory, device=bits.device)
        self.check_steps(count)
        if not self.recursive:
            return torch.cat([bits[..., (cells - self.memory) % count], bits], dim=-1)
        # The code is linear: from state s it ends in drift(s) + its end from state zero.
        last = pad(self._register(bits), (self.memory, 0))[..., count:]
        ends = torch.tensor([state ^ end for state, end in enumerate(self._drift(count))])
        start = ends.argsort().to(bits.device)[(last << cells).sum(-1, keepdim=True)]
        lead_in = self._multiply((start >> cells & 1).to(bits.dtype), self.generators[0])
        return self._register(torch.cat([lead_in, bits], dim=-1))

    def _multiply(self, bits: Tensor, generator: int, stride: int = 1) -> Tensor:
        """Multiply by generator(D^stride), keeping the length."""
        lead = min(self.memory * stride, count := bits.shape[-1])
        return self._sum_of_taps(pad(bits, (lead, 0)), generator, count, stride)

    def _sum_of_taps(self, bits: Tensor, generator: int, count: int, stride: int = 1) -> Tensor:
        """Return the last `count` bits of that product. A longer delay needs `count` leading 0s."""
        taps = [tap for tap in range(self.memory + 1) if generator >> (self.memory - tap) & 1]
        starts = [max(bits.shape[-1] - count - tap * stride, 0) for tap in taps]
        return reduce(xor, (bits.narrow(-1, start, count) for start in starts))

    def extra_repr(self) -> str:
        signed = zip(self.generators, self.inverted, strict=True)
        octal = ",".join("-" * flip + f"{generator:o}" for generator, flip in signed)
        ending = {"zero": "", "tail-biting": ", tail-biting", "none": ", unterminated"}
        return octal + (", recursive" if self.recursive else "") + ending[self.termination]


def _parse(generators: str | Sequence[str]) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    """Return the generators, and which of them are inverted."""
    if isinstance(generators, str):
        generators = re.findall(r"[^\s,;\[\]()]+", generators)
    if not isinstance(generators, Sequence) or not all(isinstance(g, str) for g in generators):
        # 133 and 0o133 are different ints, and nothing tells which was meant.
        raise InputError(f'generators must be octal text, such as "133,171", got {generators!r}')
    check_count("the number of generators", len(generators), 2, MAX_GENERATORS)
    texts = [plain(text) for text in generators]
    for text in texts:
        if not re.fullmatch(r"-?(0o)?0*[1-7][0-7]*", text):
            raise InputError(f"generators must be octal and not zero (digits 0 to 7), got {text!r}")
    return tuple(abs(int(x, 8)) for x in texts), tuple(x.startswith("-") for x in texts)
