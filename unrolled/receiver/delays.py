"""Where in its range the users of a frame arrive, as far as y shows it before any layer has run.

The first pass must allow for early and for late users. With equal room for both, it would carry far fewer.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unrolled.common.devices import in_double_on_the_cpu
from unrolled.detector.observation import squared
from unrolled.link.channels.prior import ChannelPrior
from unrolled.receiver.inputs import FadingInputs

PER_RESOLUTION, MIN_DELAYS = 3, 9  # the delays that are tried, in each that N chips can tell apart
NOTICED, CLEAR = 1.0, 2.0  # standard deviations of the matched power
LEAST_WEIGHT, UNDECIDED_WEIGHT = 0.03, 1.0


def _matched_by_lag(inputs: FadingInputs) -> Tensor:
    """Σ y[n]·conj(y[m]) times the codes' Σ conj(s[n])·s[m], [F, N, N]. On average, the covariance."""
    y = inputs.y.detach().unflatten(2, (inputs.antennas, -1))
    codes = (inputs.h[:, None] if inputs.slot_codes is None else inputs.slot_codes).detach()
    y, codes = (
        values / values.abs().flatten(1).amax(1).clamp_min(1e-30).view(-1, 1, 1, 1) for values in (y, codes)
    )
    by_set = y.permute(0, 3, 1, 2) if codes.shape[1] > 1 else y.flatten(2)[:, None]
    of_y = (by_set @ by_set.mH).unflatten(0, (-1, len(codes)))
    return (of_y * (codes @ codes.mH).conj()).sum(2).flatten(0, 1)


def covariance_over_chips(inputs: FadingInputs, envelope: ChannelPrior) -> Tensor:
    """[F, N, N], of the envelope's delays. Each weighs by the power that all codes, so delayed, find in y."""
    matched, known = in_double_on_the_cpu(_matched_by_lag(inputs)), envelope.physical
    chips = matched.shape[-1]
    ends = [known[name] * known["subcarrier_spacing"] for name in ("min_timing_offset", "max_timing_offset")]
    count = max(MIN_DELAYS, round(PER_RESOLUTION * chips * (ends[1] - ends[0])))
    cycles = torch.arange(chips)[:, None] * torch.linspace(ends[0], ends[1], count, dtype=torch.float64)
    ramps = torch.exp(-2j * math.pi * cycles)

    # The diagonal is the same for every delay. Without users of its own, a delay gets the sum of the rest.
    diagonal = matched.diagonal(dim1=1, dim2=2).real
    between = matched - torch.diag_embed(diagonal)
    deviation = squared(between).sum(dim=(1, 2)).sqrt() + 1e-4 * diagonal.sum(1) + 1e-300
    scores = (ramps.conj() * (between @ ramps)).sum(1).real / deviation[:, None]
    # Few users do not stand out, but they can afford equal weights.
    undecided = UNDECIDED_WEIGHT * torch.exp(-(scores.amax(1, keepdim=True) - CLEAR).relu())
    weights = softplus(scores - NOTICED, beta=2) + undecided + LEAST_WEIGHT
    return (ramps * weights[:, None]) @ ramps.mH
