"""Convolutional codes of rate 1/n."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.checks import as_bits
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_CODE_TRELLIS, MAX_CONSTRAINT_LENGTH, MAX_GENERATORS

TERMINATIONS = ("zero", "tail-biting", "none")


class ConvolutionalCode(nn.Module):
    """Encodes bits [..., k] into [..., (k + tail)·n], with n outputs a step.

    Args:
        generators: Octal, as text: `"133,171"` or `["133", "171"]`. The most significant bit of
            the longest one multiplies the current input.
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
        self.generators, self.recursive = _parse(generators), recursive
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
        self.trellis = Constant(torch.tensor(rows), persistent=False)
        self.tail = self.memory if self.termination == "zero" else 0
        # The branches that a word of zeros cannot tell from staying in state zero.
        self._silent = [r for r, row in enumerate(rows) if not any(row[: 1 if recursive else -1])]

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
        if self.termination == "tail-biting" and not self._bites(steps):
            fault = "not every message has a state that it starts and ends in"
            fault = fault if self.recursive else "two messages would share a codeword"
            other = next((f"{k} bits" for k in range(steps + 1, steps + 9) if self._bites(k)), None)
            raise InputError(
                f"the code {self.extra_repr()} has no words of {steps} bits: {fault}; use "
                f"{other or 'other generators'} or another termination"
            )

    def _bites(self, steps: int) -> bool:
        return all(end != state for state, end in enumerate(self._drift(steps)) if state)

    def _drift(self, steps: int) -> list[int]:
        """Return where each state is after so many silent branches; 0 if they run out."""
        states = 2**self.memory
        drift, stride = list(range(states)), [0] * states
        for branch in self._silent:
            stride[branch % states] = branch // 2
        while steps:
            if steps & 1:
                drift = [stride[state] for state in drift]
            stride, steps = [stride[state] for state in stride], steps >> 1
        return drift

    def forward(self, bits: Tensor) -> Tensor:
        bits = as_bits("bits", bits)
        if self.termination == "tail-biting":
            register, skipped = self._circular_register(bits), self.memory
        else:
            register, skipped = pad(self._register(bits), (0, self.tail)), 0
        outputs = [self._multiply(register, g)[..., skipped:] for g in self.generators]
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
        product = torch.zeros_like(bits)
        for tap in range(self.memory + 1):
            delay = tap * stride
            if generator >> (self.memory - tap) & 1 and delay < bits.shape[-1]:
                product[..., delay:] ^= bits[..., : bits.shape[-1] - delay]
        return product

    def extra_repr(self) -> str:
        octal = ",".join(f"{generator:o}" for generator in self.generators)
        ending = {"zero": "", "tail-biting": ", tail-biting", "none": ", unterminated"}
        return octal + (", recursive" if self.recursive else "") + ending[self.termination]


def _parse(generators: str | Sequence[str]) -> tuple[int, ...]:
    if isinstance(generators, str):
        generators = re.findall(r"[^\s,;\[\]()]+", generators)
    if not isinstance(generators, Sequence) or not all(isinstance(g, str) for g in generators):
        # 133 and 0o133 are different ints, and nothing tells which was meant.
        raise InputError(f'generators must be octal text, such as "133,171", got {generators!r}')
    check_count("the number of generators", len(generators), 2, MAX_GENERATORS)
    for text in generators:
        if not re.fullmatch(r"(0o)?0*[1-7][0-7]*", text):
            raise InputError(f"generators must be octal and not zero (digits 0 to 7), got {text!r}")
    return tuple(int(text, 8) for text in generators)
