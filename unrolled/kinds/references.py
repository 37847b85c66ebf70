"""Baselines and bounds for unknown channels. All are given the true σ², gains and p_a."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrolled.baselines import covariance
from unrolled.baselines import mmv_amp as amp
from unrolled.baselines.covariance import activity_evidence, lmmse_channels
from unrolled.baselines.interpolation import interpolate
from unrolled.common.checks import InputError
from unrolled.common.chunks import in_chunks
from unrolled.detector.held import with_held_activity
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.accelerate import accelerated, fastest
from unrolled.kinds.choosing import Sample, for_data
from unrolled.kinds.estimate import Estimate, SelfReport
from unrolled.link.base import Link
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.frames import FadingFrames, by_chip_and_slot
from unrolled.link.prior import Prior
from unrolled.link.side_information import SideInformation
from unrolled.link.simulation.fading import mean_fading
from unrolled.link.transmit.starts import packet_places
from unrolled.receiver.packets.receiving import receive_block
from unrolled.saving.catalogue import RECOMMENDED, load_detector

CANDIDATE = 0.02  # the P(active) from the pilots above which the data detector considers a user
SURELY_ACTIVE = 0.999
SURE_START = 1e4  # log odds that no evidence of doubt overturns
BOUND_LAYERS = 30  # with a decoder in the loop, as many as the receivers have


def _from_pilots(activity: Tensor, channel: Tensor, flagged: int = 0) -> Estimate:
    return Estimate((activity > 0.5).to(channel.dtype), None, SelfReport(flagged), activity, channel)


def _slots_as_antennas(
    method: Callable[[FadingFrames], Estimate], frames: FadingFrames, link: Link
) -> Estimate:
    """Run a baseline for one slot. Where no user switches, all of a frame's slots count as its antennas."""
    _, antennas, _, slots = frames.y.shape
    if link.activity_statistics[1] != 0 or slots == 1:
        return method(frames)
    found = method(frames._replace(y=frames.y.movedim(3, 2).flatten(1, 2)[..., None]))
    assert found.activity is not None and found.channel is not None
    channel = found.channel[..., 0].unflatten(1, (antennas, slots)).movedim(2, 3)
    return _from_pilots(found.activity.expand(-1, -1, slots), channel, found.report.flagged)


def _mmv_amp(frames: FadingFrames) -> Estimate:
    activity, channel, diverged = amp.mmv_amp(frames.y, frames.codes, frames.gains, frames.p_active)
    return _from_pilots(activity, channel, int(diverged.sum()))


def mmv_amp(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    return _slots_as_antennas(_mmv_amp, frames, link)


def _covariance_ml(frames: FadingFrames) -> Estimate:
    powers, gains = (
        covariance.covariance_ml(frames.y, frames.codes, frames.noise_var, ceilings=frames.gains),
        frames.gains[..., None],
    )
    prior = torch.logit(frames.p_active, 1e-7).view(-1, 1, 1)

    def activity(powers: Tensor) -> Tensor:
        return torch.sigmoid(
            prior + activity_evidence(frames.y, frames.codes, frames.noise_var, powers, frames.gains)
        )

    # No one threshold on the powers suits every link. Bayes' rule does, after half a step towards it.
    powers = (powers + activity(powers) * gains) / 2
    return _from_pilots(activity(powers), lmmse_channels(frames.y, frames.codes, frames.noise_var, powers))


def covariance_ml(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    return _slots_as_antennas(_covariance_ml, frames, link)


def oracle_lmmse(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    activity = frames.symbols.real
    return _from_pilots(
        activity, lmmse_channels(frames.y, frames.codes, frames.noise_var, activity * frames.gains[..., None])
    )


def _ep_detector(link: Link) -> UnrolledDetector:
    return load_detector(RECOMMENDED.get(str(link.modulation), "ep-qpsk"), link.modulation)


def _detect(y: Tensor, h: Tensor, noise_var: Tensor, is_known: Tensor, link: Link, prior: Prior) -> Estimate:
    """The EP detector's symbols, activity and LLRs, for y [F, M·N, J] and h [F, M·N, K, J or 1].

    Only the users who are `is_known` [F, K] take part.
    """
    (frames, _, users, matrices), slots = h.shape, y.shape[2]
    chosen = is_known.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(is_known.sum(1).max()))]
    h = (h * is_known[:, None, :, None]).take_along_dim(chosen[:, None, :, None], 2)
    detector = fastest(_ep_detector(link), h.numel() // matrices * link.slots)
    # A slot with a matrix of its own is a frame to the detector.
    output = detector(
        y.unflatten(2, (matrices, -1)).movedim(2, 1), h.movedim(3, 1), noise_var[:, None], prior=prior
    )

    def of_all_users(values: Tensor) -> Tensor:
        values = values.movedim(1, 2).flatten(2)
        whole = values.new_zeros(frames, users, slots)
        return whole.scatter(1, chosen[..., None].expand_as(values), values) * is_known[..., None]

    report = SelfReport.of(output) if matrices == 1 else SelfReport(int(output.diverged.any(1).sum()))
    llr = torch.stack([of_all_users(bit) for bit in output.llr.unbind(-1)], dim=-1) if link.packet else None
    return Estimate(of_all_users(output.symbols), None, report, of_all_users(output.activity), llr=llr)


def _stacked(frames: FadingFrames, link: Link, response: Tensor) -> tuple[Tensor, Tensor]:
    """The data slots' y and h for `_detect`, from the fading `response` [F, M, N or 1, K, J or 1]."""
    response, codes = (
        values[..., link.data_slots] if values.shape[-1] > 1 else values
        for values in (response, by_chip_and_slot(frames.codes))
    )
    return frames.y[..., link.data_slots].flatten(1, 2), (response * codes).flatten(1, 2)


def _in_whole_frames(found: Estimate, activity: Tensor, response: Tensor, link: Link) -> Estimate:
    """An estimate from the data slots' result, each user's `activity` [F, K, 1], and the whole `response`."""
    symbols, llr = link.symbols_of((activity > 0.5).long().expand(-1, -1, link.slots)), None
    symbols[..., link.data_slots] = found.symbols
    if found.llr is not None:
        llr = found.llr.new_zeros(*symbols.shape, found.llr.shape[-1])
        llr[:, :, link.data_slots] = found.llr
    whole, activity = response * activity[:, None, None], activity.expand(symbols.shape)
    return Estimate(symbols, None, found.report, activity, mean_fading(whole, link), llr, whole_channel=whole)


def _detect_data(
    frames: FadingFrames, link: Link, response: Tensor, noise_var: Tensor, prior: Prior
) -> Estimate:
    """Detect the data with the antennas stacked, as if the fading `response` were exact."""
    y, h = _stacked(frames, link, response)
    found = _detect(y, h, noise_var, h.any(1).any(-1), link, prior)
    assert found.activity is not None
    activity = found.activity.mean(2, keepdim=True)
    if h.shape[-1] > 1:  # each slot was on its own, so detect again with what all say of the activity
        found = _detect(y, h, noise_var, activity[..., 0] > 0.5, link, Prior(SURELY_ACTIVE))
    return _in_whole_frames(found, activity, response, link)


def _detect_packets(frames: FadingFrames, link: Link, response: Tensor) -> Estimate:
    """Detect the data with the decoder in the loop.

    Without that, a receiver that has it would beat the bound.
    """
    (y, h), packet = _stacked(frames, link, response), link.packet
    assert packet is not None
    matrices = h.shape[-1]
    detector = with_held_activity(_ep_detector(link).at_depth(BOUND_LAYERS), matrices)

    def by_user(values: Tensor) -> Tensor:
        return values.transpose(0, 1).flatten(1, 2)

    def decoder(llr: Tensor) -> Tensor:
        return packet(by_user(llr)).unflatten(1, (matrices, -1)).transpose(0, 1)

    outputs = [
        detector(
            own_y.unflatten(1, (matrices, -1)).movedim(1, 0),
            own_h.movedim(2, 0),
            noise_var,
            prior=Prior.of(link),
            decoder=decoder,
        )
        for own_y, own_h, noise_var in zip(y, h, frames.noise_var, strict=True)
    ]
    symbols, activity, llr = (
        torch.stack([by_user(getattr(output, name)) for output in outputs])
        for name in ("symbols", "activity", "llr")
    )
    report = SelfReport(sum(bool(output.diverged.any()) for output in outputs))
    return _in_whole_frames(
        Estimate(symbols, None, report, llr=llr), activity.mean(2, keepdim=True), response, link
    )


def _detect_with_estimates(
    frames: FadingFrames, link: Link, activity: Tensor, mean: Tensor, variance: Tensor
) -> Estimate:
    """Detect the data, given the pilots' `activity` and `variance` [F, K] and their `mean`, a response."""
    if_active = mean * ((activity > CANDIDATE) / activity.clamp_min(CANDIDATE))[:, None, None, :, None]
    # What the estimates miss is noise to the data detector.
    missed = (variance[:, None] * squared(frames.codes)).sum(2).mean(1)
    return _detect_data(
        frames, link, if_active, frames.noise_var + link.constellation.energy * missed, Prior(p_off=0)
    )


def separate(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    symbols = frames.y.new_tensor(list(link.pilots.values()))
    energy, prior = squared(symbols).sum(), Prior(Prior.of(link).p_active)
    combined = (frames.y[..., list(link.pilots)] * symbols.conj()).sum(-1, keepdim=True) / energy
    pilot = accelerated(load_detector("pilot"))(
        combined, frames.codes, frames.noise_var / energy, frames.gains, prior
    )
    return _detect_with_estimates(
        frames, link, pilot.activity[..., 0], pilot.mean[:, :, None], pilot.variance[..., 0]
    )


def interpolated(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    if (statistics := link.common_knowledge.get("channel_prior")) is None:
        raise InputError("it needs the link's channel_prior")
    y = frames.y[..., list(link.pilots)] / frames.y.new_tensor(list(link.pilots.values()))
    over_chips = ChannelPrior(statistics.covariances(link.chips, link.slots)[0])
    prior = Prior(Prior.of(link).p_active, p_off=0)
    activity = accelerated(load_detector("ofdm-pilot"))(
        y, *frames[1:4], prior, channel_prior=over_chips
    ).activity.mean(2)
    modes = statistics.modes(link.chips, link.slots)
    return _detect_with_estimates(
        frames,
        link,
        activity,
        *interpolate(frames.y, frames.codes, frames.noise_var, activity * frames.gains, modes, link.pilots),
    )


def true_channel(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    if link.packet:
        return _detect_packets(frames, link, frames.whole_fading)
    return _detect_data(frames, link, frames.whole_fading, frames.noise_var, Prior.of(link))


@torch.no_grad()
def known_starts(frames: FadingFrames, link: Link, *_: int) -> Estimate:
    assert link.packet_slots is not None
    length, side = link.packet_slots, SideInformation.of(link.common_knowledge, frames).arguments()
    name = for_data(Sample(frames.y, frames.codes, frames.noise_var, side, link.constellation)).name
    receiver, places = load_detector(name, link.modulation), packet_places(frames.symbols != 0, length)
    is_sent = torch.cat([places[..., :1] == torch.arange(length - 1, 0, -1), places == 0], dim=-1)
    inputs = receiver.inputs(*frames[:3], **side, decoder=link.packet)

    def receive(frame: int) -> dict[str, Tensor]:
        log_odds = SURE_START * (2.0 * is_sent[frame, :, :, None] - 1)
        one = inputs.call(receiver.inputs, slice(frame, frame + 1))
        return receive_block(receiver, one, log_odds)._all_tensors()

    output = Detection(**in_chunks(lambda chunk: receive(chunk.start), len(frames.y), 1))
    named = {name: getattr(output, name) for name in ("activity", "channel", "bits", "crc_passed", "starts")}
    return Estimate(output.symbols, None, SelfReport.of(output), output=output, **named)
