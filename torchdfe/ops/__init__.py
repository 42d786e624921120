"""The hot operations: a PyTorch definition each, and fused kernels behind `torch.library`.

Shape letters: B blocks, K symbols, Q bits a symbol, M points, L taps, W window, N survivors,
T trellis steps, S states. Operations take one batch dimension and inputs of one precision, and
check nothing.

Each is a step of an algorithm. A definition may call other operations, and so use their kernels.
"""

from torchdfe.ops import points_adjoint as _points
from torchdfe.ops.definitions import bcjr as _bcjr
from torchdfe.ops.definitions import cancel as _cancel
from torchdfe.ops.definitions import channel_trellis as _channel_trellis
from torchdfe.ops.definitions import convolve as _convolve
from torchdfe.ops.definitions import correlate as _correlate
from torchdfe.ops.definitions import demap as _demap
from torchdfe.ops.definitions import distance as _distance
from torchdfe.ops.definitions import ep_gain as _ep_gain
from torchdfe.ops.definitions import equalize as _equalize
from torchdfe.ops.definitions import error_ratio as _error_ratio
from torchdfe.ops.definitions import feedback as _feedback
from torchdfe.ops.definitions import filters as _filters
from torchdfe.ops.definitions import ldpc as _ldpc
from torchdfe.ops.definitions import ldpc_encode as _ldpc_encode
from torchdfe.ops.definitions import line_equations as _line_equations
from torchdfe.ops.definitions import line_residual as _line_residual
from torchdfe.ops.definitions import list_search as _list_search
from torchdfe.ops.definitions import mix_back as _mix_back
from torchdfe.ops.definitions import perceptron as _perceptron
from torchdfe.ops.definitions import posterior as _posterior
from torchdfe.ops.definitions import prediction as _prediction
from torchdfe.ops.definitions import rearrange as _rearrange
from torchdfe.ops.definitions import scale_priors as _scale_priors
from torchdfe.ops.definitions import snapshot as _snapshot
from torchdfe.ops.definitions import soft_map as _soft_map
from torchdfe.ops.definitions import spectral_filter as _spectral_filter
from torchdfe.ops.definitions import stretched_feedback as _stretched_feedback
from torchdfe.ops.definitions import tail_biting as _tail_biting
from torchdfe.ops.definitions import time_varying as _time_varying
from torchdfe.ops.definitions import unsafe_feedback as _unsafe_feedback
from torchdfe.ops.definitions import whiten as _whiten
from torchdfe.ops.registry import fuse

_CPU, _GPU, _BOTH = ("numba",), ("triton",), ("numba", "triton")

ldpc = fuse(_ldpc.ldpc, _BOTH, "llr messages weights", state=3)
bcjr = fuse(_bcjr.bcjr, _BOTH, "llr")
cancel = fuse(_cancel.cancel, _GPU, "samples forward means taps", forward_only=_CPU)
correlate = fuse(_correlate.correlate, _BOTH, "signal weights")
demap = fuse(_demap.demap, _BOTH, "symbols variance prior_llr", points=_points.demap)
ep_gain = fuse(_ep_gain.ep_gain, _GPU, "predicted floored equalized_var cancel", forward_only=_CPU)
feedback = fuse(
    _feedback.feedback, _BOTH, "filtered causal variance gain prior_llr", points=_points.feedback
)
filters = fuse(_filters.filters, _BOTH, "taps noise_var causal_var anticausal_var")
list_search = fuse(
    _list_search.list_search, _BOTH, "filtered causal precision means variances prior_llr pruned"
)
perceptron = fuse(
    _perceptron.perceptron, _BOTH, "statistics hidden_weight hidden_bias output_weight output_bias"
)
rearrange = fuse(_rearrange.rearrange, _BOTH, "values")
soft_map = fuse(_soft_map.soft_map, _BOTH, "prior_llr", points=_points.soft_map)
stretched_feedback = fuse(
    _stretched_feedback.stretched_feedback,
    _BOTH,
    "filtered causal variance gain prior_llr",
    "feedback",
    points=_points.feedback,
)
error_ratio = fuse(
    _error_ratio.error_ratio, _BOTH, "symbols feedback posterior_var equalized_var feedback_var"
)
tail_biting = fuse(_tail_biting.tail_biting, _BOTH, "llr")
whiten = fuse(_whiten.whiten, _BOTH, "samples taps noise_var means variances")

# On some backends, these have kernels only under `torch.no_grad()`.
equalize = fuse(_equalize.equalize, (), forward_only=_BOTH)
mix_back = fuse(_mix_back.mix_back, (), forward_only=_BOTH)
scale_priors = fuse(_scale_priors.scale_priors, _CPU, "llr last factor echo", forward_only=_GPU)
posterior = fuse(
    _posterior.posterior,
    _GPU,
    "symbols variance prior_llr",
    forward_only=_CPU,
    points=_points.posterior,
)
spectral_filter = fuse(_spectral_filter.spectral_filter, (), forward_only=_BOTH)

# These have no backward kernels: their gradients come from the definitions.
channel_trellis = fuse(_channel_trellis.channel_trellis, _BOTH)
convolve = fuse(_convolve.convolve, _BOTH)
unsafe_feedback = fuse(_unsafe_feedback.unsafe_feedback, _BOTH)
distance = fuse(_distance.distance, _BOTH)
ldpc_encode = fuse(_ldpc_encode.ldpc_encode, _BOTH)
line_equations = fuse(_line_equations.line_equations, _CPU)
line_residual = fuse(_line_residual.line_residual, _CPU)
prediction = fuse(_prediction.prediction, _BOTH)
snapshot = fuse(_snapshot.snapshot, _CPU)
time_varying = fuse(_time_varying.time_varying, _BOTH)
