"""Receives a capture block by block, and counts what went wrong."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from torchdfe.build.devices import bytes_per_block
from torchdfe.captures.capture import EARLIER, Capture
from torchdfe.captures.emulated_code import EmulatedCode
from torchdfe.captures.model import Model
from torchdfe.captures.shaping import entropy, reweighted
from torchdfe.errors import InputError
from torchdfe.link.frame import Frame
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.report.result import Errors, ber_interval

GROUP = 256  # symbols whose errors count as one draw, since errors come in bursts
_BURST = 8  # further wrong bits that the interval allows for
_SUREST = 20.0  # LLR; one unforeseen sample must not cost the GMI thousands of bits
_BLOCK = 1024
_OVERLAP = 12  # symbols on which two blocks are compared
_EAGER_TURNS = 2
_BATCH_BYTES, _BATCH_SYMBOLS = 1 << 29, 1 << 16
_SHOWN = 1 << 15  # equalized symbols that are kept
_CHUNK = 1 << 20

log = logging.getLogger("torchdfe")


class Score(NamedTuple):
    """How a receiver did. With a code, bits and LLRs are those of the information."""

    bits: int
    bit_errors: int
    ber: float
    ber_low: float  #: the ends of a 95 % interval
    ber_high: float
    gmi: float | None  #: in bits a symbol; None with a code
    llr: Tensor  #: [bits]
    sent_bits: Tensor  #: uint8 [bits]
    start: int  #: the first symbol that counts, in the whole capture
    symbols: Tensor | None  #: the first equalized ones, if the equalizer has such


def uncoded_receiver(model: Model, part: Capture, equalizer: nn.Module, size: int) -> TurboReceiver:
    frame = Frame(part.constellation, block_size=size)
    iterations = 0 if model.canceller is None else len(model.canceller.networks) - 1
    receiver = TurboReceiver(frame, equalizer, iterations=iterations, canceller=model.canceller)
    return receiver.to(model.front_end.weight.device)


class Received(NamedTuple):
    llr: Tensor  #: [symbols, Q]
    decided: Tensor  #: the labels, after the `EARLIER` ones that were known
    symbols: Tensor | None  #: the first equalized ones


@torch.no_grad()
def receive(model: Model, part: Capture, equalizer: nn.Module) -> Received:
    """Equalize blocks that overlap, side by side.

    On a severe channel, a search that starts among unknown symbols may never find its way. A block
    that enters its own part at odds with the block before is run again, from that one's decisions.
    """
    own, margin = min(_BLOCK, len(part)), model.margin()
    receiver = uncoded_receiver(model, part, equalizer, own + 2 * margin)
    count, width = -(-len(part) // own), part.constellation.bits_per_symbol
    llr, shown = torch.empty(count, own, width, dtype=torch.float32), dict[int, Tensor]()
    decided = pad(torch.from_numpy(part.earlier), (0, count * own), value=-1)
    entries = torch.empty(count, _OVERLAP, dtype=torch.int16)
    due, weights = torch.arange(count), 2 ** torch.arange(width).flip(0)
    back = count * own - len(part)  # by which the last block starts early, to end with the part
    is_stale = torch.ones(count, dtype=torch.bool)  # whether the block before has news for it
    for turn in itertools.count():
        for some in _batches(receiver, model, due):
            starts = some * own - margin - back * (some == count - 1)
            is_stale[some] = turn == 0
            received = receiver(*model.blocks(part, starts, own + 2 * margin, decided))
            found = received.llr[:, -1].unflatten(1, (-1, width)).cpu()
            symbols = getattr(received.detection, "symbols", None)
            if some[-1] == count - 1:
                found[-1] = found[-1].roll(-back, 0)
            labels = ((found < 0) * weights).sum(2).short()
            llr[some] = found[:, margin:-margin]
            entries[some] = labels[:, margin - _OVERLAP : margin]
            decided[EARLIER:].view(count, own)[some] = labels[:, margin:-margin]
            is_stale[some[some < count - 1] + 1] = True
            decided[EARLIER + len(part) :] = -1
            for row, block in enumerate(some[some * own < _SHOWN].tolist()):
                first = margin + back * (block == count - 1)
                shown |= {} if symbols is None else {block: symbols[row, first:-margin].cpu()}
        exits = decided[EARLIER - _OVERLAP :].unfold(0, _OVERLAP, own)[:count]
        is_due = is_stale & ((entries != exits).sum(1) > _OVERLAP // 4)
        is_due[0] = False
        if turn >= _EAGER_TURNS:  # from here on, each waits for the one before
            is_due[1:] &= ~is_due[:-1].clone()
        if model.length == 1 or not len(due := is_due.nonzero()[:, 0]):
            break
    symbols = torch.cat(list(shown.values()))[: min(len(part), _SHOWN)] if shown else None
    return Received(llr.flatten(0, 1)[: len(part)], decided, symbols)


def counted_llr(
    model: Model, parts: list[Capture], equalizer: nn.Module
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the LLRs and the bits [symbols, Q] that count, and the first equalized symbols."""
    llrs, _, symbols = zip(*(receive(model, x, equalizer) for x in parts), strict=True)
    counted = torch.from_numpy(np.concatenate([x.counted for x in parts]))
    llr, bits = (torch.cat(x) if len(x) > 1 else x[0] for x in (llrs, [x.bits for x in parts]))
    llr, bits = (llr, bits) if counted.all() else (llr[counted], bits[counted])  # copies are large
    return reweighted(llr, model.log_ratios), bits, symbols[0]


def score_uncoded(model: Model, parts: list[Capture], equalizer: nn.Module, scale: float) -> Score:
    llr, bits, symbols = counted_llr(model, parts, equalizer)
    llr = llr.mul_(scale).clamp_(-_SUREST, _SUREST).flatten()
    width, bits = bits.shape[1], bits.flatten()
    gmi = entropy(*parts) - width * cross_entropy(llr, bits)
    seen = np.any([x.seen for x in parts], 0)
    if (repeats := len(bits) / width / seen.sum()) == 1:
        errors = group_errors(llr, bits, GROUP * width)
    else:  # the repeats of a place go wrong together, so they are one draw
        ranks = np.cumsum(seen)[np.concatenate([x.places[x.counted] for x in parts])] - 1
        size = min(GROUP, seen.sum() // 16 + 1)
        errors = np.bincount(ranks // size, group_errors(llr, bits, width))
    counts = _counts(errors, len(bits), max(_BURST, float(repeats)))
    return Score(*counts, gmi, llr, bits, parts[0].start, symbols)


@torch.no_grad()
def score_coded(
    model: Model, stretches: list[Capture], given: TurboReceiver, scale: float
) -> Score:
    frame, margin, device = given.frame, model.margin(), model.front_end.weight.device
    own, longest = frame.size, max(map(len, stretches))
    if own > longest:
        raise InputError(f"a codeword takes {own:,} symbols, and only {longest:,} are tested")
    assert given.decoder is not None
    code = EmulatedCode(frame, given.decoder, margin)
    order = torch.arange(code.coded_bits)
    receiver = TurboReceiver(
        Frame(stretches[0].constellation, code, block_size=own + 2 * margin, interleaver=order),
        given.equalizer,
        code,
        iterations=given.iterations,
        llr_scale=scale,
        early_stop=given.early_stop,
        best_pass=given.best_pass,
        canceller=model.canceller,
    ).to(device)
    parts = [x.part(0, len(x) // own * own) for x in stretches if len(x) >= own]
    is_fresh = [(x.counted == x.intact).reshape(-1, own).all(1) for x in parts]
    if 8 * sum(x.sum() for x in is_fresh) < sum(map(len, is_fresh)):
        log.warning("the pattern is too short for codewords on other places than the fit's")
        is_fresh = [np.ones_like(x) for x in is_fresh]
    llrs, messages, generator = [], [], torch.Generator().manual_seed(0)
    for part, is_word in zip(parts, is_fresh, strict=True):
        sent = part.bits.view(len(is_word), -1)
        intact = torch.from_numpy(part.intact).view(-1, own)
        decided = receive(model, part, given.equalizer).decided if model.length > 1 else None
        for some in _batches(given, model, torch.from_numpy(np.flatnonzero(is_word))):
            messages.append(code.draw(sent[some].to(device), intact[some].to(device), generator))
            blocks = model.blocks(part, some * own - margin, own + 2 * margin, decided)
            llrs.append(receiver(*blocks).llr[:, -1].cpu().clone())
    llr, bits = torch.cat(llrs).flatten(), torch.cat(messages).flatten()
    counts = _counts(group_errors(llr, bits, frame.info_bits), len(bits))
    return Score(*counts, None, llr, bits, parts[0].start, None)


def _batches(receiver: TurboReceiver, model: Model, blocks: Tensor) -> Sequence[Tensor]:
    fitting = _BATCH_BYTES // bytes_per_block(receiver, model.length)
    most = min(fitting, max(_BATCH_SYMBOLS // receiver.frame.size, 16))
    return blocks.split(1 << max(most, 1).bit_length() - 1) if len(blocks) else []


def cross_entropy(llr: Tensor, bits: Tensor) -> float:
    """Return the mean of log2(1 + exp(-s·llr)), where s = ±1 is the sent bit's sign."""
    pieces = zip(llr.flatten().split(_CHUNK), bits.flatten().split(_CHUNK), strict=True)
    losses = (softplus(x.clamp(-_SUREST, _SUREST) * (2.0 * b - 1)) for x, b in pieces)
    total = sum(float(x.sum(dtype=torch.float64)) for x in losses)
    return total / max(bits.numel(), 1) / math.log(2)


def best_scale(llr: Tensor, bits: Tensor) -> float:
    """Return the factor on the LLRs that gives the highest GMI. Without errors it stays near 1."""
    from scipy.optimize import minimize_scalar

    def cost(log_scale: float) -> float:
        return cross_entropy(math.exp(log_scale) * llr, bits) * bits.numel() + 10 * log_scale**2

    return math.exp(minimize_scalar(cost, bounds=(-4, 1), options={"xatol": 1e-3}).x)


def group_errors(llr: Tensor, bits: Tensor, size: int) -> np.ndarray:
    """Count the wrong decisions among each `size` bits."""
    wrong = pad((llr < 0).view(torch.uint8) ^ bits, (0, -len(bits) % size)).view(-1, size)
    return torch.cat([x.sum(1) for x in wrong.split(max(_CHUNK // size, 1))]).numpy()


def _counts(
    errors: np.ndarray, bits: int, burst: float | None = None
) -> tuple[int, int, float, float, float]:
    """Return the first fields of a `Score`, from the wrong bits in each independent group."""
    tally = Errors(int(errors.sum()), int((errors > 0).sum()), int(np.square(errors).sum()))
    interval = ber_interval(tally, len(errors), bits / len(errors), burst)
    return bits, tally.bits, tally.bits / bits, *interval
