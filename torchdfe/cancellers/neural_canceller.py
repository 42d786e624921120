"""The neural canceller: learned points, and a network that takes the other distortion away."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.arithmetic import squared
from torchdfe.calibration.weights_file import WeightsFile
from torchdfe.cancellers.network import Network
from torchdfe.cancellers.points import MovedConstellation, least_squares_points
from torchdfe.checks import as_complex, as_variance, broadcast, check_module, shape
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, check_number, printable
from torchdfe.limits import MAX_ITERATIONS
from torchdfe.link.constellation import CONSTELLATIONS, Constellation, as_constellation
from torchdfe.link.frame import Frame
from torchdfe.link.link import Transmission
from torchdfe.link.response import ChannelResponse, Taps, convolve, general
from torchdfe.link.soft_mapper import SoftMapper, SoftSymbols

FILE = WeightsFile("canceller", 1)
CANCELLER = "canceller.safetensors"  # in a training run's folder
_MAX_WIDTH, _MAX_LAYERS, _MAX_KERNEL, _MAX_WEIGHTS = 512, 32, 257, 1 << 22
_UNMEASURED = 0.1  # the distortion's power until `fit_points` has measured it
_LOG_LIMIT = 10.0


class Cancellation(NamedTuple):
    """What a canceller hands to the equalizer."""

    samples: Tensor  #: in the shape that they came in
    noise_var: Tensor  #: the noise, with the distortion that is left, [B]


class NeuralCanceller(nn.Module):
    """Subtracts the distortion that the last pass's soft symbols imply. A new one changes nothing.

    Its output suits the learned points, so build the equalizer on its `constellation`, after any
    `fit_points`. The frame keeps the points that are sent.

    Args:
        constellation: The points that are sent.
        sees_samples: By default it models distortion before the channel, and so serves any taps.
            With this it also reads and corrects the samples, as after a photodiode. It must then
            be trained through the equalizer: by regression it would copy the noise.
        real: Read and correct only real parts, for real signals.
        passes: How many passes get a network of their own. The last network serves all later ones.
        width: The channels of a hidden layer.
        kernels: The odd length of each layer's kernel.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        sees_samples: bool = False,
        real: bool = False,
        passes: int = 1,
        width: int = 32,
        kernels: Sequence[int] = (9, 3, 3, 5),
    ) -> None:
        super().__init__()
        sent = as_constellation(constellation)
        self.modulation, self.sees_samples, self.real = sent.name, bool(sees_samples), bool(real)
        self.width = check_count("width", width, 1, _MAX_WIDTH)
        check_count("the number of kernels", len(kernels), 2, _MAX_LAYERS)
        self.kernels = [check_count("a kernel", size, 1, _MAX_KERNEL) for size in kernels]
        if not all(size % 2 for size in self.kernels):
            raise InputError(f"kernels must be odd, so that they have a centre; got {self.kernels}")
        passes = check_count("passes", passes, 1, MAX_ITERATIONS + 1)
        weights = passes * self.width * (self.width * sum(self.kernels[1:-1]) + sum(self.kernels))
        check_count("the size of the networks", weights, 1, _MAX_WEIGHTS)
        #: Notes on the training, as plain JSON values. They are saved with the weights.
        self.trained_for: dict[str, Any] = {}

        points = sent.table.value(torch.float64).detach()
        self.sent_points, self.learned_points = Constant(points), Constant(points)
        # The learned points' rms; the distortion's power for taps of unit energy; the share of it
        # that moving the points leaves; and the `variance_scale`.
        self.levels = Constant(points.real.new_tensor([1.0, _UNMEASURED, 1.0, 1.0]))
        # Each signal has one or two parts. One further channel carries a variance.
        parts = 1 if real else 2
        inputs, outputs = (3 * parts, 2 * parts) if sees_samples else (parts, parts)
        self.networks = nn.ModuleList(
            Network(inputs + 1, outputs + 1, self.width, self.kernels) for _ in range(passes)
        ).to(points.device)

    @property
    def points(self) -> Tensor:
        """Where the points were found [M], on the scale of the taps."""
        return self.learned_points.value().clone()

    @property
    def constellation(self) -> Constellation:
        """The learned points at unit power, for the equalizer."""
        known, learned = self.sent_points.numpy(), self.learned_points.numpy()
        sent = Constellation(self.modulation if self.modulation in CONSTELLATIONS else known)
        found = sent if (known == learned).all() else MovedConstellation(learned, sent)
        return found.to(self.levels.value())

    @property
    def variance_scale(self) -> float:
        """A factor on the variance that it reports. Above 1 it makes an equalizer more cautious."""
        return float(self.levels.numpy()[3])

    @variance_scale.setter
    def variance_scale(self, value: float) -> None:
        levels = self.levels.value(torch.float64).clone()
        levels[3] = check_number("variance_scale", value, 0.01, 100)
        self.levels.assign(levels)

    def fit_points(self, frame: Frame, sent: Transmission) -> None:
        """Learn the points by least squares, and how strong the distortion is.

        All of `sent.noise_var` counts as distortion that the network may remove, so send the
        frames at the highest SNR that you can.
        """
        check_module("frame", frame, Frame)
        self.check_sent(frame.constellation)
        points = least_squares_points(frame, sent).to(torch.complex128)
        taps = general(sent.taps).detach()
        distortion = (sent.noise_var.detach() / _energy(taps)).median().double().clamp(min=1e-10)
        moved = squared(points - self.sent_points.value(points.dtype)).mean()
        left = (1 - moved / distortion).clamp(min=0.01)
        rms = squared(points).mean().sqrt()
        levels = torch.stack([rms, distortion, left, torch.ones_like(rms)])
        if not levels.isfinite().all():
            raise InputError(
                "cannot fit the points: the samples or taps are all zero, or not finite"
            )
        self.learned_points.assign(points)
        self.levels.assign(levels)

    def check_sent(self, constellation: Constellation) -> None:
        """Refuse other sent points than those that it was made for."""
        if not _same(constellation, self.sent_points.value(torch.float64)):
            raise InputError(
                f"the canceller was trained for the modulation {printable(self.modulation)}, not "
                f"for this {constellation.name}; train one with `torchdfe train --model canceller`"
            )

    def check_receiver(self, frame: Frame, equalizer: nn.Module) -> None:
        """Refuse a frame or an equalizer with the wrong points. `TurboReceiver` calls this."""
        self.check_sent(frame.constellation)
        parts = equalizer.modules() if isinstance(equalizer, nn.Module) else ()
        assumed = [part for part in parts if isinstance(part, Constellation)]
        learned = self.learned_points.value(torch.float64) / self.levels.value(torch.float64)[0]
        if assumed and not any(_same(points, learned) for points in assumed):
            raise InputError(
                "the equalizer lacks the canceller's learned points; build it as in "
                "ListDFE(canceller.constellation)"
            )

    def forward(
        self,
        samples: Tensor,
        taps: Taps,
        noise_var: float | Tensor,
        symbols: SoftSymbols,
        *,
        iteration: int = 0,
        previous: Any = None,
    ) -> Cancellation:
        """Take B frames as an equalizer would, and `symbols` [B, K] on the sent points."""
        samples, taps, noise_var, symbols = self._checked(samples, taps, noise_var, symbols)
        network = self.networks[min(check_count("iteration", iteration, 0), len(self.networks) - 1)]
        rms, distortion, left, variance_scale = self.levels.value(samples.dtype)
        energy = _energy(general(taps))
        if self.sees_samples:
            removed, log_left = self._from_samples(network, samples, taps, energy, symbols)
        else:
            features = torch.cat([self._parts(symbols.mean), symbols.variance[..., None]], dim=2)
            output = network(features)
            removed, log_left = convolve(self._signal(output[..., :-1]), taps), output[..., -1]
        left = left * log_left.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp().mean(1)
        # The given variance holds the distortion, of which the share `left` stays.
        noise_var = noise_var - torch.minimum(energy * distortion, noise_var) * (1 - left)
        cleaned = (samples - removed * distortion.sqrt()) * (1 / rms)
        return Cancellation(cleaned, noise_var * (variance_scale / rms**2))

    def _from_samples(
        self, network: nn.Module, samples: Tensor, taps: Taps, energy: Tensor, symbols: SoftSymbols
    ) -> tuple[Tensor, Tensor]:
        """Run the network on each branch, for distortion both before and after the channel."""
        (blocks, size), count = symbols.mean.shape, samples.shape[-1]
        branches = samples.shape[1] if samples.dim() == 3 else 1
        mean, variance, scale = (x.repeat_interleave(branches, 0) for x in (*symbols, energy))
        scale = scale.sqrt()[:, None]
        if isinstance(taps, ChannelResponse):
            taps = ChannelResponse(taps.taps.flatten(0, 1)[:, None])
        received = samples.reshape(-1, count)
        residual = received - convolve(mean, taps).view_as(received)
        signals = pad(mean, (0, count - size)), received / scale, residual / scale
        features = [*map(self._parts, signals), pad(variance, (0, count - size))[..., None]]
        output = network(torch.cat(features, dim=2))
        before, after = map(self._signal, output[..., :-1].chunk(2, dim=2))
        removed = convolve(before[:, :size], taps).view_as(received) + scale * after
        return removed.view_as(samples), output[..., -1].reshape(blocks, branches * count)

    def _parts(self, signal: Tensor) -> Tensor:
        return signal.real[..., None] if self.real else torch.view_as_real(signal.resolve_conj())

    def _signal(self, parts: Tensor) -> Tensor:
        return torch.complex(parts[..., 0], 0 * parts[..., 0] if self.real else parts[..., 1])

    def _checked(
        self, samples: Any, taps: Any, noise_var: Any, symbols: Any
    ) -> tuple[Tensor, Taps, Tensor, SoftSymbols]:
        samples, has_branches = as_complex("samples", samples), isinstance(taps, ChannelResponse)
        if samples.device != self.levels.device:
            raise InputError(
                f"the input is on {samples.device}, but the canceller is on {self.levels.device}; "
                "move one of them with .to()"
            )
        values = as_complex("taps", taps.taps if has_branches else taps, samples)
        mean = as_complex("the symbols' means", symbols.mean, samples)
        blocks, length = len(samples), values.shape[-1]
        expected = blocks, samples.shape[-1] - length + 1
        if samples.dim() != 2 + has_branches or mean.shape != expected:
            raise InputError(
                f"the canceller needs samples [B, K+L-1], or [B, R, K+L-1] with a ChannelResponse, "
                f"and symbols [B, K]; got {shape(samples)}, {shape(mean)} and {length} taps"
            )
        variance = as_variance("the symbols' variances", symbols.variance, samples)
        times = (samples.shape[-1] if values.shape[-2:-1] > (1,) else 1,) if has_branches else ()
        values = broadcast("taps", values, (*samples.shape[:-1], *times, length))
        return (
            samples,
            ChannelResponse(values) if has_branches else values,
            broadcast("noise_var", as_variance("noise_var", noise_var, samples), (blocks,)),
            SoftSymbols(mean, broadcast("the symbols' variances", variance, expected)),
        )

    def description(self) -> dict[str, Any]:
        """Return what a file holds beside the weights."""
        names = "sees_samples", "real", "width", "kernels"
        options = {name: getattr(self, name) for name in names} | {"passes": len(self.networks)}
        return {"modulation": self.modulation, "options": options, "trained_for": self.trained_for}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, whole or not at all."""
        FILE.write(path, self.state_dict(), self.description())

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "NeuralCanceller":
        """Read a file, or that of a training run's folder. Its parameters are frozen."""
        path = Path(source).expanduser()
        path = path / CANCELLER if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"there is no canceller at {path}")
        weights, description, _ = FILE.read(path)
        with FILE.rebuilding(path):
            name, points = description["modulation"], weights["sent_points.values"]
            sent = Constellation(name if name in CONSTELLATIONS else torch.view_as_complex(points))
            canceller = cls(sent, **description["options"])
            canceller.trained_for = dict(description["trained_for"])
            canceller.to(weights["networks.0.biases.0"].dtype).load_state_dict(weights)
            if not (canceller.levels.numpy() > 0).all():
                raise ValueError("its levels are not positive")
            canceller.check_receiver(Frame(sent), SoftMapper(canceller.constellation))
        return canceller.requires_grad_(False)

    def extra_repr(self) -> str:
        return f"for {self.modulation}" + ", sees samples" * self.sees_samples


def _energy(taps: Tensor) -> Tensor:
    """‖h‖² of general taps: the mean over the branches and over time."""
    return torch.view_as_real(taps.resolve_conj()).square().sum((-2, -1)).mean((-2, -1))


def _same(constellation: Constellation, points: Tensor) -> bool:
    own = constellation.table.value(torch.float64).detach().cpu()
    return own.shape == points.shape and torch.allclose(own, points.cpu(), atol=1e-4)
