"""Keeping a receiver's cavities no surer than y bears out.

If the sites and σ² are right, a cavity's mean differs from its site's by their summed variances. Where it
differs by more, every silent user looks a little active. Among many users that feeds on itself: they all
switch on, and their estimates grow without bound. Too low an estimate of σ², sites that have shrunk ahead of
the error, and learned factors below 1 can each start it.
"""

import torch

from unrolled.detector.observation import Observation
from unrolled.detector.state import Message

MANY_USERS, MANY_COLUMNS = 2, 4  # for each chip: with fewer users, and of their modes, none run away
CHANCE = 8.0  # over the root of y's real samples: what the surprise of a sound frame stays within


def no_surer_than_seen(observation: Observation, message: Message, users: int, is_training: bool) -> Message:
    """With a wider v_q in the frames that call for it. Over a known channel it changes nothing."""
    rows, slots, _ = observation.y.shape
    chips, columns = rows // (2 * observation.antennas or 2), message.q.shape[1]
    if not observation.antennas or (users <= MANY_USERS * chips and columns <= MANY_COLUMNS * chips):
        return message
    with torch.set_grad_enabled(torch.is_grad_enabled() and not is_training):  # as for the step control
        gaps = torch.nn.functional.mse_loss(message.q, message.input_mean, reduction="none").mean(0)
        surprise = (gaps / (message.v_q + message.input_variance)).mean(dim=(0, 1, 2))
        excess = (surprise - 1 - CHANCE / (rows * slots) ** 0.5).relu()
        factor = torch.minimum(1 + 2 * excess, surprise.clamp_min(1))
    return message._replace(v_q=message.v_q * factor)
