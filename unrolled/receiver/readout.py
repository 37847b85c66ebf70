"""A receiver's result, from pilots or from pilots and data, and whether to trust it."""

import math

import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.common.tensors import constant
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection, Readout, choices_last, detection_of, symptoms_of
from unrolled.detector.readout.suspicion import findings
from unrolled.detector.readout.whiteness import FLOOR
from unrolled.detector.state import Decision, Posterior, State
from unrolled.link.side_information import DATA, PILOTS
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.base import Reading
from unrolled.receiver.observation import BLOCKED, FadingObservation
from unrolled.receiver.whiteness import data_leave_structure, mimics_a_tone, pilots_leave_structure

RAISED_NOISE = 2.5  # times the given σ²: more than N0/2 in place of N0 would explain
LARGE_PRIME = 2**31 - 1
MIN_COPIES, UNLIKELY = 6, 1e-3
CROWDED_SHARE, MANY_ANTENNAS = 0.9, 0.25  # active users and antennas, over the chips
PER_BEAM = 0.2  # with the exponents, a fit to where errors begin for N from 12 to 48 and 3 to 13 beams


def _unblocked(observation: FadingObservation, reading: Reading) -> tuple[Decision, dict[str, Tensor | None]]:
    """The decision, and the fields that every receiver has.

    y says nothing of a user whose given gain is 0, so it would keep its prior. It is silent.
    """
    (indices, activity, probabilities, llr), channel, gains = reading
    coefficients = getattr(reading, "coefficients", None)
    if observation.gains is not None:
        is_unblocked = (observation.gains > BLOCKED)[:, None]
        indices, activity = indices * is_unblocked, activity * is_unblocked
        channel = channel * (is_unblocked if channel.ndim == 4 else is_unblocked[:, 0])
        gains = None if gains is None else gains * is_unblocked[:, 0]
        coefficients = None if coefficients is None else coefficients * is_unblocked
        if probabilities is not None:
            probabilities = torch.cat(
                [torch.where(is_unblocked, probabilities[:1], 1), probabilities[1:] * is_unblocked]
            )
    unit, grid = observation.unit, observation.grid
    fields = {
        "activity": activity,
        "channel": channel * unit,
        "gains": None if gains is None else gains * unit * unit,
        "_coefficients": None if coefficients is None else coefficients * unit,
        "_chip_modes": grid.chips.expand(-1, -1, -1, len(unit)),
    }
    return Decision(indices, activity, probabilities, llr), fields


def _capacity(observation: FadingObservation) -> Tensor | float:
    """How many active users a slot of pilots can tell from others who would explain it as well, [F].

    Any N users explain N chips. Only many antennas, through their covariance, tell the right ones. Under a
    mixture, only the beams that hold the power count: it is sure of itself when they overflow.
    """
    grid = observation.grid
    chips = len(grid.chips)
    if observation.antennas * grid.access_points < MANY_ANTENNAS * chips:
        return CROWDED_SHARE * chips
    if grid.maps is None or observation.by_slot is not None:
        return math.inf
    by_beam = observation.y.unflatten(0, (observation.antennas, -1)).square().sum(dim=(1, 2))
    beams = by_beam.sum(0).square() / by_beam.square().sum(0)
    return PER_BEAM * chips**1.25 * beams.sqrt()


def of_pilots(
    observation: FadingObservation, state: State, reading: Reading, constellation: Constellation
) -> Readout:
    (indices, activity, _, _), fields = _unblocked(observation, reading)
    fields["mean"], fields["symbols"] = fields["channel"], (indices > 0).to(reading.channel.dtype)
    unit, grid = observation.unit, observation.grid
    by_mode = grid.by_mode(2 * state.posterior.variance.mean(0)) * squared(grid.chips.mean(0))[:, :, None]
    fields["variance"] = by_mode.sum(0) * unit * unit
    active, chips = (indices > 0).sum(0), len(grid.chips)
    # With σ² estimated, a misfit is absorbed by few users, and looks like a correlated array.
    is_sparse = (active < CROWDED_SHARE * chips) & observation.noise_is_known
    is_crowded = active.amax(0) >= _capacity(observation)
    found = {
        Cause.STRUCTURE: pilots_leave_structure(
            observation, state.posterior, state.message.noise_var, is_sparse
        ),
        Cause.CROWDED: is_crowded,
    }
    return Readout(fields, torch.stack([1 - activity, activity]), indices.sign(), True, found)


def copies(indices: Tensor, chips: int, points: int) -> dict[Cause, Tensor]:
    """Whether more users have the same data than by chance, [K, J, F] to [F].

    Together they can stand in for any one of them, so they explain y and are still wrong. N surely do.
    """
    data, is_active = indices, indices[:, 0] > 0
    labels = torch.zeros_like(indices[:, 0])
    for slot in data.unbind(1):
        labels = (labels * (points + 1) + slot) % LARGE_PRIME
    most = ((labels[:, None] == labels) & is_active).sum(1).amax(0)
    active = is_active.sum(0)
    on_each_word = active * float(points) ** -data.shape[1]
    log_chance = active.log() + (most - 1) * on_each_word.log() - torch.lgamma(most + 1.0)  # of such a group
    return {
        Cause.DIVERGED: (most >= max(chips, MIN_COPIES)) & (most > MIN_COPIES * on_each_word),
        Cause.COPIES: (most > 1) & (log_chance < math.log(UNLIKELY)),
    }


def of_data(
    observation: FadingObservation, state: State, reading: Reading, constellation: Constellation
) -> Readout:
    (indices, activity, probabilities, llr), fields = _unblocked(observation, reading)
    assert probabilities is not None
    alphabet = constellation.alphabet(reading.channel.dtype, indices.device)
    mean = (probabilities * alphabet.view(-1, 1, 1, 1)).sum(0)
    variance = (probabilities * squared(alphabet.view(-1, 1, 1, 1) - mean)).sum(0)
    grid = observation.grid
    is_pilot = (torch.arange(len(grid.order), device=indices.device) < grid.pilots)[:, None]
    pilots = constant((*grid.symbols, *[0] * (len(grid.order) - grid.pilots)), alphabet)[:, None]
    by_slot = {
        "mean": torch.where(is_pilot, activity * pilots, mean),
        "variance": torch.where(is_pilot, activity * probabilities[0] * squared(pilots), variance),
        "symbols": torch.where(is_pilot, (indices > 0) * pilots, alphabet[indices]),
    }
    fields |= {name: grid.in_frame_order(values) for name, values in by_slot.items()}
    if fields["_coefficients"] is not None:
        fields["_slot_modes"] = grid.over_slots.movedim(1, -1).expand(-1, -1, -1, indices.shape[-1])
    fields["probabilities"] = choices_last(grid.in_frame_order(probabilities))
    fields["llr"] = None if llr is None else choices_last(grid.in_frame_order(llr))
    probabilities, indices = grid.of_data(probabilities), grid.of_data(indices)
    found = copies(indices, observation.matrix.shape[1] // 2, len(constellation.points))
    is_tone = mimics_a_tone(observation, state.posterior, alphabet[indices])
    found[Cause.STRUCTURE] = data_leave_structure(observation, state.posterior) | is_tone
    return Readout(fields, probabilities, indices, True, found)


READOUTS = {PILOTS: of_pilots, DATA: of_data}


def _activity_movement(last: Posterior, earlier: Posterior) -> Tensor:
    """The activity's change from one layer to the next, [F]. The means' change would hide weak users."""
    activity, before = last.log_odds.sigmoid(), earlier.log_odds.sigmoid()
    return (activity - before).abs().sum(dim=(0, 1)) / activity.sum(dim=(0, 1)).clamp_min(1)


def read_out(observation: FadingObservation, state: State, readout: Readout, earlier: Posterior) -> Detection:
    """The detector's `read_out`, with two tests that suit unknown channels."""
    last, noise_var = state.posterior, state.message.noise_var
    with torch.no_grad():
        symptoms = symptoms_of(observation, last, noise_var, readout, earlier)
        symptoms = symptoms._replace(movement=symptoms.movement.maximum(_activity_movement(last, earlier)))
        found = findings(
            symptoms, observation.y.shape[0] * observation.y.shape[1], observation.noise_is_known
        )
        if observation.noise_is_floor:  # the layers' own estimate then says more than the residual
            found[Cause.EXCESS] = noise_var > RAISED_NOISE * symptoms.noise_var + FLOOR * symptoms.power
    return detection_of(observation, noise_var, readout, symptoms, found)
