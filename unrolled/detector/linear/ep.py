"""The expectation-propagation linear stage: LMMSE with a Gaussian site for each part of each symbol."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.functional import hardtanh  # clamp, with a much faster gradient

from unrolled.common.checks import require_count
from unrolled.detector.base import Job
from unrolled.detector.learned import Correction, damp_variance, step_of
from unrolled.detector.linear import systems
from unrolled.detector.linear.damped import DampedStage
from unrolled.detector.linear.lmmse import (
    Cavities,
)
from unrolled.detector.linear.step_control import adjusted_steps, full_steps
from unrolled.detector.linear.systems import EpSystem, system_of
from unrolled.detector.observation import MAX_NOISE, MIN_NOISE, Observation
from unrolled.detector.state import Message, Posterior

# Bounds on the posterior's variance as a share of the cavity's. At 1 the site's precision would turn
# negative; near 0 the next cavity would be the difference of two equal numbers.
MIN_SHARE, MAX_SHARE = 1e-3, 0.8
MAX_MEAN_SHARE = 0.9  # of a mean over the antennas, which scatters less
MAX_SITE_VARIANCE = 1e2
NO_MESSAGE = 1e2  # the cavity variance before the first layer
MIN_FREEDOM = 1e-3


class Proposal(NamedTuple):
    """New sites, before damping."""

    mean: Tensor
    variance: Tensor
    mean_step: Tensor
    variance_step: Tensor
    calibration: Tensor  # a factor on the next v_q


def activity_of_sites(posterior: Posterior, like: Tensor) -> Tensor:
    """A user has a site for each mode of its channel."""
    return posterior.log_odds.sigmoid().tile(like.shape[1] // len(posterior.log_odds), 1, 1).expand_as(like)


def site_features(last: Message, posterior: Posterior, share: Tensor) -> Tensor:
    """What the learned correction sees of each site's variance, [6, D or 1, K, J, F]."""

    def gap(mean: Tensor) -> Tensor:
        squares = functional.mse_loss(posterior.mean, mean, reduction="none")  # in one pass
        return squares if len(squares) == len(share) else squares.mean(0, keepdim=True)

    features = [
        hardtanh(share, MIN_SHARE, 10).log() / 3,
        hardtanh(last.v_q, 1e-3, 10).log() / 3,
        hardtanh(last.input_variance / last.v_q, MIN_SHARE, 100).log() / 3,
        (1 + hardtanh(gap(last.q) / last.v_q, 0, 100)).log(),
        (1 + hardtanh(gap(last.input_mean) / (last.input_variance + last.v_q), 0, 100)).log(),
        activity_of_sites(posterior, share),
    ]
    return torch.stack(features)


class ExpectationPropagation(DampedStage):
    """Divide the last cavity out of the posterior to get a site, damp it, and solve for new cavities."""

    NAME, DEFAULT_STEPS = "ep", (0.6, 0.6)
    takes_slot_codes = True

    def __init__(
        self,
        damping: float | None = None,
        learn_damping: bool = False,
        tie_damping: bool = False,
        learn_calibration: bool = False,
        correction: int = 0,
    ) -> None:
        super().__init__(damping, learn_damping, tie_damping, learn_calibration)
        require_count("correction", correction, least=0)
        self.settings["correction"] = int(correction)
        self.correction = Correction(correction) if correction else None

    def shared(self) -> Sequence[nn.Module]:
        return [*super().shared(), *([self.correction] if self.correction else [])]

    def working_values(self, job: Job) -> int:
        return systems.working_values(job, self.settings["correction"])

    def prepare(self, observation: Observation, parts: int) -> EpSystem:
        return system_of(observation)

    def start(self, observation: Observation, prior: Posterior) -> Message:
        like = prior.mean[:1] if observation.antennas else prior.mean
        variance, v_q = prior.variance.expand_as(like).clamp_min(MIN_SHARE), torch.full_like(like, NO_MESSAGE)
        control = full_steps(v_q[0, 0]) if observation.antennas else v_q.new_empty(0)
        return Message(prior.mean, v_q, prior.mean, variance, control, observation.noise_var)

    def _proposal(self, last: Message, posterior: Posterior) -> Proposal:
        mean_logit, variance_logit = self.damping.logits(last.q)
        calibration = self.calibration(last.q)
        share = posterior.variance / last.v_q
        bounded = hardtanh(share, MIN_SHARE, MAX_SHARE if len(share) == len(last.q) else MAX_MEAN_SHARE)
        ratio = bounded / (1 - bounded)
        if self.correction is not None:
            features = site_features(last, posterior, share)
            to_mean_step, to_variance_step, log_ratio, log_calibration = self.correction(features)
            mean_logit, variance_logit = mean_logit + to_mean_step, variance_logit + to_variance_step
            calibration, ratio = calibration * log_calibration.exp(), ratio * log_ratio.exp()
        variance = hardtanh(ratio * last.v_q, 0, MAX_SITE_VARIANCE)
        # Whatever variance the bounds leave, this mean makes site × cavity keep the posterior's mean.
        mean = torch.addcmul(posterior.mean, variance / last.v_q, posterior.mean - last.q)
        return Proposal(mean, variance, step_of(mean_logit), step_of(variance_logit), calibration)

    def sites(self, last: Message, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The damped sites' means and variances, a factor on the next v_q, and the step control."""
        mean, variance, mean_step, variance_step, calibration = self._proposal(last, posterior)
        if len(control := last.residual):
            control = adjusted_steps(last, variance)
            control = control.detach() if self.training else control  # its gradient is mostly noise
            mean_step, variance_step = control[0] * mean_step, control[0] * variance_step
        mean = torch.lerp(last.input_mean, mean, mean_step)
        return mean, damp_variance(last.input_variance, variance, variance_step), calibration, control

    def solve(self, system: EpSystem, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Cavities:
        """From the sites."""
        cavities: Cavities = system.linear.solve(mean, variance, noise_var)
        return cavities

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        mean, variance, calibration, control = self.sites(last, posterior)
        (q, v_q, error), noise_var = self.solve(system, mean, variance, last.noise_var), last.noise_var
        if error is not None:
            # The LMMSE fit's residual, over the degrees of freedom that the fit has not used up.
            y, leverage = system.observation.y, variance / (variance + v_q)
            used = len(mean) * leverage.mean(0).sum(dim=(0, 1))
            freedom = (y.shape[0] * y.shape[1] - used).clamp_min(MIN_FREEDOM)
            noise_var = (error / freedom).clamp(MIN_NOISE, MAX_NOISE)
            if system.observation.antennas:
                # Ahead of the sites it would overshoot, and silent users would fill the gap.
                noise_var = torch.maximum(noise_var, last.noise_var / 2)
            noise_var = system.observation.noise_to_use(noise_var, freedom)
        return Message(q, v_q * calibration, mean, variance, control, noise_var)
