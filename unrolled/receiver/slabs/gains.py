"""Users' mean powers β: as given, or learned from the frame."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.common.checks import as_flags, as_prior
from unrolled.common.tensors import constant
from unrolled.detector.learned import Positive
from unrolled.detector.observation import squared
from unrolled.receiver.observation import TYPICAL_ACTIVITY

NEPERS = math.log(10) / 10  # in a dB of power
LEVELS, REACH = 15, 3.0  # the grid's values, and its half-width in standard deviations
MAX_SPREAD = 25 * NEPERS
MAX_LOG_GAIN = 30.0
AUDIBLE = 2.0  # standard deviations of a silent user's measured power


class Gains(NamedTuple):
    """What is believed of the gains before a user's own messages are seen."""

    levels: Tensor  # [L, K or 1, 1, F]: the values that β may take. Known gains are one level
    log_weights: Tensor  # [L, 1, 1, 1]
    centre: Tensor | None = None  # [F]: the mean of ln β, if the gains are unknown

    def audible(self, v: Tensor, looks: int) -> "Gains":
        """With no level too weak to be told from silence in this many values of the variance v [K, J, F].

        Such a level would fit every silent user, and p_a would grow to match.
        """
        floor = AUDIBLE / math.sqrt(looks) * v.mean(1, keepdim=True)
        return self if self.centre is None else self._replace(levels=torch.maximum(self.levels, floor))

    def estimate(self, weights: Tensor) -> Tensor:
        """The mean in dB under each user's weights on the levels: [L, K, 1, F] to [K, 1, F]."""
        return (weights * self.levels.log()).sum(0).exp()


def gaussian_evidence(energy: Tensor, v: Tensor, gain: Tensor, antennas: int) -> Tensor:
    """ln CN(q; 0, (β + v)·I)/CN(q; 0, v·I), where `energy` is |q|² over the antennas."""
    precision = v.reciprocal()
    snr = gain * precision
    return (energy * precision * (snr / (snr + constant(1, snr)))).sub(snr.log1p(), alpha=antennas)


def gaussian_moments(q: Tensor, v: Tensor, levels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A `Fit`'s mean and variance for CN(0, β·I), from q [2M, K, J, F] and weights on the levels of β."""
    shrinkage = levels / (levels + v)
    if len(shrinkage) == 1:  # known gains
        return shrinkage * q, shrinkage * v / 2
    factor = (weights * shrinkage).sum(0)
    scatter = (weights * squared(shrinkage - factor)).sum(0) * squared(q).mean(0)
    return factor * q, (factor * v / 2 + scatter)[None]


class GainPrior(nn.Module):
    """Unknown gains are log-normal over a frame's users. Each layer takes one EM step to fit that.

    `gain_prior` is a guess at the standard deviation in dB, and how many users that guess is worth.
    """

    def __init__(self, gain_prior: Sequence[float], learn_gamma: bool) -> None:
        super().__init__()
        prior = as_prior("gain_prior", gain_prior, [0.0, 0.0])
        self.settings = {"gain_prior": prior, **as_flags(learn_gamma=learn_gamma)}
        self.prior = Positive(prior, learn_gamma)

    def learned_values(self) -> dict[str, float]:
        return dict(zip(("gain_spread_db", "gain_weight"), self.prior(torch.zeros(())).tolist(), strict=True))

    def _grid(self, centre: Tensor, spread: Tensor) -> Gains:
        steps = torch.linspace(-REACH, REACH, LEVELS, dtype=centre.dtype, device=centre.device).view(
            -1, 1, 1, 1
        )
        log_levels = (centre + steps * spread.clamp_max(MAX_SPREAD)).clamp(-MAX_LOG_GAIN, MAX_LOG_GAIN)
        return Gains(log_levels.exp(), (-steps.square() / 2).log_softmax(0), centre)

    def start(self, known: Tensor | None, activity: Tensor) -> Gains:
        """The first beliefs, from the known gains [K, F] or None, and P(active) [K, J, F].

        Unknown ones explain y's power.
        """
        if known is not None:
            return Gains(known[None, :, None], known.new_zeros(1, 1, 1, 1))
        spread = NEPERS * self.prior(activity)[0]
        return self._grid((TYPICAL_ACTIVITY / activity.mean(dim=(0, 1))).log() - spread.square() / 2, spread)

    def update(self, gains: Gains, weights: Tensor, presence: Tensor) -> Gains:
        """From each user's weights on the levels [L, K, 1, F], and how surely it was detected [K, 1, F]."""
        if gains.centre is None:
            return gains
        guess, worth = self.prior(presence)
        logs, weights, detected = gains.levels.log(), weights * presence, presence.sum(dim=(0, 1))
        # One more user at the old centre keeps it in place where nobody is detected.
        centre = ((weights * logs).sum(dim=(0, 1, 2)) + gains.centre) / (detected + 1)
        scatter = (weights * (logs - centre).square()).sum(dim=(0, 1, 2))
        return self._grid(centre, ((scatter + worth * (NEPERS * guess).square()) / (detected + worth)).sqrt())
