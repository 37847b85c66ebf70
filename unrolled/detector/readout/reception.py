"""A receiver's result, in the caller's units."""

from dataclasses import replace

import torch

from unrolled.detector.observation import BLOCKED, Observation, squared
from unrolled.detector.readout.detection import Detection
from unrolled.detector.readout.suspicion import (
    Cause,
    errors_to_expect,
    findings,
    movement,
    symptoms_of,
    verdict,
)
from unrolled.detector.readout.whiteness import FLOOR, data_leave_structure, pilots_leave_structure
from unrolled.detector.state import Decision, Reading, State
from unrolled.link.constellation import Constellation
from unrolled.link.fading import PILOTS

LARGE_PRIME = 2**31 - 1
MIN_COPIES = 6
RAISED_NOISE = 2.5  # times the given σ²: more than N0/2 in place of N0 would explain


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


@torch.no_grad()
def _judge(
    observation: Observation, state: State, decision: Decision, payload: str, earlier: torch.Tensor | None
) -> dict[str, torch.Tensor]:
    posterior, noise_var = state.posterior, state.message.noise_var
    if payload == PILOTS:
        probabilities, indices = (
            torch.stack([1 - decision.activity, decision.activity]),
            decision.indices.sign(),
        )
        has_structure = pilots_leave_structure(observation, posterior, noise_var)
        has_copies = torch.zeros_like(has_structure)
    else:
        assert decision.probabilities is not None
        probabilities, indices = decision.probabilities[:, :, 1:], decision.indices[:, 1:]
        has_structure = data_leave_structure(observation, posterior)
        chips, points = observation.matrix.shape[1] // 2, len(probabilities) - 1
        has_copies = _has_copies(decision.indices.movedim(-1, 0), chips, points)
    doubt, sent = errors_to_expect(probabilities, indices), (indices > 0).sum(dim=(0, 1))
    symptoms = symptoms_of(
        observation, posterior.mean, noise_var, doubt, sent, movement(posterior.mean, earlier)
    )
    found = findings(symptoms, observation.samples, observation.noise_is_known)
    found[Cause.DIVERGED] |= has_copies
    found[Cause.STRUCTURE] = has_structure
    found[Cause.EXCESS] = noise_var > RAISED_NOISE * symptoms.noise_var + FLOOR * symptoms.power
    return {**verdict(found), "expected_errors": doubt}


def _without_blocked(reading: Reading, gains: torch.Tensor) -> Reading:
    """y says nothing of a user whose gain [K, F] is 0, so it would keep its prior. It is silent."""
    is_heard, (indices, activity, probabilities, llr) = (gains > BLOCKED)[:, None], reading.decision
    if probabilities is not None:
        silence = torch.where(is_heard, probabilities[:1], 1)
        probabilities = torch.cat([silence, probabilities[1:] * is_heard])
    decision = Decision(indices * is_heard, activity * is_heard, probabilities, llr)
    channel = reading.channel * (is_heard if reading.channel.ndim == 4 else is_heard[:, 0])
    return Reading(decision, channel, None if reading.gains is None else reading.gains * is_heard[:, 0])


def read_reception(
    observation: Observation,
    state: State,
    reading: Reading,
    payload: str,
    constellation: Constellation,
    earlier: torch.Tensor | None,
) -> Detection:
    """With one leading axis of frames. `earlier` is the posterior's mean a layer ago."""
    if observation.gains is not None:
        reading = _without_blocked(reading, observation.gains)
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
        noise_var=2 * noise_var * observation.scale * observation.scale,
        channel=channel,
        gains=None if reading.gains is None else (reading.gains * unit * unit).T,
        **_judge(observation, state, decision, payload, earlier),
    )
    if payload != PILOTS:
        assert decision.probabilities is not None
        alphabet = constellation.alphabet(channel.dtype, channel.device)
        probabilities = decision.probabilities.permute(3, 1, 2, 0)
        mean = (probabilities * alphabet).sum(-1)
        variance = (probabilities * squared(alphabet - mean[..., None])).sum(-1)
        is_pilot = torch.arange(mean.shape[2], device=mean.device) == 0
        detection = replace(
            detection,
            mean=torch.where(is_pilot, activity.to(mean.dtype), mean),
            variance=torch.where(is_pilot, activity * probabilities[..., 0], variance),
            symbols=torch.where(is_pilot, pilots, alphabet[indices]),
            probabilities=probabilities,
            llr=None if decision.llr is None else decision.llr.permute(3, 1, 2, 0),
        )
    return detection.map(torch.Tensor.contiguous)
