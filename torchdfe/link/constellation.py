"""Constellations, with points in the order of their labels."""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import squared
from torchdfe.checks import as_bits, as_complex, shape
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, choose, wrong_type
from torchdfe.limits import MAX_POINTS
from torchdfe.link.trainable import Trainable, hold
from torchdfe.ops.definitions.metrics import label_bits


def _psk(size: int) -> Tensor:
    index = torch.arange(size)
    angle = (index ^ (index >> 1)).argsort().double() * (2 * math.pi / size)
    return torch.polar(torch.ones_like(angle), angle)


def _amplitude(bits: Tensor) -> Tensor:
    """The Gray levels of 3GPP TS 38.211, section 5.1: the first bit is the sign."""
    level = torch.zeros(bits.shape[0], dtype=torch.float64)
    for depth, bit in enumerate(bits.flip(1).T):
        level = (1 - 2 * bit) * (2**depth - level)
    return level


def _pam(size: int) -> Tensor:
    return _amplitude(label_bits(torch.empty(size))) + 0j


def _qam(size: int) -> Tensor:
    bits = label_bits(torch.empty(size))
    return torch.complex(_amplitude(bits[:, 0::2]), _amplitude(bits[:, 1::2]))


def _cross() -> Tensor:
    """Gray's 8 × 4 points, with the outer columns laid on top and below."""
    bits = label_bits(torch.empty(32))
    across, up = _amplitude(bits[:, 0::2]), _amplitude(bits[:, 1::2])
    moved = torch.complex(across.sign() * up.abs(), 5 * up.sign())
    return torch.where(across.abs() == 7, moved, torch.complex(across, up))


def _apsk(radii: list[float], rings: str, angles: list[int]) -> Tensor:
    """Place each label on its ring, at its angle in steps of 7.5°."""
    pairs = zip(rings, angles, strict=True)
    points = [cmath.rect(radii[int(ring)], math.radians(7.5 * angle)) for ring, angle in pairs]
    return torch.tensor(points, dtype=torch.complex128)


# The labels of DVB-S2 (ETSI EN 302 307), and the radii that it has for the code rate 3/4.
_ANGLES_16 = [6, -6, 18, -18, 2, -2, 22, -22, 10, -10, 14, -14, 6, -6, 18, -18]
_ANGLES_32 = [6, 10, -6, -10, 18, 14, -18, -14, 3, 9, -6, -12, 18, 12, -21, -15]
_ANGLES_32 += [2, 6, -2, -6, 22, 18, -22, -18, 0, 6, -3, -9, 21, 15, 24, -18]

CONSTELLATIONS: dict[str, Callable[[], Tensor]] = {
    "bpsk": partial(_pam, 2),
    "qpsk": partial(_qam, 4),
    "8psk": partial(_psk, 8),
    "16psk": partial(_psk, 16),
    "16qam": partial(_qam, 16),
    "64qam": partial(_qam, 64),
    "256qam": partial(_qam, 256),
    "4pam": partial(_pam, 4),
    "8pam": partial(_pam, 8),
    "nrz": partial(_pam, 2),
    "32qam": _cross,
    "16apsk": partial(_apsk, [1, 2.85], "1111111111110000", _ANGLES_16),
    "32apsk": partial(_apsk, [1, 2.84, 5.27], "11111111222222221010101022222222", _ANGLES_32),
}


class Constellation(nn.Module):
    """M = 2^Q points of unit mean power. Calling it maps bits [..., K·Q] to symbols [..., K].

    Args:
        points: A name (`bpsk`, `qpsk`, `8psk`, `16psk`, `16qam`, `32qam`, `64qam`, `256qam`, `nrz`,
            `4pam`, `8pam`, `16apsk`, `32apsk`), or your own points, which are scaled to unit power.
            Point i has the label i, first bit most significant. An `nn.Parameter` trains, and is
            scaled anew on each use.

    >>> Constellation("bpsk")(torch.tensor([0, 1]))
    tensor([ 1.+0.j, -1.+0.j])
    """

    axis: complex | None
    _fixed_spacing: float

    def __init__(self, points: str | Any) -> None:
        super().__init__()
        self.table: Constant | Trainable
        if isinstance(points, str):
            self.name = choose("modulation", points, CONSTELLATIONS)
            values = CONSTELLATIONS[self.name]()
            self.table = Constant(_unit_power(values))
        else:
            self.name, values = "custom", _checked(points)
            self.table = hold(points, values, _scaled)
        self.bits_per_symbol = values.numel().bit_length() - 1
        _measure(self)
        self.register_load_state_dict_post_hook(_measure)

    @property
    def points(self) -> Tensor:
        """The points [M], in the module's precision."""
        return self.table.value().clone()

    @property
    def is_real(self) -> bool:
        """Whether the points lie on one line through 0, as those of BPSK and PAM do."""
        return self.axis is not None

    def spacing(self) -> float | Tensor:
        """The least squared distance between two points."""
        if isinstance(self.table, Trainable):
            return _least_spacing(self.table.value().detach())
        return self._fixed_spacing

    def points_like(self, tensor: Tensor) -> Tensor:
        """Return the points [M] in the precision of `tensor`, which shares the module's device."""
        if tensor.device != (table := self.table).device:
            raise InputError(
                f"the input is on {tensor.device}, but the module is on {table.device}; "
                "move one of them with .to()"
            )
        return table.value(tensor.dtype)

    def group(self, name: str, values: Tensor) -> Tensor:
        """View one value for each bit, [..., K·Q], as [..., K, Q]."""
        count, rest = divmod(values.shape[-1], self.bits_per_symbol)
        if rest:
            raise InputError(
                f"{name} has shape {shape(values)}, which does not fill whole symbols of "
                f"{self.bits_per_symbol} bits"
            )
        return values.view(*values.shape[:-1], count, self.bits_per_symbol)

    def forward(self, bits: Tensor) -> Tensor:
        first, *others = self.group("bits", as_bits("bits", bits)).unbind(-1)
        labels = first if self.bits_per_symbol <= 8 else first.int()
        for bit in others:
            labels = torch.add(bit, labels, alpha=2)
        if (points := self.table.value()).is_cuda and points.requires_grad:
            return points[labels.long()]  # there the gradient of `index_select` adds in any order
        return points.index_select(0, labels.int().flatten()).view(labels.shape)

    def extra_repr(self) -> str:
        return f"{self.name}, {2**self.bits_per_symbol} points"


def as_constellation(value: Any) -> Constellation:
    """Return a constellation, or the one that `value` names."""
    if isinstance(value, str):
        return Constellation(value)
    if not isinstance(value, Constellation):
        raise wrong_type("constellation", "a Constellation or its name", value)
    return value


def _checked(points: Any) -> Tensor:
    values = as_complex("points", points).detach()
    count = check_count("the number of points", values.numel(), 2, MAX_POINTS)
    if count != max(values.shape) or count & (count - 1):
        raise InputError(f"points must be a vector of 2, 4, 8, … values, got {shape(values)}")
    if len(set(values.flatten().tolist())) < count:
        raise InputError("points must all differ, but one of them is repeated")
    return values


def _scaled(points: Tensor) -> Tensor:
    return _unit_power(points.flatten() / points.detach().abs().max())


def _unit_power(points: Tensor) -> Tensor:
    return points / squared(points).mean().sqrt()


def _least_spacing(points: Tensor) -> Tensor:
    return torch.pdist(torch.view_as_real(points)).min().square()


def _measure(constellation: Constellation, *_: Any) -> None:
    """Find the points' spacing, and the direction of their line if they have one."""
    table = constellation.table
    if table.device.type == "meta":
        return
    if isinstance(table, Trainable):
        # Training would move complex points off their line.
        constellation.axis = None if table.values.is_complex() else 1 + 0j
        return
    points = table.value(torch.float64)
    constellation._fixed_spacing = float(_least_spacing(points))
    axis = cmath.exp(0.5j * cmath.phase(complex(points.square().sum())))
    constellation.axis = axis if (points / axis).imag.abs().max() < 1e-6 else None
