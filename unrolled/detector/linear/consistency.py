"""Keeping a receiver's cavities no surer than y bears out.

If the sites and σ² are right, a cavity's mean differs from its site's by their summed variances. Where it
differs by more, every silent user looks a little active. Among many users that feeds on itself: they all
switch on, and their estimates grow without bound. Too low an estimate of σ², sites that have shrunk ahead of
the error, and learned factors below 1 can each start it.
"""

import torch
from torch import Tensor

from unrolled.detector.grid import Grid
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, over_parts

MANY_USERS, MANY_COLUMNS = 2, 4  # for each chip: with fewer users, and of their modes, none run away
CHANCE = 8.0  # over the root of y's real samples: what the surprise of a sound frame stays within
MEASURED_SHARE = 0.75  # of a beam's interference. The rest is the beams' mean, which scatters less


def _surprise(message: Message, groups: int = 1) -> Tensor:
    """The squared gap between a cavity's mean and its site's, over their variances: [groups, K, J, F].

    It is the mean over each group of the parts.
    """
    gaps = torch.nn.functional.mse_loss(message.q, message.input_mean, reduction="none")
    by_group = gaps.unflatten(0, (groups, -1)).mean(1)
    return by_group / over_parts(message.v_q + message.input_variance)


@torch.no_grad()
def crowding_of_beams(message: Message, grid: Grid) -> Tensor:
    """A factor on v_q for each beam and user, [M, K, F], with a mean of about 1.

    The beams share one solve and so one v_q, but a beam with many users has more interference. Taken for
    signal, it would switch on every silent user whose map may lie there. The noise is the same in all.
    """
    assert grid.code_energy is not None
    surprise, chips = _surprise(message, len(message.q) // 2).sum(2) + 1e-12, len(grid.chips)
    by_beam = surprise.mean(1, keepdim=True)
    # A user is no interference to itself. Its first mode has most of its power, in one of N dimensions.
    of_first_mode = surprise.unflatten(1, (grid.modes, -1))[:, 0]
    of_others = (by_beam + (by_beam - of_first_mode) / max(chips - 1, 1)).relu()
    of_noise = message.noise_var * message.v_q.reciprocal().mean(dim=(0, 1, 2)) / (grid.code_energy + 1e-12)
    return 1 + MEASURED_SHARE * (1 - of_noise).relu() * (of_others / by_beam.mean(0) - 1)


def no_surer_than_seen(observation: Observation, message: Message, users: int, is_training: bool) -> Message:
    """With a wider v_q in the frames that call for it. Over a known channel it changes nothing."""
    rows, slots, _ = observation.y.shape
    chips, columns = rows // (2 * observation.antennas or 2), message.q.shape[1]
    if not observation.antennas or (users <= MANY_USERS * chips and columns <= MANY_COLUMNS * chips):
        return message
    with torch.set_grad_enabled(torch.is_grad_enabled() and not is_training):  # as for the step control
        surprise = _surprise(message).mean(dim=(0, 1, 2))
        excess = (surprise - 1 - CHANCE / (rows * slots) ** 0.5).relu()
        factor = torch.minimum(1 + 2 * excess, surprise.clamp_min(1))
    return message._replace(v_q=message.v_q * factor)
