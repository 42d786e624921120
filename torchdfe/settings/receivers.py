"""The receivers by name. A new receiver is one new file and one line in `EQUALIZERS`."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """How to build a receiver. It names its class, so that `--help` needs no PyTorch."""

    title: str  #: for a legend
    equalizer: str  #: `file.Class` in `torchdfe.equalizers`
    fixed: Mapping[str, Any] = {}  #: its keyword arguments
    options: tuple[str, ...] = ()  #: fields of `ReceiverSettings`, as further keyword arguments


#: Every receiver has these options. They go to `TurboReceiver` and its estimator.
LOOP_OPTIONS = ("iterations", "llr_scale", "early_stop", "best_pass", "reestimate", "canceller")
#: These too. They go to the decoder of an LDPC code.
LDPC_OPTIONS = ("rounds", "check_rule")
_IV = ("stretch",)
_PREDICTION = (*_IV, "beta", "predictor", "prediction_steps", "calibration")
_EP = (*_PREDICTION, "self_iterations")

EQUALIZERS = {
    "iv-dfe-ep": Kind("IV DFE EP", "iv_dfe.IVDFE", {"feedback": "ep"}, _EP),
    "iv-dfe-app": Kind("IV DFE APP", "iv_dfe.IVDFE", {"feedback": "app"}, _PREDICTION),
    "iv-dfe-perfect": Kind("IV DFE, perfect feedback", "classic_dfe.ClassicDFE", {}, _IV),
    "iv-dfe-hard": Kind("IV DFE, hard feedback", "classic_dfe.ClassicDFE", {"hard": True}, _IV),
    "iv-le": Kind("IV LE", "iv_le.IVLE", {}, _IV),
    "tv-le": Kind("TV LE", "tv_equalizer.TVEqualizer", {"feedback": "prior"}),
    "tv-dfe-app": Kind("TV DFE APP", "tv_equalizer.TVEqualizer", {"feedback": "app"}),
    "tv-dfe-ep": Kind("TV DFE EP", "tv_equalizer.TVEqualizer", {"feedback": "ep"}),
    "lou": Kind("Lou's DFE", "lou_dfe.LouDFE", {}, _IV),
    "tao": Kind("Tao's DFE", "tao_dfe.TaoDFE", {}, _IV),
    "list-dfe": Kind("List DFE", "list_dfe.ListDFE", {}, ("survivors", "calibration")),
    "fd-ep": Kind(
        "FD EP", "fd_equalizer.FDEqualizer", {}, ("self_iterations", "damping", "calibration")
    ),
    "map": Kind("MAP", "map_equalizer.MAPEqualizer"),
}


class Case(NamedTuple):
    """What decides which changes a curve has met."""

    is_real: bool  #: whether the points lie on a line
    varies: bool = False  #: whether the taps may change within a block, or have several branches
    is_estimated: bool = False
    options: Mapping[str, Any] = {}
    is_ldpc: bool = False


def _has_new_defaults(case: Case) -> bool:
    return not case.options.get("beta") or bool(case.options.get("calibration"))


_STATIC = [name for name, kind in EQUALIZERS.items() if "stretch" in kind.options]
#: Each change to counts that has been released: its receivers, and where it shows. Add a line for a
#: new one, and remove none: stored sweeps then never add to counts from before it.
CHANGES: list[tuple[Collection[str], Callable[[Case], Any]]] = [
    (["iv-dfe-ep", "iv-dfe-app"], lambda _: True),  # defaults that follow the points and the SNR
    (EQUALIZERS.keys() - {"list-dfe", "map"}, lambda case: case.is_real),  # widely linear filters
    (_STATIC, lambda case: case.varies or case.is_estimated),  # the design of stretches
    (EQUALIZERS, lambda case: case.is_estimated),  # the tracker
    (["list-dfe"], lambda case: (case.options.get("survivors") or 0) > 12),  # their tempering
    (["fd-ep"], lambda _: True),  # measured variances, and the limit on its LLRs
    (["iv-dfe-ep", "iv-dfe-app"], _has_new_defaults),  # perfect feedback sooner, and a fading echo
    (["list-dfe"], lambda case: case.is_ldpc),  # the factor on its own LLRs
]


def revision(name: str, case: Case) -> int:
    """Return a number that rises whenever a release changes this receiver's counts."""
    return 1 + sum(name in names and bool(shows(case)) for names, shows in CHANGES)


RECEIVER_HELP = (
    f"one or more of {', '.join(EQUALIZERS)}; options for one entry follow colons, as in "
    "iv-le,iv-dfe-ep:calibration=general:iterations=2"
)
