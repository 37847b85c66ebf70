"""Baselines and bounds for unknown channels. All are told the true σ², gains and p_a."""

from torch import Tensor

from unrolled.baselines.covariance import covariance_ml, lmmse_channels
from unrolled.baselines.interpolation import interpolate
from unrolled.baselines.mmv_amp import mmv_amp
from unrolled.common.checks import InputError
from unrolled.detector.observation import squared
from unrolled.kernels.accelerate import accelerate, fastest
from unrolled.kinds.estimate import Doubts, Estimate
from unrolled.link.base import Link
from unrolled.link.channel_prior import ChannelPrior
from unrolled.link.fading import by_chip_and_slot
from unrolled.link.frames import FadingFrames
from unrolled.link.pilots import data_slots
from unrolled.link.prior import Prior
from unrolled.saving.catalogue import RECOMMENDED, load

POWER_THRESHOLD = 0.4  # of a user's gain, above which covariance ML calls it active
CANDIDATE = 0.02  # the P(active) from the pilots above which the data detector considers a user
SURELY_ACTIVE = 0.999


def _from_pilots(activity: Tensor, channel: Tensor, flagged: int = 0) -> Estimate:
    return Estimate((activity > 0.5).to(channel.dtype), None, Doubts(flagged), activity, channel)


def _mmv_amp(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    activity, channel, diverged = mmv_amp(frames.y, frames.codes, frames.gains, frames.p_active)
    return _from_pilots(activity, channel, int(diverged.sum()))


def _covariance_ml(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    powers = covariance_ml(*frames[:3], ceilings=frames.gains)
    odds = powers / (POWER_THRESHOLD * frames.gains[..., None])  # no probability, but it sorts like one
    return _from_pilots(odds / (1 + odds), lmmse_channels(*frames[:3], powers))


def _oracle_lmmse(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    activity = frames.symbols.real
    return _from_pilots(activity, lmmse_channels(*frames[:3], activity * frames.gains[..., None]))


def _detect(
    y: Tensor, h: Tensor, noise_var: Tensor, is_known: Tensor, link: Link, prior: Prior
) -> tuple[Tensor, Tensor, Doubts]:
    """The EP detector's symbols and activity [F, K, J], for y [F, M·N, J] and h [F, M·N, K, J or 1].

    Only the users who are `is_known` [F, K] take part.
    """
    (frames, _, users, matrices), slots = h.shape, y.shape[2]
    chosen = is_known.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(is_known.sum(1).max()))]
    h = (h * is_known[:, None, :, None]).take_along_dim(chosen[:, None, :, None], 2)
    detector = fastest(
        load(RECOMMENDED.get(str(link.modulation), "ep-qpsk"), link.modulation),
        h.numel() // matrices * link.slots,
    )
    # A slot with a matrix of its own is a frame to the detector.
    output = detector(
        y.unflatten(2, (matrices, -1)).movedim(2, 1), h.movedim(3, 1), noise_var[:, None], prior=prior
    )

    def of_all_users(values: Tensor) -> Tensor:
        values = values.movedim(1, 2).flatten(2)
        whole = values.new_zeros(frames, users, slots)
        return whole.scatter(1, chosen[..., None].expand_as(values), values) * is_known[..., None]

    doubts = Doubts.of(output) if matrices == 1 else Doubts(int(output.diverged.any(1).sum()))
    return of_all_users(output.symbols), of_all_users(output.activity), doubts


def _detect_data(
    frames: FadingFrames, link: Link, response: Tensor, noise_var: Tensor, prior: Prior
) -> Estimate:
    """With the antennas stacked, as if the fading `response` [F, M, N or 1, K, J or 1] were exact."""
    data = data_slots(link.pilots, link.slots)
    response, codes = (
        values[..., data] if values.shape[-1] > 1 else values
        for values in (response, by_chip_and_slot(frames.codes))
    )
    y, h = frames.y[..., data].flatten(1, 2), (response * codes).flatten(1, 2)
    found, activity, doubts = _detect(y, h, noise_var, h.any(1).any(-1), link, prior)
    activity = activity.mean(2, keepdim=True)
    if h.shape[-1] > 1:  # each slot was on its own, so detect again with what all say of the activity
        found, _, doubts = _detect(y, h, noise_var, activity[..., 0] > 0.5, link, Prior(SURELY_ACTIVE))
    symbols = link.symbols_of((activity > 0.5).long().expand(-1, -1, link.slots))
    symbols[..., data] = found
    return Estimate(
        symbols, None, doubts, activity.expand(symbols.shape), response.mean(dim=(2, 4)) * activity.mT
    )


def _detect_with_estimates(
    frames: FadingFrames, link: Link, activity: Tensor, mean: Tensor, variance: Tensor
) -> Estimate:
    """From the pilots' `activity` and `variance` [F, K], and their posterior `mean`, a response."""
    if_active = mean * ((activity > CANDIDATE) / activity.clamp_min(CANDIDATE))[:, None, None, :, None]
    # What the estimates miss is noise to the data detector.
    missed = (variance[:, None] * squared(frames.codes)).sum(2).mean(1)
    return _detect_data(
        frames, link, if_active, frames.noise_var + link.constellation.energy * missed, Prior(p_off=0)
    )


def _separate(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    symbols = frames.y.new_tensor(list(link.pilots.values()))
    energy, prior = squared(symbols).sum(), Prior(Prior.of(link).p_active)
    combined = (frames.y[..., list(link.pilots)] * symbols.conj()).sum(-1, keepdim=True) / energy
    pilot = accelerate(load("pilot"))(combined, frames.codes, frames.noise_var / energy, frames.gains, prior)
    return _detect_with_estimates(
        frames, link, pilot.activity[..., 0], pilot.mean[:, :, None], pilot.variance[..., 0]
    )


def _interpolated(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    if (statistics := link.common_knowledge.get("channel_prior")) is None:
        raise InputError("it needs the link's channel_prior")
    y = frames.y[..., list(link.pilots)] / frames.y.new_tensor(list(link.pilots.values()))
    over_chips = ChannelPrior(statistics.covariances(link.chips, link.slots)[0])
    prior = Prior(Prior.of(link).p_active, p_off=0)
    activity = accelerate(load("ofdm-pilot"))(y, *frames[1:4], prior, channel_prior=over_chips).activity.mean(
        2
    )
    modes = statistics.modes(link.chips, link.slots)
    return _detect_with_estimates(
        frames, link, activity, *interpolate(*frames[:3], activity * frames.gains, modes, link.pilots)
    )


def _true_channel(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    response = getattr(frames, "response", frames.fading[:, :, None, :, None])
    return _detect_data(frames, link, response, frames.noise_var, Prior.of(link))


FOR_PILOTS = {"mmv-amp": _mmv_amp, "covariance-ml": _covariance_ml, "oracle-lmmse": _oracle_lmmse}
FOR_DATA = {"separate": _separate, "interpolated": _interpolated, "true-channel": _true_channel}
