"""Expectation propagation (EP): LMMSE with a Gaussian *site* in place of each symbol's prior.

The numbers are those of Céspedes, Olmos, Sánchez-Fernández and Perez-Cruz, "Expectation propagation detection
for high-order high-dimensional MIMO systems", IEEE Trans. Commun. 62(8), 2014.

    (28), (29)  the LMMSE posterior under all sites      `solve`
    (31), (32)  each symbol's cavity, q and v_q          `solve`
    (33)        its moments under the true prior         the slab and the chain
    (35), (36)  the site that gives those moments        `site_variance_ratio`, `site_mean`
    (37), (38)  damping                                  `sites`

A site is kept as its mean and variance, not as the natural parameters there, and is damped in that form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.common.checks import require_count
from unrolled.detector.base import Job
from unrolled.detector.learned import Correction, damp_variance, step_of
from unrolled.detector.linear import noise, step_control, systems
from unrolled.detector.linear.damped import DampedStage
from unrolled.detector.linear.guards import MIN_SHARE, NO_MESSAGE, bounded_share, bounded_site_variance
from unrolled.detector.linear.lmmse import Cavities
from unrolled.detector.linear.site_features import site_features
from unrolled.detector.linear.systems import EpSystem
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


def site_variance_ratio(share: Tensor) -> Tensor:
    """Eq. (35): 1/v_site = 1/v_posterior − 1/v_q. From v_posterior/v_q to v_site/v_q."""
    return share / (1 - share)


def site_mean(posterior_mean: Tensor, q: Tensor, v_q: Tensor, site_variance: Tensor) -> Tensor:
    """Eq. (36): with it, site × cavity has the posterior's mean, whatever variance the bounds have left."""
    return torch.addcmul(posterior_mean, site_variance / v_q, posterior_mean - q)


class Tuning(NamedTuple):
    """What is learned of one layer's sites. Each is a number, or with a correction one for each site."""

    ratio: Tensor  # v_site/v_q
    mean_step: Tensor
    variance_step: Tensor
    calibration: Tensor  # a factor on the next v_q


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
        return systems.system_of(observation)

    def start(self, observation: Observation, prior: Posterior) -> Message:
        """The first sites are the prior's moments, and no cavity says anything yet."""
        v_q = torch.full_like(systems.with_a_variance(observation, prior.mean), NO_MESSAGE)
        variance, control = (
            prior.variance.expand_as(v_q).clamp_min(MIN_SHARE),
            step_control.first(observation, v_q),
        )
        return Message(prior.mean, v_q, prior.mean, variance, control, observation.noise_var)

    def _tuning(self, last: Message, posterior: Posterior, share: Tensor, ratio: Tensor) -> Tuning:
        (mean_logit, variance_logit), calibration = self.damping.logits(last.q), self.calibration(last.q)
        if self.correction is not None:
            features = site_features(last, posterior, share)
            to_mean_step, to_variance_step, log_ratio, log_calibration = self.correction(features)
            mean_logit, variance_logit = mean_logit + to_mean_step, variance_logit + to_variance_step
            calibration, ratio = calibration * log_calibration.exp(), ratio * log_ratio.exp()
        return Tuning(ratio, step_of(mean_logit), step_of(variance_logit), calibration)

    def sites(self, last: Message, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Eqs. (35) to (38): the damped sites, a factor on the next v_q, and the step control."""
        share = posterior.variance / last.v_q
        tuning = self._tuning(last, posterior, share, site_variance_ratio(bounded_share(share, len(last.q))))
        variance = bounded_site_variance(tuning.ratio * last.v_q)
        mean = site_mean(posterior.mean, last.q, last.v_q, variance)

        control = step_control.updated(last, variance, self.training)
        mean = torch.lerp(last.input_mean, mean, step_control.applied(control, tuning.mean_step))
        variance = damp_variance(
            last.input_variance, variance, step_control.applied(control, tuning.variance_step)
        )
        return mean, variance, tuning.calibration, control

    def solve(self, system: EpSystem, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Cavities:
        """Eqs. (28), (29), (31) and (32): from the sites to the cavities. `lmmse` has the algebra."""
        cavities: Cavities = system.linear.solve(mean, variance, noise_var)
        return cavities

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        mean, variance, calibration, control = self.sites(last, posterior)
        (q, v_q, error), noise_var = self.solve(system, mean, variance, last.noise_var), last.noise_var
        if error is not None:
            leverage = variance / (variance + v_q)
            noise_var = noise.from_lmmse_fit(system.observation, noise_var, error, leverage, len(mean))
        return Message(q, v_q * calibration, mean, variance, control, noise_var)
