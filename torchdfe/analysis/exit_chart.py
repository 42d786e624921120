"""Extrinsic information transfer (EXIT): curves, trajectories and the area theorem."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchdfe.analysis.information import gaussian_llr, mutual_information
from torchdfe.checks import check_module
from torchdfe.decoders.codewords_decoder import default_decoder
from torchdfe.errors import InputError, check_count
from torchdfe.link.frame import PRIOR_LIMIT, Frame
from torchdfe.link.link import Link, random_bits
from torchdfe.receiver.protocols import decode
from torchdfe.receiver.segments import Framing
from torchdfe.receiver.turbo_receiver import TurboReceiver, arguments


class ExitCurve(NamedTuple):
    """Mutual information with the coded bits, from 0 to 1."""

    prior: list[float]  #: I_A, of what goes in
    extrinsic: list[float]  #: I_E, of what comes out

    @property
    def area(self) -> float:
        """For an equalizer, Q times this is the rate that a matched code can reach."""
        return float(np.trapezoid(self.extrinsic, self.prior))


def _grid(points: int) -> list[float]:
    return np.linspace(0, 1, check_count("points", points, 2, 1001)).tolist()


def without_code(link: Link, cyclic_prefix: int = 0) -> Link:
    """Return a link of bare blocks of the same points, over the same channel."""
    frame = Frame(
        link.frame.constellation, block_size=link.frame.block_size, cyclic_prefix=cyclic_prefix
    )
    return Link(frame.to(link.frame.block_index.device), link.channel, **link.impairments)


@torch.no_grad()
def exit_curve(
    equalizer: nn.Module,
    link: Link,
    esn0_db: float,
    *,
    blocks: int = 256,
    points: int = 11,
    generator: torch.Generator | None = None,
) -> ExitCurve:
    """Measure an equalizer under consistent Gaussian priors. The link's code is not used."""
    check_module("link", link, Link)
    if isinstance(equalizer, TurboReceiver):
        raise InputError("equalizer is a whole TurboReceiver; pass its .equalizer")
    bare = without_code(link, link.frame.cyclic_prefix)
    sent, extrinsic = bare(blocks, esn0_db, generator), []
    frames = TurboReceiver(bare.frame, equalizer).blocks(*sent[2:])
    framing = Framing(bare.frame, frames.length, equalizer)
    for information in _grid(points):
        prior = gaussian_llr(sent.bits, information, generator).clamp(-PRIOR_LIMIT, PRIOR_LIMIT)
        detection, _ = framing.equalize(frames, prior.to(sent.noise_var.dtype), 0, None)
        extrinsic.append(mutual_information(detection.llr, sent.bits))
    return ExitCurve(_grid(points), extrinsic)


@torch.no_grad()
def decoder_exit_curve(
    frame: Frame,
    decoder: nn.Module | None = None,
    *,
    blocks: int = 256,
    points: int = 21,
    generator: torch.Generator | None = None,
) -> ExitCurve:
    """Measure a first pass of the decoder, by default the code's, on the bits that are sent."""
    check_module("frame", frame, Frame)
    if frame.code is None:
        raise InputError("the frame has no code, so there is no decoder to measure")
    decoder = default_decoder(frame.code) if decoder is None else decoder
    count, device = check_count("blocks", blocks, 1), frame.block_index.device
    bits = frame.encode(random_bits(count, frame.info_bits, generator, device))
    coded, extrinsic = frame.codeword_index < frame.coded_bits, []
    for information in _grid(points):
        given = frame.to_decoder(gaussian_llr(bits, information, generator))
        llr = decode(decoder, given, frame.info_bits, 0, None).extrinsic_llr
        extrinsic.append(mutual_information(frame.to_equalizer(llr)[:, coded], bits[:, coded]))
    return ExitCurve(_grid(points), extrinsic)


@torch.no_grad()
def exit_trajectory(
    receiver: TurboReceiver,
    link: Link,
    esn0_db: float,
    *,
    blocks: int = 256,
    generator: torch.Generator | None = None,
) -> ExitCurve:
    """Measure what goes into and comes out of the equalizer at each pass of a running receiver."""
    check_module("receiver", receiver, TurboReceiver)
    check_module("link", link, Link)
    sent, frame = link(blocks, esn0_db, generator), link.frame
    coded = frame.codeword_index < frame.coded_bits
    bits, prior, extrinsic = frame.encode(sent.bits)[:, coded], [0.0], []
    for detection, decoded, *_ in receiver.passes(receiver.blocks(*arguments(receiver, sent))):
        extrinsic.append(mutual_information(detection.llr[:, coded], bits))
        prior.append(mutual_information(frame.to_equalizer(decoded.extrinsic_llr)[:, coded], bits))
    return ExitCurve(prior[:-1], extrinsic)
