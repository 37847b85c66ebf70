"""Baselines and bounds for unknown channels. All are told the true σ², gains and p_a."""

import torch
from torch import Tensor

from unrolled.baselines.covariance import covariance_ml, lmmse_channels
from unrolled.baselines.mmv_amp import mmv_amp
from unrolled.detector.observation import squared
from unrolled.kernels.accelerate import accelerate, fastest
from unrolled.kinds.estimate import Doubts, Estimate
from unrolled.link.fading import FadingScenario
from unrolled.link.frames import FadingFrames
from unrolled.link.prior import Prior
from unrolled.saving.catalogue import RECOMMENDED, load

POWER_THRESHOLD = 0.4  # of a user's gain, above which covariance ML calls it active
CANDIDATE = 0.02  # the P(active) from slot 0 above which the data detector considers a user


def _from_pilots(activity: Tensor, channel: Tensor, flagged: int = 0) -> Estimate:
    return Estimate((activity > 0.5).to(channel.dtype), None, Doubts(flagged), activity, channel)


def _mmv_amp(frames: FadingFrames, link: FadingScenario, *_: int) -> Estimate:
    activity, channel, diverged = mmv_amp(frames.y, frames.codes, frames.gains, frames.p_active)
    return _from_pilots(activity, channel, int(diverged.sum()))


def _covariance_ml(frames: FadingFrames, link: FadingScenario, *_: int) -> Estimate:
    powers = covariance_ml(*frames[:3], ceilings=frames.gains)
    odds = powers / (POWER_THRESHOLD * frames.gains[..., None])  # no probability, but it sorts like one
    return _from_pilots(odds / (1 + odds), lmmse_channels(*frames[:3], powers))


def _oracle_lmmse(frames: FadingFrames, link: FadingScenario, *_: int) -> Estimate:
    activity = frames.symbols.real
    return _from_pilots(activity, lmmse_channels(*frames[:3], activity * frames.gains[..., None]))


def _detect_data(
    frames: FadingFrames, link: FadingScenario, fading: Tensor, noise_var: Tensor, prior: Prior
) -> Estimate:
    """The EP detector on the data slots, with the antennas stacked, as if `fading` [F, M, K] were exact."""
    h = (fading[:, :, None] * frames.codes[:, None]).flatten(1, 2)
    y, is_known = frames.y[..., 1:].flatten(1, 2), fading.any(1)
    # Users without a channel only cost time.
    chosen = is_known.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(is_known.sum(1).max()))]
    detector = load(RECOMMENDED.get(str(link.modulation), "ep-qpsk"), link.modulation)
    output = fastest(detector, h.numel() * link.slots)(
        y, h.take_along_dim(chosen[:, None], 2), noise_var, prior=prior
    )

    def of_all_users(values: Tensor) -> Tensor:
        whole = values.new_zeros(len(y), link.users, link.slots - 1)
        return whole.scatter(1, chosen[..., None].expand_as(values), values) * is_known[..., None]

    activity = of_all_users(output.activity).mean(2, keepdim=True)
    symbols = torch.cat([(activity > 0.5).to(y.dtype), of_all_users(output.symbols)], dim=2)
    return Estimate(symbols, None, Doubts.of(output), activity.expand(symbols.shape), fading * activity.mT)


def _separate(frames: FadingFrames, link: FadingScenario, *_: int) -> Estimate:
    prior = Prior(Prior.of(link).p_active)
    pilot = accelerate(load("pilot"))(frames.y[..., :1], *frames[1:4], prior)
    activity = pilot.activity[..., 0]
    fading = pilot.mean[..., 0] * ((activity > CANDIDATE) / activity.clamp_min(CANDIDATE))[:, None]
    # What the estimates miss is noise to the data detector.
    missed = (pilot.variance.mT * squared(frames.codes)).sum(2).mean(1)
    return _detect_data(
        frames, link, fading, frames.noise_var + link.constellation.energy * missed, Prior(p_off=0)
    )


def _true_channel(frames: FadingFrames, link: FadingScenario, *_: int) -> Estimate:
    return _detect_data(frames, link, frames.fading, frames.noise_var, Prior.of(link))


FOR_PILOTS = {"mmv-amp": _mmv_amp, "covariance-ml": _covariance_ml, "oracle-lmmse": _oracle_lmmse}
FOR_DATA = {"separate": _separate, "true-channel": _true_channel}
