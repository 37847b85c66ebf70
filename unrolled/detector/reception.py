"""A receiver's result, in the caller's units."""

from dataclasses import replace

import torch

from unrolled.detector.detection import Detection, has_diverged
from unrolled.detector.observation import Observation, squared
from unrolled.detector.state import Reading, State
from unrolled.link.constellation import Constellation
from unrolled.link.fading import PILOTS

LARGE_PRIME = 2**31 - 1
MIN_COPIES = 6


def _has_copies(indices: torch.Tensor, chips: int, points: int) -> torch.Tensor:
    """Whether N users, and far more than by chance, have the same data: [F, K, J] to [F].

    Together they can stand in for any one of them, so they explain y and are still wrong.
    """
    data, is_active = indices[..., 1:], indices[..., 0] > 0
    labels = torch.zeros_like(indices[..., 0])
    for slot in data.unbind(-1):
        labels = (labels * (points + 1) + slot) % LARGE_PRIME
    most = ((labels[:, :, None] == labels[:, None]) & is_active[:, None]).sum(2).amax(1)
    by_chance = is_active.sum(1) * float(points) ** -data.shape[2]
    return (most >= max(chips, MIN_COPIES)) & (most > MIN_COPIES * by_chance)


def read_reception(
    observation: Observation, state: State, reading: Reading, payload: str, constellation: Constellation
) -> Detection:
    """With one leading axis of frames."""
    unit, noise_var, decision = observation.unit, state.message.noise_var, reading.decision
    assert unit is not None
    channel, activity = (reading.channel * unit).movedim(-1, 0), decision.activity.movedim(-1, 0)
    indices = decision.indices.movedim(-1, 0)
    pilots = (indices > 0).to(channel.dtype)
    detection = Detection(
        mean=channel,
        variance=(2 * state.posterior.variance.mean(0) * unit * unit).movedim(-1, 0),
        activity=activity,
        symbols=pilots,
        diverged=has_diverged(observation, state.posterior.mean, noise_var),
        noise_var=2 * noise_var * observation.scale * observation.scale,
        channel=channel,
        gains=None if reading.gains is None else (reading.gains * unit * unit).T,
    )
    if payload != PILOTS:
        assert decision.probabilities is not None
        alphabet = constellation.alphabet(channel.dtype, channel.device)
        probabilities = decision.probabilities.permute(3, 1, 2, 0)
        has_copies = _has_copies(indices, observation.matrix.shape[1] // 2, len(constellation.points))
        mean = (probabilities * alphabet).sum(-1)
        variance = (probabilities * squared(alphabet - mean[..., None])).sum(-1)
        is_pilot = torch.arange(mean.shape[2], device=mean.device) == 0
        detection = replace(
            detection,
            mean=torch.where(is_pilot, activity.to(mean.dtype), mean),
            variance=torch.where(is_pilot, activity * probabilities[..., 0], variance),
            symbols=torch.where(is_pilot, pilots, alphabet[indices]),
            diverged=detection.diverged | has_copies,
            probabilities=probabilities,
            llr=None if decision.llr is None else decision.llr.permute(3, 1, 2, 0),
        )
    return detection.map(torch.Tensor.contiguous)
