"""The public API. Every name here is a promise to users; all else is internal."""

from torchdfe.analysis.exit_chart import ExitCurve, decoder_exit_curve, exit_curve, exit_trajectory
from torchdfe.analysis.rates import Rates, achievable_rates, information_rate, matched_filter_bound
from torchdfe.checks import value_checks
from torchdfe.errors import InputError
from torchdfe.io.vectors import read_points, read_taps
from torchdfe.link.channel import Channel
from torchdfe.link.constellation import Constellation
from torchdfe.link.convolutional_code import ConvolutionalCode
from torchdfe.link.frame import Frame
from torchdfe.link.link import Link, Transmission
from torchdfe.ops.backend import use_backend
from torchdfe.receiver.bcjr import BCJR, Decoded
from torchdfe.receiver.calibration import Calibration
from torchdfe.receiver.channel_estimator import ChannelEstimate, ChannelEstimator
from torchdfe.receiver.classic_dfe import ClassicDFE
from torchdfe.receiver.demapper import Demapper
from torchdfe.receiver.equalizer import Detection
from torchdfe.receiver.iv_dfe import IVDFE
from torchdfe.receiver.iv_le import IVLE
from torchdfe.receiver.lou_dfe import LouDFE
from torchdfe.receiver.map_equalizer import MAPEqualizer
from torchdfe.receiver.neural_predictor import NeuralPredictor
from torchdfe.receiver.predictor import BitPredictor, BlockStatistics, SymbolPredictor
from torchdfe.receiver.soft_mapper import SoftMapper, SoftSymbols
from torchdfe.receiver.tao_dfe import TaoDFE
from torchdfe.receiver.turbo_receiver import Reception, TurboReceiver
from torchdfe.receiver.tv_equalizer import TVEqualizer

__all__ = [
    "BCJR",
    "IVDFE",
    "IVLE",
    "BitPredictor",
    "BlockStatistics",
    "Calibration",
    "Channel",
    "ChannelEstimate",
    "ChannelEstimator",
    "ClassicDFE",
    "Constellation",
    "ConvolutionalCode",
    "Decoded",
    "Demapper",
    "Detection",
    "ExitCurve",
    "Frame",
    "InputError",
    "Link",
    "LouDFE",
    "MAPEqualizer",
    "NeuralPredictor",
    "Rates",
    "Reception",
    "SoftMapper",
    "SoftSymbols",
    "SymbolPredictor",
    "TVEqualizer",
    "TaoDFE",
    "Transmission",
    "TurboReceiver",
    "achievable_rates",
    "decoder_exit_curve",
    "exit_curve",
    "exit_trajectory",
    "information_rate",
    "matched_filter_bound",
    "read_points",
    "read_taps",
    "use_backend",
    "value_checks",
]
