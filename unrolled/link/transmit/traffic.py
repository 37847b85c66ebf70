"""Traffic that is no two-state chain: periodic reports, alarms, and users with unequal rates.

Packets of a fixed length are the pattern "burst" of `MarkovActivity`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_count, require_number
from unrolled.link.seeds import uniform
from unrolled.link.transmit.activity import Activity

FORGOTTEN = 1e-3  # alarms run before a frame until only this share of their silent start remains


def _of_each_user(users: int, values: int, seed: int) -> Tensor:
    """Uniform numbers [K, values] that the users keep in every frame, stream and study."""
    return uniform((users, values), torch.Generator().manual_seed(seed))


class States(NamedTuple):
    """Each user's activity as a hidden Markov chain with S states, for the genie bound."""

    first: Tensor  # [F or 1, K, S]: their probabilities in the first slot
    transitions: Tensor  # [F or 1, K, S from, S to]
    is_active: Tensor  # [S]


@dataclass(frozen=True)
class PeriodicActivity:
    """Users who report at a period of their own, like meters. The link's `p_active` plays no part.

    A frame is a stretch of one long run, from a random time on.

    Args:
        shortest: The shortest period, in slots. Each user's is uniform from this to `longest`.
        longest: The longest period.
        length: The slots of a report.
        jitter: The share of reports that come one slot early or late.
        skipped: The share of reports that are not sent.
        seed: Picks the users' periods and phases. A study's or a run's own seed leaves them as they are.

    Example:
        >>> import unrolled
        >>> meters = unrolled.PeriodicActivity(shortest=10, longest=10, jitter=0, skipped=0)
        >>> active = unrolled.Scenario(slots=20, activity=meters).draw(1).symbols != 0
        >>> bool((active[..., :10] == active[..., 10:]).all())
        True
    """

    shortest: int = 12
    longest: int = 31
    length: int = 2
    jitter: float = 0.2
    skipped: float = 0.05
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("length", self.length)
        require_count("shortest, which must exceed the length of a report,", self.shortest, self.length + 1)
        require_count("longest", self.longest, self.shortest)
        require_number("jitter", self.jitter, 0, 1)
        require_number("skipped", self.skipped, 0, 1, ends="[)")
        require_count("seed", self.seed, least=0)

    def _periods(self, users: int) -> tuple[Tensor, Tensor]:
        """Each user's period and phase, in slots."""
        for_period, for_phase = _of_each_user(users, 2, self.seed).T
        period = self.shortest + (for_period * (self.longest - self.shortest + 1)).long()
        return period, (for_phase * period).long()

    def states(self, users: int, p_active: Tensor) -> States:
        """A state is the place in the period, and whether its report is early, on time, late or skipped."""
        if self.shortest < self.length + 2:
            raise InputError("the genie needs reports that cannot overlap: make shortest at least length + 2")
        sent, period = 1 - self.skipped, self._periods(users)[0][:, None]
        chances = [sent * self.jitter / 2, sent * (1 - self.jitter), sent * self.jitter / 2, self.skipped]
        place, timing = torch.cartesian_prod(torch.arange(self.longest), torch.arange(len(chances))).T
        chance = torch.tensor(chances, dtype=torch.float64)[timing]
        moves_on = (place == place[:, None] + 1) & (timing == timing[:, None])
        transitions = torch.where((place == period - 1)[..., None], (place == 0) * chance, moves_on.double())
        is_active = (timing < len(chances) - 1) & (place >= timing) & (place < timing + self.length)
        return States(((place < period) * chance / period)[None], transitions[None], is_active)

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """Who is active, [F, K, J]."""
        period, phase = self._periods(link.users)
        began = torch.randint(2**31, (frames, 1), generator=generator)
        since_last = (began + phase) % period  # slots, as the frame begins
        reports = torch.arange(-1, link.slots // self.shortest + 2)
        due = reports * period[:, None] - since_last[..., None]  # [F, K, reports]

        for_jitter, for_skipping = uniform((2, *due.shape), generator)
        start = due - (for_jitter < self.jitter / 2).long() + (for_jitter > 1 - self.jitter / 2).long()
        slots = (start[..., None] + torch.arange(self.length)).flatten(2)
        is_sent = (for_skipping >= self.skipped).repeat_interleave(self.length, dim=2)
        # What is not sent within the frame goes to a spare slot after it.
        slots = slots.where(is_sent & (slots >= 0) & (slots < link.slots), link.slots)
        active = torch.zeros(frames, link.users, link.slots + 1, dtype=torch.bool)
        return active.scatter_(2, slots, True)[..., :-1]


@dataclass(frozen=True)
class AlarmActivity:
    """Events that wake all users near them, like a fire its sensors. The link's `p_active` plays no part.

    The users stand in a square of side 1, and events fall anywhere in it.

    Args:
        events: The mean number of events in a slot, which is Poisson.
        reach: The distance within which an event wakes a user.
        p_off: The probability that an active user falls silent in the next slot, unless it is woken again.
        seed: Picks the users' places. A study's or a run's own seed leaves them as they are.

    Example:
        >>> import unrolled
        >>> everywhere = unrolled.AlarmActivity(reach=2, p_off=1)
        >>> active = unrolled.Scenario(activity=everywhere).draw(10).symbols != 0
        >>> bool((active == active[:, :1]).all())
        True
    """

    events: float = 0.6
    reach: float = 0.18
    p_off: float = 0.4
    seed: int = 0

    def __post_init__(self) -> None:
        require_number("events", self.events, 0, 100, ends="(]")
        require_number("reach", self.reach, 0, ends="()")
        require_number("p_off", self.p_off, 0.01, 1)
        require_count("seed", self.seed, least=0)

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """Who is active, [F, K, J]."""
        places = _of_each_user(link.users, 2, self.seed)
        lead = 0 if self.p_off == 1 else math.ceil(math.log(FORGOTTEN) / math.log1p(-self.p_off))
        active, by_slot = torch.zeros(frames, link.users, dtype=torch.bool), []
        for _ in range(lead + link.slots):
            counts = torch.poisson(torch.full((frames,), self.events, dtype=torch.float64), generator).long()
            sites = uniform((int(counts.sum()), 1, 2), generator)
            is_near = (sites - places).square().sum(-1) < self.reach**2  # [events, K]
            frame_of_event = torch.arange(frames).repeat_interleave(counts)
            woken = torch.zeros_like(active).index_add_(0, frame_of_event, is_near)
            active = woken | (active & (uniform(active.shape, generator) >= self.p_off))
            by_slot.append(active)
        return torch.stack(by_slot[lead:], dim=-1)


@dataclass(frozen=True)
class UnequalActivity:
    """Independent two-state chains whose shares of activity differ, with the link's `p_active` as their mean.

    Args:
        spread_db: The shares are uniform in dB over this width. With 20, the busiest user may be active a
            hundred times as often as the quietest.
        p_off: Every user's P(on→off).
        seed: Picks the users' shares. A study's or a run's own seed leaves them as they are.

    Example:
        >>> import unrolled
        >>> link = unrolled.Scenario(p_active=0.1, activity=unrolled.UnequalActivity())
        >>> shares = (link.draw(500).symbols != 0).float().mean(dim=(0, 2))
        >>> bool(shares.max() > 10 * shares.min())
        True
    """

    spread_db: float = 20.0
    p_off: float = 0.4
    seed: int = 0

    def __post_init__(self) -> None:
        require_number("spread_db", self.spread_db, 0, 100)
        require_number("p_off", self.p_off, 0, 1)
        require_count("seed", self.seed, least=0)

    def _shares(self, users: int, p_active: Tensor) -> Tensor:
        """Each user's share of activity, [F, K], for the mean shares [F]."""
        weights = 10 ** (self.spread_db / 10 * _of_each_user(users, 1, self.seed)[:, 0])
        return p_active[:, None] * weights / weights.mean()

    def states(self, users: int, p_active: Tensor) -> States:
        """The states are off and on."""
        chain = Activity(1, self.p_off).chain(self._shares(users, p_active).double().flatten())
        first, transitions = (values.unflatten(0, (-1, users)) for values in chain)
        return States(first, transitions, torch.tensor([False, True]))

    def __call__(
        self, link: Any, frames: int, generator: torch.Generator, p_active: Tensor | None = None
    ) -> Tensor:
        """Who is active, [F, K, J]. `p_active` [F] is each frame's mean share, by default the link's."""
        means = torch.full((frames,), link.p_active) if p_active is None else p_active
        shares = self._shares(link.users, means)
        if shares.max() > (highest := 1 / (1 + self.p_off)):
            raise InputError(
                f"the busiest user would be active in a share of {shares.max():.2f} of the slots, but with "
                f"this p_off it can be at most {highest:.2f}: lower p_active or spread_db"
            )
        active = Activity(1, self.p_off).draw(shares.flatten(), 1, link.slots, generator)
        return active.view(frames, link.users, link.slots)
