"""The base class of the receivers' slabs, what it reads out, and its losses."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.detector.base import Slab
from unrolled.detector.losses import (
    LOSS_FLOOR,
    SOFT_CAP,
    Target,
    capped_loss,
    log_loss,
    surprise_of,
)
from unrolled.detector.observation import squared
from unrolled.detector.state import Decision, Posterior
from unrolled.link.channels.modes import Modes
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.side_information import PILOTS
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.grid import Grid
from unrolled.receiver.observation import FadingObservation, by_antenna

CHANNEL_SHARE = 0.3  # of a pilot receiver's loss
CALIBRATION_SHARE = 0.1


class Reading(NamedTuple):
    """What a `FadingSlab` reads from the last posterior, in the observation's `unit`.

    Args:
        decision: From data, with `probabilities`.
        channel: Complex, at M antennas: [M, K, J, F] from pilots, [M, K, F] from data.
        gains: [K, F].

    Example:
        >>> import torch
        >>> import unrolled
        >>> frames = unrolled.FadingScenario(users=10, chips=8).draw(2)
        >>> receiver = unrolled.UnrolledReceiver(2)
        >>> *_, state = receiver.unroll(receiver.observe(receiver.inputs(*frames[:3])))
        >>> receiver.layers[0].slab.read(state.posterior, receiver.constellation).channel.shape
        torch.Size([4, 10, 6, 2])
    """

    decision: Decision
    channel: Tensor
    gains: Tensor | None = None

    def with_modes(self, coefficients: Tensor | None) -> "Reading":
        """A copy with the channel's modes: [M, L, K, J, F] from pilots, [M, L, K, R, F] from data."""
        reading = _ReadingWithModes(*self)
        reading.coefficients = coefficients
        return reading


class _ReadingWithModes(Reading):
    """A `Reading` with the channel's coefficients. It still unpacks into three."""

    coefficients: Tensor | None


def activity_loss(log_odds: Tensor, target: Target) -> Tensor:
    """The cross-entropy of activity, for its log odds [K, J or 1, F]."""
    return capped_loss(surprise_of(log_odds, target))


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The squared error over the truth's energy, as a logarithm. A batch of silence teaches nothing."""
    energy = squared(truth).sum()
    return log_loss(squared(estimate - truth).sum() * ((energy > 0) / torch.where(energy > 0, energy, 1)))


def coefficient_loss(posterior: Posterior, grid: Grid, target: Target) -> Tensor:
    """The loss for pilots: the squared error of the whole channel, and how well the variance foretells it."""
    assert target.response is not None
    (response, unit), modes, is_active = target.response, grid.chips[:, :, 0, 0], target.indices > 0
    energies, on_all_chips = squared(modes).sum(0), response.expand(-1, len(modes), -1, -1, -1)
    projected = torch.einsum("nl,mnkjf->mlkjf", modes.conj() / energies, on_all_chips)  # they are orthogonal
    truth = grid.in_beams(projected) * (is_active / unit)
    errors = squared(grid.by_mode(by_antenna(posterior.mean)) - truth).mean(0)

    # A channel's error falls about as the root of the noise, so that weighs all SNRs alike.
    weights = energies.view(-1, 1, 1, 1) * target.weight.sqrt()
    nmse = (weights * errors).sum() / ((weights * squared(truth).mean(0)).sum() + LOSS_FLOOR)

    ratio = (errors.detach() + 1e-12) / (2 * grid.by_mode(posterior.variance[0]) + 1e-12)
    miscalibration = torch.log1p((ratio - 1 - ratio.log()) / SOFT_CAP) * SOFT_CAP
    mean_miscalibration = (miscalibration * is_active).sum() / (len(energies) * is_active.sum() + 1)
    return log_loss(nmse) + CALIBRATION_SHARE * mean_miscalibration


class FadingSlab(Slab):
    """The base of a receiver's slabs: the prior on what M antennas hear of an active user.

    Write `fit`, whose q is [2M, K, J, F]. Its variances are [1, K, J, F], and evidence about the whole
    frame's activity is [K, 1, F].

    Attributes:
        payload: "pilots", or "data" for a slab whose `read` gives symbols and one channel for the frame.
        takes_grid: Whether it handles the `observation.grid`: a column for each mode, and any pilots.
        takes_components: Whether it also handles `grid.mixture`, with beams in place of the antennas.
        estimates_channel_prior: Whether its receiver estimates the modes when it is given none.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> class UnitRayleigh(parts.FadingSlab):
        ...     def fit(self, message, beliefs):
        ...         q, keep = message.q, 0.5 / (0.5 + message.v_q)
        ...         evidence = (keep * q.square() / message.v_q + (1 - keep).log()).sum(0) / 2
        ...         return parts.Fit(evidence, keep * q, keep * message.v_q, beliefs)
        >>> frames = unrolled.FadingScenario(users=40, chips=16).draw(2)
        >>> unrolled.UnrolledReceiver(slab=UnitRayleigh())(*frames[:4]).activity.shape
        torch.Size([2, 40, 6])
    """

    knows_channel, payload = False, PILOTS
    takes_grid = takes_components = estimates_channel_prior = False

    def require_slots(self, slots: int) -> None:
        if self.payload != PILOTS and slots < 2:
            raise InputError("y must have at least 2 slots on its last axis: slot 0 is the pilot")

    def suits(self, prior: ChannelPrior, modes: Modes) -> bool:
        """Whether what it learned holds for the users of this channel prior."""
        return True

    def begin(self, observation: FadingObservation, log_odds: Tensor) -> Posterior:
        """The first posterior, in place of `start`.

        By default the beliefs are the gains, [K, 1, F], with 1 for unknown ones.
        """
        gains = torch.ones_like(log_odds[:, :1]) if observation.gains is None else observation.gains[:, None]
        return self.silent(observation, (log_odds.sigmoid() * gains / 2)[None], log_odds, gains)

    def silent(
        self, observation: FadingObservation, variance: Tensor, log_odds: Tensor, beliefs: Any
    ) -> Posterior:
        """A posterior with this variance [1, K, J, F] around 0, as `begin` returns it."""
        return Posterior(
            variance.new_zeros(2 * observation.antennas, *variance.shape[1:]), variance, log_odds, beliefs
        )

    def for_the_result(self, posterior: Posterior) -> Posterior:
        """What is `read`, if the slab knows better moments than it may tell the linear stage."""
        return posterior

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        """The result, in place of `read_out`.

        By default for pilots: activity [K, J, F], and the means as channels.
        """
        activity = posterior.log_odds.sigmoid().expand_as(posterior.mean[0])
        return Reading(Decision((activity > 0.5).long(), activity), by_antenna(posterior.mean))

    def read_out(self, posterior: Posterior, constellation: Constellation) -> Decision:
        return self.read(posterior, constellation).decision

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        """A layer's loss: by default the cross-entropy of activity, and the squared error of X."""
        of_activity, of_channel = (
            activity_loss(posterior.log_odds, target),
            relative_error(posterior.mean, target.symbols),
        )
        return torch.lerp(of_activity, of_channel, CHANNEL_SHARE)
