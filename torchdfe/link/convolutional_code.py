"""Zero-terminated convolutional codes of rate 1/n."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.checks import as_bits
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_CODE_TRELLIS, MAX_CONSTRAINT_LENGTH, MAX_GENERATORS


class ConvolutionalCode(nn.Module):
    """Encodes bits [..., k] into [..., (k + memory)·n]: n outputs a step, then the tail.

    Args:
        generators: Octal, as text: `"133,171"` or `["133", "171"]`. The most significant bit of
            the longest one multiplies the current input.
        recursive: Make the code recursive and systematic. The first generator is then the
            feedback, and the first output is the input.

    >>> ConvolutionalCode("13,15")(torch.tensor([1])).tolist()
    [1, 1, 0, 1, 1, 0, 1, 1]
    """

    branch_bits: Tensor

    def __init__(self, generators: str | Sequence[str], *, recursive: bool = False) -> None:
        super().__init__()
        self.generators, self.recursive = _parse(generators), recursive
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
        self.register_buffer("branch_bits", torch.tensor(rows), persistent=False)

    def check_steps(self, steps: int) -> None:
        """Refuse a trellis that the decoder could not store."""
        if steps * 2**self.memory > MAX_CODE_TRELLIS:
            raise InputError(
                f"a codeword of {steps:,} steps and {2**self.memory} states is past the limit of "
                f"{MAX_CODE_TRELLIS:,} for their product; use shorter blocks"
            )

    def forward(self, bits: Tensor) -> Tensor:
        register = as_bits("bits", bits)
        if self.recursive:
            # Over GF(2), 1/g(D) = g(D)·g(D²)·g(D⁴)…, which takes log k steps and no time loop.
            for doubling in range(register.shape[-1].bit_length()):
                register = self._multiply(register, self.generators[0], 1 << doubling)
        register = pad(register, (0, self.memory))
        outputs = [self._multiply(register, generator) for generator in self.generators]
        return torch.stack(outputs, dim=-1).flatten(-2)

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
        return octal + (", recursive" if self.recursive else "")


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
