"""Trains the points, the front end and a canceller on a capture, through the list DFE."""

import copy
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.captures.alignment import CONTEXT
from torchdfe.captures.capture import Capture
from torchdfe.captures.fresh_noise import Renoised
from torchdfe.captures.loader import KnownBlocks
from torchdfe.captures.model import Model
from torchdfe.captures.regression import Regression
from torchdfe.captures.scoring import GROUP, best_scale, counted_llr, uncoded_receiver
from torchdfe.captures.shaping import Shaping, entropy
from torchdfe.captures.surrogate import has_rule
from torchdfe.checks import value_checks
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.errors import InputError
from torchdfe.link.frame import Frame

MOST_STEPS = 2400
_LEAST_SYMBOLS = 4096  # distinct ones
_MOST_VALIDATION = 1 << 17
_PASSES, _SURVIVORS = 4, 8
_BLOCKS, _SIZE = 16, 256  # in a step
_MARGIN = 12
_EPOCHS = 40
_RATE, _FRONT_END_RATE = 0.01, 0.002
_EARLY_PASSES = 0.1  # their weight in the loss
_AVERAGED = 0.07  # the share of the steps over which weights are averaged
_CHECKS, _PATIENCE = 12, 4
_SLACK = 0.03  # of the linear error, given up for a short target

log = logging.getLogger("torchdfe")


def learn(
    training: Capture, linear: Model, steps: int | None, seed: int, show: Callable[[float], None]
) -> Model | None:
    """Return what was learned, if it does clearly better than `linear` on a validation part."""
    check_pattern(training)
    if training.distinct < _LEAST_SYMBOLS:
        log.info(
            "Kept the linear receiver: learning needs %s distinct symbols, and there are %s",
            *(f"{_LEAST_SYMBOLS:,}", f"{training.distinct:,}"),
        )
        return None
    held = min(training.distinct // 5, _MOST_VALIDATION)
    last = int(np.flatnonzero(training.counted)[-1]) + 1
    validation = training.part(int(np.flatnonzero(training.counted)[-held]), last)
    rest = training.part(0, validation.start - training.start).without(validation.seen)
    # Blocks of which most symbols count.
    sums = np.r_[0, np.cumsum(rest.counted)]
    starts = torch.from_numpy(np.flatnonzero(sums[_SIZE:-1] - sums[: -_SIZE - 1] > _SIZE // 2))
    steps = steps or min(max(_EPOCHS * len(starts) // (_BLOCKS * _SIZE), 200), MOST_STEPS)
    generator = torch.Generator().manual_seed(seed)
    learner = _Learner(rest, linear, steps, generator)
    best, lowest, waited, every = linear, math.inf, 0, max(steps // _CHECKS, 20)
    for done in range(1, steps + 1):
        rate = min(20 * done / steps, 1) * (1 + math.cos(math.pi * (done - 1) / steps)) / 2
        learner.step(starts[torch.randint(len(starts), (_BLOCKS,), generator=generator)], rate)
        show(done / steps)
        if (steps - done) % every == 0:
            model, waited = learner.model(), waited + 1
            if (loss := float(_losses(model, validation, _SURVIVORS).mean())) < lowest:
                best, lowest, waited = model, loss, 0
            log.debug("Step %d: validation loss %.6f", done, loss)
            if waited == _PATIENCE:
                break
    before, after = _losses(linear, validation), _losses(best, validation)
    gains = before - after
    helps = gains.mean() > max(2 * gains.std() / len(gains) ** 0.5, 0.01 * before.mean(), 1e-6)
    width, most = training.constellation.bits_per_symbol, entropy(validation)
    log.info(
        "%s: after %s steps, the GMI of %s validation symbols is %.4f learned and %.4f linear",
        "Learning helps" if helps else "Kept the linear receiver",
        *(f"{done:,}", f"{held:,}", most - width * after.mean(), most - width * before.mean()),
    )
    return best if helps else None


def check_pattern(training: Capture) -> None:
    if (size := training.pattern.size) < min(
        len(training.stream) - 2 * CONTEXT, 2 * _LEAST_SYMBOLS
    ):
        raise InputError(
            f"a network would learn a pattern of {size:,} symbols by heart; learning needs a "
            f"period of {2 * _LEAST_SYMBOLS:,}, or symbols that do not repeat"
        )
    if has_rule(training):
        raise InputError(
            "the sent symbols follow a rule, as a PRBS does, and a network would learn that rule; "
            "learning needs random symbols"
        )


class _Learner:
    def __init__(
        self, part: Capture, linear: Model, steps: int, generator: torch.Generator
    ) -> None:
        device = linear.front_end.weight.device
        front_end = Regression(part, Shaping.of(part)).front_end(linear.length, _SLACK)
        is_real = front_end.target.shape[1] == 1
        canceller = NeuralCanceller(
            part.constellation, sees_samples=True, real=is_real, passes=_PASSES
        )
        whole = copy.copy(part)
        whole.counted = np.ones(len(part), bool)  # the points only need a start
        known = KnownBlocks(front_end, whole, _SIZE)
        frame = Frame(part.constellation, block_size=_SIZE)
        canceller.fit_points(frame, known(list(known.starts[:256])))
        self.trained = nn.ModuleList([front_end.requires_grad_(), canceller]).to(device)
        # Few symbols are in doubt, so each step is noisy. What counts is the weights' recent mean.
        decay = 1 - 1 / max(_AVERAGED * steps, 1)
        self.averaged = AveragedModel(self.trained, multi_avg_fn=get_ema_multi_avg_fn(decay))
        self.part, self.bits = Renoised(part, steps // 2, generator), part.bits
        self.own = Model(front_end, linear.baseline, canceller)
        equalizer = ListDFE(canceller.constellation, _SURVIVORS)
        self.receiver = uncoded_receiver(self.own, part, equalizer, _SIZE + 2 * _MARGIN)
        self.decided = torch.cat([torch.from_numpy(x) for x in (part.earlier, part.labels)])
        groups = [{"params": x.parameters()} for x in self.trained]
        self.optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0, fused=True)

    @torch.enable_grad()
    def step(self, starts: Tensor, rate: float) -> None:
        blocks = self.own.blocks(self.part, starts - _MARGIN, _SIZE + 2 * _MARGIN, self.decided)
        with value_checks(False):
            llr = self.receiver(*blocks).llr.unflatten(2, (_SIZE + 2 * _MARGIN, -1))
        places = starts[:, None] + torch.arange(_SIZE)
        signs = 2.0 * self.bits[places].to(llr.device) - 1
        counted = torch.from_numpy(self.part.counted)[places].to(llr.device)[:, None, :, None]
        losses = (softplus(llr[:, :, _MARGIN:-_MARGIN] * signs[:, None]) * counted).mean((0, 2, 3))
        self.optimizer.zero_grad()
        (losses[-1] + _EARLY_PASSES * losses[:-1].sum()).backward()
        if not nn.utils.clip_grad_norm_(self.trained.parameters(), 1.0).isfinite():
            return
        for group, peak in zip(self.optimizer.param_groups, (_FRONT_END_RATE, _RATE), strict=True):
            group["lr"] = peak * rate
        self.optimizer.step()
        self.averaged.update_parameters(self.trained)

    def model(self) -> Model:
        parts: Any = copy.deepcopy(self.averaged.module).requires_grad_(False)
        return Model(parts[0], self.own.baseline, parts[1])


def _losses(model: Model, part: Capture, survivors: int | None = None) -> Tensor:
    """Return the cross-entropy of each group of symbols, in bits a bit."""
    points = part.constellation if model.canceller is None else model.canceller.constellation
    llr, bits, _ = counted_llr(model, [part], ListDFE(points, survivors))
    losses = softplus(best_scale(llr, bits) * llr * (2.0 * bits - 1)).mean(1) / math.log(2)
    return losses.unfold(0, GROUP // 4, GROUP // 4).mean(1)
