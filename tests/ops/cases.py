"""Arguments for every operation at awkward sizes."""

import math
from pathlib import Path

import torch

import torchdfe as td
from tests.helpers import complex_normal, normal, seeded
from tests.ops import ldpc_cases
from torchdfe import ops


def _points(generator, bits, dtype):
    """Random ones; or, for a negative number of bits, a grid that splits by axes."""
    if bits > 0:
        return complex_normal(generator, 2**bits, dtype=dtype)
    across, up = normal(generator, 2, *[2] * (-bits // 2), dtype=dtype)
    grid = torch.complex(across.view(*[2, 1] * across.dim()), up.view(*[1, 2] * up.dim()))
    return grid.flatten()


def _variance(generator, *shape, dtype):
    return 0.3 + torch.rand(shape, generator=generator, dtype=dtype)


def soft_map(g, dtype, blocks, size, bits):
    return 3 * normal(g, blocks, size, abs(bits), dtype=dtype), _points(g, bits, dtype)


def demap(g, dtype, blocks, size, bits, max_log=False, shared=False):
    symbols = complex_normal(g, blocks, size, dtype=dtype)
    variance = _variance(g, blocks, 1 if shared else size, dtype=dtype)
    return symbols, variance, *soft_map(g, dtype, blocks, size, bits), max_log


def feedback(g, dtype, blocks, size, bits, reach, hard=False, level=1):
    filtered = level * complex_normal(g, blocks, size, dtype=dtype)
    causal = 0.15 * complex_normal(g, blocks, reach, dtype=dtype)
    variance, gain = _variance(g, 2, blocks, dtype=dtype)
    return filtered, causal, variance, gain / 4, *soft_map(g, dtype, blocks, size, bits), hard


def stretched_feedback(g, dtype, blocks, size, bits, reach, stretch):
    sets = -(-size // stretch)
    filtered, *_, prior_llr, points, hard = feedback(g, dtype, blocks, size, bits, reach)
    causal = 0.15 * complex_normal(g, blocks, sets, reach, dtype=dtype)
    variance, gain = _variance(g, 2, blocks, sets, dtype=dtype)
    return filtered, causal, variance, gain / 4, prior_llr, points, hard, stretch


def bcjr(g, dtype, blocks, steps, generators, recursive=False, max_log=False):
    code = td.ConvolutionalCode(generators, recursive=recursive)
    llr = 2 * normal(g, blocks, steps, len(code.generators), dtype=dtype)
    return llr, code.branch_bits, max_log


def tail_biting(*sizes):
    return bcjr(*sizes)


def correlate(g, dtype, blocks, size, count, offset, length):
    signal = complex_normal(g, blocks, size, dtype=dtype)
    return signal, complex_normal(g, blocks, count, dtype=dtype), offset, length


def cancel(g, dtype, blocks, size, first):
    sizes = size + 2, 5, size, 7
    return *(complex_normal(g, blocks, n, dtype=dtype) for n in sizes), 2, 4, first


def equalize(g, dtype, blocks, size, bits, own, hard=False):
    samples, forward, means, taps, *_ = cancel(g, dtype, blocks, size, 0)
    decision = feedback(g, dtype, blocks, size, bits, 0, hard)[2:]
    return samples, forward / 3, means, taps / 7, 2, own, *decision


def _received(g, dtype, real, *shape):
    return (normal if real else complex_normal)(g, *shape, dtype=dtype)


def filters(g, dtype, blocks, length, before, after, stride=1, real=False):
    taps = _received(g, dtype, real, blocks, stride * length)
    return taps, *_variance(g, 3, blocks, dtype=dtype), before, after, stride


def rearrange(g, dtype, blocks, count, length, limit):
    index = torch.randperm(count + 3, generator=g)[:length].clamp(max=count)
    return normal(g, blocks, count, dtype=dtype), index, 0.5, limit


def distance(g, dtype, blocks, known, generators, bits, length, scrambled):
    """Some of the codeword is punctured, and padding points past it."""
    coded = (known + max(generators).bit_length() - 1) * len(generators)
    index = torch.randperm(coded + 1, generator=g)[: coded // bits * bits]
    signs = normal(g, len(index), dtype=dtype).sign() if scrambled else None
    received = (
        complex_normal(g, blocks, n, dtype=dtype) for n in (length, coded // bits + length - 1)
    )
    return (
        normal(g, blocks, known, dtype=dtype),
        list(generators),
        index,
        signs,
        _points(g, bits, dtype),
        *received,
    )


def time_varying(g, dtype, blocks, size, bits, length, kind, stride=1, real=False, changing=False):
    dtype = torch.float64  # the operation takes nothing else
    samples = _received(g, dtype, real, blocks, stride * (size + length - 1))
    taps = _received(g, dtype, real, blocks, size if changing else 1, stride * length)
    noise_var, (llr, points) = (
        _variance(g, blocks, dtype=dtype),
        soft_map(g, dtype, blocks, size, bits),
    )
    points = points.real + 0j if real else points
    return samples, taps, noise_var, llr, points, length + 1, 2 * length, stride, kind


def convolve(g, dtype, blocks, size, branches, length, changing, real=False):
    times = size + length - 1 if changing else 1
    shapes = (size,), (branches, times, length)
    return tuple(_received(g, dtype, real, blocks, *shape) for shape in shapes)


def channel_trellis(g, dtype, blocks, size, bits, length, changing=False):
    samples = complex_normal(g, blocks, size + length - 1, dtype=dtype)
    taps = complex_normal(g, blocks, samples.shape[1] if changing else 1, length, dtype=dtype)
    priors = normal(g, blocks, size, 2**bits, dtype=dtype)
    return samples, taps, _variance(g, blocks, dtype=dtype), priors, _points(g, bits, dtype)


def whiten(g, dtype, blocks, size, length, branches=1, changing="", draw=complex_normal):
    """`changing` holds h for the taps, n for the noise and v for the Gaussians' variances."""
    count = size + length - 1
    samples = draw(g, blocks, branches, count, dtype=dtype)
    taps = draw(g, blocks, branches, count if "h" in changing else 1, length, dtype=dtype)
    noise_var = _variance(g, blocks, branches, count if "n" in changing else 1, dtype=dtype)
    variances = _variance(g, blocks, size if "v" in changing else 1, dtype=dtype)
    return samples, taps, noise_var, draw(g, blocks, size, dtype=dtype), variances


def list_search(g, dtype, blocks, size, bits, length, survivors, shared=False, draw=complex_normal):
    filtered, means = draw(g, 2, blocks, size, dtype=dtype) / 2
    causal = draw(g, blocks, size, length - 1, dtype=dtype) / 3
    precision = _variance(g, blocks, size, dtype=dtype)
    variances = 1 + _variance(g, blocks, 1 if shared else size, dtype=dtype)
    priors = normal(g, blocks, size, bits, dtype=dtype), normal(g, blocks, dtype=dtype)
    points = draw(g, 2**bits, dtype=dtype)
    return (
        filtered,
        causal,
        precision,
        means,
        variances,
        *priors,
        points,
        survivors,
        2.0 if shared else 40.0,
    )


def snapshot(g, dtype, blocks, count, length):
    dtype = torch.float64  # the tracker takes nothing else
    received = (complex_normal(g, blocks, n, dtype=dtype) for n in (count + length - 1, count))
    return *received, *(_variance(g, blocks, n, dtype=dtype) for n in (count, length))


def line_equations(g, dtype, blocks, count, rank):
    _, samples, weights, _ = snapshot(g, dtype, blocks, count, 1)
    regressors = complex_normal(g, blocks, count, rank, dtype=weights.dtype)
    return regressors, samples, weights, normal(g, count, dtype=weights.dtype)


def line_residual(g, dtype, blocks, count, rank):
    regressors, samples, _, times = line_equations(g, dtype, blocks, count, rank)
    lines = complex_normal(g, blocks, 2, rank, dtype=times.dtype)
    return regressors, samples, lines, _variance(g, blocks, rank, dtype=times.dtype), times


def _layers(g, dtype, inputs, outputs, *cases):
    return [
        normal(g, *shape, dtype=dtype) / 2
        for shape in [(6, inputs), (*cases, 6), (outputs, 6), (*cases, outputs)]
    ]


def perceptron(g, dtype, blocks, inputs, outputs):
    return (4 * normal(g, inputs, blocks, dtype=dtype)).exp(), *_layers(g, dtype, inputs, outputs)


def prediction(g, dtype, blocks, length, steps, ep, learned, stride=1, real=False):
    taps = _received(g, dtype, real, blocks, stride * length)
    noise_var = _variance(g, blocks, dtype=dtype)
    known = 1.2 * torch.rand(3, blocks, generator=g, dtype=dtype)
    table = [torch.rand(9, 5, generator=g, dtype=dtype), None, None, None, 0]
    model = [*_layers(g, dtype, 5, 1, 2, 3), 4] if learned else table
    return taps, noise_var, *known, *model, length + 1, 2 * length, stride, steps, ep


def mix_back(g, dtype, blocks, size, turn):
    return *complex_normal(g, 2, blocks, size, dtype=dtype), _variance(g, blocks, dtype=dtype), turn


def scale_priors(g, dtype, blocks, count):
    return *normal(g, 2, blocks, count, dtype=dtype), *normal(g, 2, blocks, dtype=dtype), 1.5


def spectral_filter(g, dtype, blocks, size):
    spectra, power = (
        complex_normal(g, 2, blocks, size, dtype=dtype),
        normal(g, blocks, size, dtype=dtype),
    )
    return *spectra, power.square() + 0.1, _variance(g, blocks, dtype=dtype)


def posterior(g, dtype, blocks, size, bits):
    symbols, _, variance, _, prior_llr, points, _ = feedback(g, dtype, blocks, size, bits, 0)
    return symbols, variance, prior_llr, points


def unsafe_feedback(g, dtype, blocks, length, stride=1, real=False, low=-3):
    """From `low` = -3, the SNRs reach over both ends of the range in which decisions are safe."""
    taps = _received(g, dtype, real, blocks, stride * length)
    noise_var, spacing = torch.logspace(low, 0, blocks, dtype=dtype), torch.tensor(0.6, dtype=dtype)
    return taps, noise_var, spacing, length + 1, 2 * length, stride


def ep_gain(g, dtype, blocks, span, own, parts):
    predicted, above, variance = 3 * torch.rand(3, blocks, generator=g, dtype=dtype) ** 2 + 0.05
    cancel = complex_normal(g, blocks, span, dtype=dtype) * torch.rand(blocks, 1, generator=g) / 2
    return predicted, predicted + above, variance, cancel, own, parts


def error_ratio(g, dtype, blocks, size, parts):
    """The later blocks' error ratio passes its bound."""
    symbols, fed_back = complex_normal(g, 2, blocks, size, dtype=dtype) / 2
    posterior_var = _variance(g, blocks, size, dtype=dtype)
    ve = torch.logspace(0.5, -1.5, blocks, dtype=dtype)
    return symbols, fed_back, posterior_var, ve, _variance(g, blocks, dtype=dtype), parts


CASES = [
    *ldpc_cases.CASES,
    (soft_map, 1, 1, 1),
    (soft_map, 65, 9, 3),
    (soft_map, 2, 3, 8),
    (demap, 1, 1, 1),
    (demap, 65, 9, 3),
    (demap, 3, 5, 4, True),
    (demap, 1, 2, 8),
    (demap, 19, 24, 3, False, True),
    (demap, 3, 5, 3, False, True),
    (feedback, 1, 1, 1, 0),
    (feedback, 65, 9, 3, 4),
    (feedback, 2, 3, 6, 10),
    (feedback, 17, 8, 2, 3, True),
    (feedback, 3, 6, 2, 2, False, 90),
    (stretched_feedback, 17, 8, 2, 5, 3),
    (stretched_feedback, 2, 3, 1, 0, 2),
    (bcjr, 1, 2, "3,1"),
    (bcjr, 65, 9, "7,5"),
    (bcjr, 3, 8, "13,15,17", True),
    (bcjr, 2, 7, "13,15", False, True),
    (bcjr, 2, 9, "133,171"),
    (bcjr, 1, 10, "561,753"),
    (tail_biting, 1, 1, "7,5"),
    (tail_biting, 5, 9, "7,5"),
    (tail_biting, 2, 8, "13,15,17", True),
    (tail_biting, 2, 7, "13,15", False, True),
    (correlate, 1, 1, 1, 0, 1),
    (correlate, 65, 21, 7, 3, 19),
    (correlate, 3, 2, 9, 8, 10),
    (correlate, 3, 9, 4, -1, 9),
    (filters, 1, 1, 0, 0),
    (filters, 65, 4, 5, 8),
    (filters, 3, 5, 0, 4),
    (filters, 2, 24, 25, 48),
    (filters, 17, 3, 2, 4, 2, True),
    (filters, 3, 1, 0, 0, 2, True),
    (filters, 3, 4, 1, 3, 3),
    (time_varying, 17, 6, 2, 3, "ep", 2, True),
    (time_varying, 2, 5, 2, 2, "app", 3),
    (time_varying, 17, 6, 2, 3, "ep", 1, False, True),
    (time_varying, 2, 6, 2, 3, "app", 2, True, True),
    (channel_trellis, 17, 5, 3, 3, True),
    (convolve, 1, 1, 1, 1, False),
    (convolve, 33, 40, 3, 4, True),
    (convolve, 2, 2, 2, 5, True, True),
    (convolve, 2, 1100, 1, 9, True),
    (convolve, 3, 21, 2, 3, False),
    (prediction, 65, 3, 3, True, False, 2, True),
    (time_varying, 1, 1, 1, 1, "prior"),
    (time_varying, 65, 7, 3, 3, "ep"),
    (time_varying, 2, 2, 2, 5, "app"),
    (channel_trellis, 1, 1, 3, 2),
    (channel_trellis, 65, 5, 3, 3),
    (channel_trellis, 2, 2, 3, 4),
    (whiten, 1, 1, 1),
    (whiten, 65, 9, 4),
    (whiten, 17, 7, 3, 2, "hnv"),
    (whiten, 2, 2, 6, 3, "h"),
    (whiten, 2, 5, 2, 1, "n"),
    (list_search, 1, 1, 1, 1, 1),
    (list_search, 19, 9, 3, 4, 8),
    (list_search, 3, 7, 2, 3, 5, True),
    (list_search, 2, 6, 1, 3, 7),
    (list_search, 2, 4, 5, 2, 3),
    (list_search, 3, 5, 2, 6, 1),
    (snapshot, 1, 1, 1),
    (snapshot, 19, 11, 5),
    (snapshot, 2, 3, 6),
    (line_equations, 1, 1, 1),
    (line_equations, 19, 7, 3),
    (line_residual, 19, 7, 3),
    (perceptron, 1, 1, 1),
    (perceptron, 65, 4, 3),
    (prediction, 1, 1, 0, True, False),
    (prediction, 65, 3, 3, True, False),
    (prediction, 65, 3, 2, False, False),
    (prediction, 65, 3, 3, True, True),
    (unsafe_feedback, 65, 3),
    (unsafe_feedback, 33, 2, 2, True),
    (unsafe_feedback, 3, 1, 1, False, 0),
    (ep_gain, 1, 1, 0, 1),
    (ep_gain, 65, 11, 7, 2),
    (cancel, 1, 1, 7),
    (cancel, 17, 19, 5),
    (cancel, 2, 3, 0),
    (cancel, 19, 2, 4),
    (equalize, 17, 19, 3, 4),
    (equalize, 1, 1, 3, 0),
    (equalize, 2, 3, 3, 6, True),
    (mix_back, 19, 37, False),
    (mix_back, 3, 2, True),
    (scale_priors, 65, 37),
    (spectral_filter, 1, 1),
    (spectral_filter, 19, 37),
    (posterior, 3, 5, 1),
    (posterior, 19, 64, 3),
    (error_ratio, 1, 1, 1),
    (error_ratio, 9, 131, 2),
    (distance, 1, 1, (1,), 1, 1, False),
    (distance, 65, 37, (11, 13), 3, 3, True),
    (distance, 3, 15, (0o561, 0o753, 5), 6, 14, False),
    (rearrange, 1, 1, 4, math.inf),
    (rearrange, 3, 37, 33, 1.0),
    (rearrange, 65, 37, 33, 1.0),
]


# Sizes at which the Triton kernels take another way: by axes, in groups, from memory or on lanes.
GPU_CASES = [
    (soft_map, 3, 2, -4),
    (soft_map, 2, 1, -10),
    (demap, 3, 2, -6),
    (demap, 2, 3, -2, True),
    (demap, 2, 1, 5, True),
    (posterior, 2, 2, 5),
    (feedback, 3, 4, -4, 2),
    (feedback, 2, 3, 5, 1, True),
    (feedback, 2, 3, -4, 1, True),
    (feedback, 2, 29, 1, 25),
    (stretched_feedback, 2, 13, 1, 25, 5),
    (bcjr, 2, 7, "23,-35"),
    (bcjr, 2, 5, "7,5,7,5,3"),
    (filters, 2, 9, 3, 9),
    (filters, 2, 4, 11, 20),
    (unsafe_feedback, 33, 7),
    (prediction, 3, 8, 1, True, True),
    (time_varying, 2, 2, 2, 8, "ep", 1, False, True),
    (time_varying, 2, 2, 1, 6, "app", 2, True),
    (channel_trellis, 2, 2, 1, 12),
    (whiten, 2, 3, 9, 2, "h"),
    (list_search, 2, 6, 2, 4, 17),
    (list_search, 2, 12, 4, 10, 2),
    *ldpc_cases.GPU_CASES,
]

# One case of each operation.
SMALL = [
    (soft_map, 2, 3, 2),
    (demap, 2, 3, 2),
    (feedback, 2, 3, 2, 2),
    (bcjr, 2, 5, "7,5"),
    (correlate, 2, 5, 3, 1, 4),
    (convolve, 2, 3, 2, 2, True),
    (filters, 2, 2, 1, 2),
    (rearrange, 2, 5, 4, 1.0),
    (distance, 2, 3, (7, 5), 2, 2, True),
    (perceptron, 2, 2, 2),
    (prediction, 2, 2, 1, True, True),
    (unsafe_feedback, 2, 2),
    (ep_gain, 2, 3, 1, 1),
    (stretched_feedback, 2, 3, 1, 1, 2),
    (cancel, 2, 3, 5),
    (equalize, 2, 3, 2, 4),
    (posterior, 2, 3, 1),
    (spectral_filter, 2, 3),
    (mix_back, 2, 3, True),
    (scale_priors, 2, 3),
    (error_ratio, 2, 3, 1),
    (time_varying, 2, 2, 1, 2, "ep"),
    (tail_biting, 2, 3, "7,5"),
    (channel_trellis, 2, 2, 1, 2),
    (snapshot, 2, 3, 2),
    (line_equations, 2, 3, 2),
    (line_residual, 2, 3, 2),
    (whiten, 2, 2, 2),
    (ldpc_cases.ldpc, 2, 1),
    (ldpc_cases.ldpc_encode, 2),
    (list_search, 2, 2, 1, 2, 1),
]

# The operations that have Triton kernels.
ON_GPU = {path.stem for path in Path(ops.__file__).parent.glob("cuda/*.py")} & {
    case[0].__name__ for case in CASES
} | {"stretched_feedback"}  # which has the kernels of `feedback`

# With the position of the argument that holds LLRs.
WITH_LLRS = [
    ((soft_map, 5, 4, 3), 0),
    ((demap, 5, 4, 3), 2),
    ((feedback, 5, 4, 3, 2), 4),
    ((bcjr, 5, 12, "13,15"), 0),
]


def case_id(case):
    return "-".join([case[0].__name__, *map(str, case[1:])])


def arguments(case, dtype=torch.float64):
    """Return the operation and its arguments, with tensors that are not contiguous."""
    make, *sizes = case
    values = make(seeded(), dtype, *sizes)
    strided = [torch.stack([x, x], -1)[..., 0] if torch.is_tensor(x) else x for x in values]
    return getattr(ops, make.__name__), strided
