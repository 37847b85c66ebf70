"""Expectation propagation (EP): LMMSE with a Gaussian *site* in place of each symbol's prior.

The numbers are those of Céspedes, Olmos, Sánchez-Fernández and Perez-Cruz, "Expectation propagation detection
for high-order high-dimensional MIMO systems", IEEE Trans. Commun. 62(8), 2014.

    (28), (29)  the LMMSE posterior under all sites      `solve`
    (31), (32)  each symbol's cavity, q and v_q          `solve`
    (33)        its moments under the true prior         the slab and the chain
    (35), (36)  the site that gives those moments        `site_variance_ratio`, `site_mean`
    (37), (38)  damping                                  `sites`

A site is kept as its mean and variance, and by default damped in that form. They damp its natural parameters,
which is better where most users are active. `damping_power` chooses either, or anything between.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unrolled.common.checks import require_count, require_flag, require_number
from unrolled.detector.base import Job
from unrolled.detector.learned import (
    Correction,
    DampingPower,
    damp_variance,
    power_mean,
    step_of,
    weighted_step,
)
from unrolled.detector.linear.chip_sites import ChipMemory, next_sites
from unrolled.detector.linear.damped import DampedStage
from unrolled.detector.linear.guards import MIN_SHARE, bounded_share, bounded_site_variance
from unrolled.detector.linear.site_features import misfit_of_slots, site_features
from unrolled.detector.linear.systems import EpSystem
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


def site_variance_ratio(share: Tensor) -> Tensor:
    """Eq. (35): 1/v_site = 1/v_posterior − 1/v_q. From v_posterior/v_q to v_site/v_q."""
    return share / (1 - share)


def site_mean(posterior_mean: Tensor, q: Tensor, v_q: Tensor, site_variance: Tensor) -> Tensor:
    """Eq. (36): with it, site × cavity has the posterior's mean, whatever variance the bounds have left."""
    return posterior_mean + site_variance / v_q * (posterior_mean - q)


class Tuning(NamedTuple):
    """What is learned of one layer's sites. Each is a number, or with a correction one for each site."""

    ratio: Tensor  # v_site/v_q
    mean_step: Tensor
    variance_step: Tensor
    calibration: Tensor  # a factor on the next v_q


class ExpectationPropagation(DampedStage):
    """The linear stage of expectation propagation (EP), which holds for any H.

    It divides the last message out of the posterior to get a *site*, damps that, and solves an LMMSE problem
    in each slot for the new messages. That is cubic in the smaller of N and K.

    Args:
        damping: The step from old to new sites, in (0, 2). None is 0.6.
        learn_damping: Whether training moves the steps, which each layer has for itself.
        tie_damping: Whether all layers share one set of steps.
        learn_calibration: Whether each layer learns a factor on its message's variance.
        correction: The hidden units of a small network that adjusts each site. 0 is none.
        damping_power: What is damped: from 1 for a site's mean and variance, which None does too, to −1 for
            its natural parameters.
        watch_fit: Whether the correction also sees how well each slot's estimate explains y.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> frames = unrolled.Scenario(channel="correlated", snr_db=30).draw(2)
        >>> detector = unrolled.UnrolledDetector(linear=parts.ExpectationPropagation(), slab="constellation")
        >>> torch.equal(detector(*frames[:3]).symbols, frames.symbols)
        True
    """

    NAME = "ep"
    DEFAULT_STEPS: tuple[float, ...] = (0.6, 0.6)
    takes_slot_codes = takes_likelihood = True

    def __init__(
        self,
        damping: float | None = None,
        learn_damping: bool = False,
        tie_damping: bool = False,
        learn_calibration: bool = False,
        correction: int = 0,
        damping_power: float | None = None,
        watch_fit: bool = False,
    ) -> None:
        super().__init__(damping, learn_damping, tie_damping, learn_calibration)
        require_count("correction", correction, least=0)
        require_flag("watch_fit", watch_fit)
        self.settings["correction"] = int(correction)
        self.correction = Correction(correction, Correction.FEATURES + watch_fit) if correction else None
        self.layer_bias = nn.Parameter(torch.zeros(correction)) if watch_fit else None
        self.damping_power: DampingPower | None = None
        if watch_fit:
            require_count("with watch_fit, correction", correction)
            self.settings["watch_fit"] = True
        if damping_power is not None:
            require_number("damping_power", damping_power, -1, 1)
            self.settings["damping_power"] = float(damping_power)
            self.damping_power = DampingPower(damping_power, learn_damping)

    @property
    def has_power(self) -> bool:
        return self.damping_power is not None

    def shared(self) -> Sequence[nn.Module]:
        shared = list(super().shared())
        if self.damping_power is not None and self.settings["tie_damping"]:
            shared.append(self.damping_power)
        if self.correction is not None:
            shared.append(self.correction)
        return shared

    def learned_values(self) -> dict[str, float]:
        values = super().learned_values()
        if self.damping_power is not None:
            values["damping_power"] = self.damping_power(torch.zeros(())).item()
        return values

    def _system_class(self, problem: Observation | Job) -> type[EpSystem]:
        return getattr(problem, "ep_system", EpSystem)

    def working_values(self, job: Job) -> int:
        return self._system_class(job).working_values(job, self.settings["correction"])

    def prepare(self, observation: Observation, parts: int) -> EpSystem:
        system = self._system_class(observation)
        return system.of(observation) if observation.samples is None else system.with_chip_sites(observation)

    def start(self, observation: Observation, prior: Posterior) -> Message:
        """The first sites are the prior's moments, and no cavity says anything yet."""
        v_q, pace = self._system_class(observation).before_any_layer(prior)
        variance = prior.variance.expand_as(v_q).clamp_min(MIN_SHARE)
        return Message(prior.mean, v_q, prior.mean, variance, pace, observation.noise_var)

    def _tuning(
        self, last: Message, posterior: Posterior, share: Tensor, ratio: Tensor, *misfit: Tensor
    ) -> Tuning:
        mean_logit, variance_logit = self.damping.logits(last.q)
        calibration = self.calibration(last.q)
        if self.correction is not None:
            features = site_features(last, posterior, share, *misfit)
            adjustments = self.correction(features, self.layer_bias)
            to_mean_step, to_variance_step, log_ratio, log_calibration = adjustments
            mean_logit, variance_logit = mean_logit + to_mean_step, variance_logit + to_variance_step
            calibration, ratio = calibration * log_calibration.exp(), ratio * log_ratio.exp()
        return Tuning(ratio, step_of(mean_logit), step_of(variance_logit), calibration)

    def sites(
        self, last: Message, posterior: Posterior, *misfit: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Any]:
        """Eqs. (35) to (38): the damped sites' mean and variance, a factor on the next v_q, and the pace."""
        share = posterior.variance / last.v_q
        ratio = site_variance_ratio(bounded_share(share, len(last.q)))
        tuning = self._tuning(last, posterior, share, ratio, *misfit)
        variance = bounded_site_variance(tuning.ratio * last.v_q)
        mean = site_mean(posterior.mean, last.q, last.v_q, variance)

        pace = last.residual.updated(last, variance, self.training)
        mean_step, variance_step = pace.applied(tuning.mean_step), pace.applied(tuning.variance_step)
        mean, variance = self._damped(last, mean, variance, mean_step, variance_step)
        return mean, variance, tuning.calibration, pace

    def _damped(
        self, last: Message, mean: Tensor, variance: Tensor, mean_step: Tensor, variance_step: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Eqs. (37) and (38): from the last sites towards the new ones."""
        if self.damping_power is None:
            mean = torch.lerp(last.input_mean, mean, mean_step)
            return mean, damp_variance(last.input_variance, variance, variance_step)
        variance, weight = power_mean(last.input_variance, variance, variance_step, self.damping_power(mean))
        return torch.lerp(last.input_mean, mean, weighted_step(mean_step, weight)), variance

    def solve(self, system: EpSystem, mean: Tensor, variance: Tensor, noise_var: Any) -> Any:
        """Eqs. (28), (29), (31) and (32): from the sites to the `Cavities`. `lmmse` has the algebra.

        With a likelihood, the chips' sites stand in for σ², and the third result is the chips' cavities.
        """
        return system.linear.solve(mean, variance, noise_var)

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        noise_var, misfit, chips = last.noise_var, [], None
        if isinstance(last.residual, ChipMemory):
            chips, last = last.residual, last._replace(residual=last.residual.pace)
        if self.layer_bias is not None:
            misfit.append(misfit_of_slots(system.observation, posterior, noise_var))
        mean, variance, calibration, pace = self.sites(last, posterior, *misfit)
        if system.observation.samples is None:
            q, v_q, error = self.solve(system, mean, variance, noise_var)
            if error is not None:
                leverage = variance / (variance + v_q)
                noise_var = system.next_noise(noise_var, error, leverage, len(mean))
        else:  # the chips' sites stand in for y and σ²
            chips = chips or ChipMemory(pace, None, system.linear.first_cavities(mean, variance))
            chip_sites, noise_var = next_sites(system.linear, chips, noise_var)
            q, v_q, chip_cavities = self.solve(system, mean, variance, chip_sites)
            pace = ChipMemory(pace, chip_sites, chip_cavities)
        message = Message(q, v_q * calibration, mean, variance, pace, noise_var)
        return system.checked(message, posterior, self.training)
