"""A neural denoiser of a user's channel. Copy this file to put a network of your own in its place."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unrolled.common.seeding import seeded
from unrolled.detector.observation import squared
from unrolled.receiver.slabs.maps import Denoised, Mixture
from unrolled.receiver.slabs.pilot import OfdmPilotSlab

WIDTH, NEIGHBOURS = 40, (-2, -1, 0, 1, 2)  # hidden channels, and the beams that each estimate draws on


class NetworkSlab(OfdmPilotSlab):
    """`OfdmPilotSlab` with a convolutional network that corrects a mixture's channel, but not its activity.

    Args:
        gain_prior: A guess at the standard deviation of unknown gains in dB, and how many users it is worth.
        learn_gamma: Whether training moves that prior.

    Example:
        >>> import unrolled
        >>> receiver = unrolled.UnrolledReceiver(slab=unrolled.parts.NetworkSlab())
    """

    NAME, tries_denoiser = "network", True

    def __init__(self, gain_prior: Sequence[float] = (6.0, 2.0), learn_gamma: bool = False) -> None:
        super().__init__(gain_prior, learn_gamma)
        with seeded(0):  # the same start every time
            self.first, self.last = nn.Conv2d(9, WIDTH, 3, padding=1), nn.Conv2d(WIDTH, 6, 1)
            strides = (1, 1), (2, 1), (4, 1)  # each layer looks further along the beams
            self.hidden = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, padding=by, dilation=by) for by in strides)
        for parameter in self.last.parameters():  # so that untrained, it changes nothing
            nn.init.zeros_(parameter)
        for module in (self.first, self.hidden, self.last):
            module.rate_setting = "correction_rate"  # type: ignore[assignment]

    def denoise(self, q: Tensor, v: Tensor, mixture: Mixture | None) -> Denoised:
        evidence, mean, variance = of_mixture = super().denoise(q, v, mixture)
        if mixture is None:  # then there are no beams to work on
            return of_mixture
        q, v, mean, variance = (x.expand_as(q).flatten(3).flatten(0, 1) for x in (q, v, mean, variance))
        # A path leaks into the beams next to it. No feature changes with the channel's phase.
        softened = q * (squared(q) + 2 * v).rsqrt()
        around = torch.stack([softened.roll(shift, 1) for shift in NEIGHBOURS], dim=1)
        agreement = (around * softened[:, None].conj()).real
        logs = torch.stack([squared(q) / v + 1, squared(mean) / v + 1, variance / v, v], dim=1)
        hidden = self.first(torch.cat([agreement, logs.log() / 3], dim=1).to(self.first.weight))
        for layer in self.hidden:
            hidden = hidden + layer(nn.functional.silu(hidden))
        taps, log_factor = self.last(nn.functional.silu(hidden)).to(v).split([len(NEIGHBOURS), 1], dim=1)
        # It moves the estimate only as far as the mixture is in doubt.
        mean = mean + variance.sqrt() * (taps * around).sum(1)
        variance = variance * torch.exp(2 * log_factor[:, 0].tanh())
        return Denoised(evidence, mean.view_as(of_mixture.mean), variance.view_as(of_mixture.mean))
