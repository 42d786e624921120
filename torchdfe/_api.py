"""The public API. Every name here is a promise to users; all else is internal."""

from torchdfe.analysis.exit_chart import ExitCurve, decoder_exit_curve, exit_curve, exit_trajectory
from torchdfe.analysis.rates import Rates, achievable_rates, information_rate, matched_filter_bound
from torchdfe.calibration.calibration import Calibration
from torchdfe.cancellers.neural_canceller import Cancellation, NeuralCanceller
from torchdfe.captures.capture import Capture
from torchdfe.captures.fit import CaptureFit
from torchdfe.captures.scoring import Score
from torchdfe.checks import value_checks
from torchdfe.codes.codewords import Codewords
from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.codes.ldpc_code import LDPCCode
from torchdfe.decoders.bcjr import BCJR, Decoded
from torchdfe.decoders.ldpc_decoder import LDPCDecoded, LDPCDecoder
from torchdfe.equalizers.classic_dfe import ClassicDFE
from torchdfe.equalizers.equalizer import Detection
from torchdfe.equalizers.fd_equalizer import FDEqualizer
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.equalizers.iv_le import IVLE
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.equalizers.lou_dfe import LouDFE
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.equalizers.tao_dfe import TaoDFE
from torchdfe.equalizers.tv_equalizer import TVEqualizer
from torchdfe.errors import InputError
from torchdfe.estimation.channel_estimator import ChannelEstimate, ChannelEstimator
from torchdfe.estimation.channel_tracker import ChannelTracker
from torchdfe.io.vectors import read_points, read_taps
from torchdfe.link.amplifiers import RappAmplifier, SalehAmplifier
from torchdfe.link.channel import Channel
from torchdfe.link.constellation import Constellation
from torchdfe.link.converter import Converter
from torchdfe.link.demapper import Demapper
from torchdfe.link.fading_channel import FadingChannel
from torchdfe.link.frame import Frame
from torchdfe.link.link import Link, Transmission
from torchdfe.link.measured_channel import MeasuredChannel
from torchdfe.link.response import ChannelResponse
from torchdfe.link.soft_mapper import SoftMapper, SoftSymbols
from torchdfe.modem.modem import Message, Modem
from torchdfe.modem.waveform import Waveform
from torchdfe.ops.backend import use_backend
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.prediction.predictor import BitPredictor, BlockStatistics, SymbolPredictor
from torchdfe.receiver.protocols import Canceller, Decoder, Equalizer, Estimator
from torchdfe.receiver.turbo_receiver import Reception, TurboReceiver
from torchdfe.report.sweep_result import SweepResult
from torchdfe.runs.failures import read_failures
from torchdfe.simulation.own_sweep import required_snr, sweep
from torchdfe.simulation.search import RequiredSNR

__all__ = [
    "BCJR",
    "IVDFE",
    "IVLE",
    "BitPredictor",
    "BlockStatistics",
    "Calibration",
    "Cancellation",
    "Canceller",
    "Capture",
    "CaptureFit",
    "Channel",
    "ChannelEstimate",
    "ChannelEstimator",
    "ChannelResponse",
    "ChannelTracker",
    "ClassicDFE",
    "Codewords",
    "Constellation",
    "Converter",
    "ConvolutionalCode",
    "Decoded",
    "Decoder",
    "Demapper",
    "Detection",
    "Equalizer",
    "Estimator",
    "ExitCurve",
    "FDEqualizer",
    "FadingChannel",
    "Frame",
    "InputError",
    "LDPCCode",
    "LDPCDecoded",
    "LDPCDecoder",
    "Link",
    "ListDFE",
    "LouDFE",
    "MAPEqualizer",
    "MeasuredChannel",
    "Message",
    "Modem",
    "NeuralCanceller",
    "NeuralPredictor",
    "RappAmplifier",
    "Rates",
    "Reception",
    "RequiredSNR",
    "SalehAmplifier",
    "Score",
    "SoftMapper",
    "SoftSymbols",
    "SweepResult",
    "SymbolPredictor",
    "TVEqualizer",
    "TaoDFE",
    "Transmission",
    "TurboReceiver",
    "Waveform",
    "achievable_rates",
    "decoder_exit_curve",
    "exit_curve",
    "exit_trajectory",
    "information_rate",
    "matched_filter_bound",
    "read_failures",
    "read_points",
    "read_taps",
    "required_snr",
    "sweep",
    "use_backend",
    "value_checks",
]
