"""Many users of a link, and what they send. They stand in for the infinitely many of the limit."""

from copy import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.detector.observation import squared
from unrolled.link.channels.models import complex_normal
from unrolled.link.transmit.traffic_log import Traffic
from unrolled.receiver.observation import from_antennas

TRIED_USERS, TRIED_FRAMES = 2000, 16
BEYOND_CHANCE = 5.0  # times the scatter of the load among independent users
USERS_OF_ONE_EVENT = 500  # in each frame, where the frames' loads differ even in the limit


def with_users(link: Any, users: int) -> Any:
    """The link as its activity and its gains see it. Nothing else is made to fit so many users."""
    larger = copy(link)
    object.__setattr__(larger, "users", users)
    return larger


def _activity(link: Any, users: int, frames: int, generator: torch.Generator) -> Tensor:
    shares = torch.full((frames,), link.p_active)
    active: Tensor = with_users(link, users)._raw(
        "activity", frames, generator, stream="validation", p_active=shares
    )
    return active


def _load_settles(link: Any, generator: torch.Generator) -> bool:
    """Whether more users make each slot's load more certain. An alarm that wakes a share of all does not."""
    if isinstance(link.activity, Traffic):
        return False
    loads = _activity(link, TRIED_USERS, TRIED_FRAMES, generator).float().mean(1)
    by_chance = (loads.mean() * (1 - loads.mean()) / TRIED_USERS).sqrt()
    return bool(loads.std(0).mean() <= BEYOND_CHANCE * by_chance)


class Population(NamedTuple):
    """F frames of K users, with the frames last as in the layers.

    Attributes:
        indices: [K, J, F]: each symbol's place in the alphabet. From pilots, 1 for an active user.
        sent: [D, K, J, F]: what the layers estimate.
        gains: [K, F], with unknown channels.
        is_one_system: Whether all frames have the same load, so that they count as one.
    """

    indices: Tensor
    sent: Tensor
    gains: Tensor | None
    is_one_system: bool

    @classmethod
    def of(cls, link: Any, parts: int, symbols: int, keeps_users: bool, generator: torch.Generator) -> Self:
        """About so many symbols. A detector with values for each user `keeps_users` as many as they are."""
        is_one_system, in_all = _load_settles(link, generator), max(link.users, symbols // link.slots)
        if keeps_users or isinstance(link.activity, Traffic):
            users = link.users
        else:
            users = in_all if is_one_system else USERS_OF_ONE_EVENT
        active = _activity(link, users, frames := max(1, in_all // users), generator).movedim(0, -1)
        if link.holds_its_channel:
            points = link.constellation
            indices = torch.randint(1, len(points.points) + 1, active.shape, generator=generator) * active
            sent = torch.view_as_real(points.alphabet()[indices]).movedim(-1, 0)[:parts].contiguous()
            return cls(indices, sent, None, is_one_system)
        gains = with_users(link, users)._draw_gains(frames, generator)[:, 0].T
        fading = complex_normal((link.antennas, *active.shape), 1, generator) * gains.sqrt()[:, None]
        return cls(active.long(), from_antennas(fading * active), gains, is_one_system)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over each slot's users and their parts: [D, K, J, F] to [J, F or 1]."""
        by_frame = values.mean(dim=(0, 1))
        return by_frame.mean(1, keepdim=True) if self.is_one_system else by_frame

    def joined(self, values: Tensor) -> Tensor:
        """Frames that count as one system, as one frame: [D, K, J, F] to [D, F·K, J, 1]."""
        values = values.expand(-1, *self.indices.shape)
        return values.movedim(-1, 1).flatten(1, 2)[..., None] if self.is_one_system else values

    def in_frames(self, values: Tensor) -> Tensor:
        """The way back from `joined`."""
        return (
            values[..., 0].unflatten(1, (-1, len(self.indices))).movedim(1, -1)
            if self.is_one_system
            else values
        )

    def nmse(self, mean: Tensor) -> float:
        return float(squared(mean - self.sent).sum() / squared(self.sent).sum())
