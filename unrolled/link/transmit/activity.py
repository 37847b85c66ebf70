"""Who is active when. Each pattern is a stationary chain of states in which state 0 is silence."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_count
from unrolled.link.seeds import uniform

PATTERNS = ("partial", "full", "burst", "fixed")


@dataclass(frozen=True)
class Activity:
    """A user passes through `stages` active states in turn and leaves each with probability `p_leave`."""

    stages: int
    p_leave: float
    is_counted: bool = False  # exactly K·p_a users are active, which `chain` does not express

    @classmethod
    def of(cls, pattern: str, p_off: float, burst_length: int) -> "Activity":
        patterns = cls(1, p_off), cls(1, 0.0), cls(burst_length, 1.0), cls(1, 0.0, is_counted=True)
        return patterns[PATTERNS.index(pattern)]

    @property
    def p_off(self) -> float:
        """P(on→off), over all active states."""
        return self.p_leave / self.stages

    def require_possible(self, p_active: float) -> None:
        highest = self.stages / (self.stages + self.p_leave)
        if p_active > highest + 1e-12:
            raise InputError(
                f"p_active={p_active:g} would need P(off→on) above 1; with this p_off or burst_length "
                f"it can be at most {highest:.4g}"
            )

    def p_start(self, p_active: Tensor) -> Tensor:
        """The P(off→on) that keeps the share of active users at `p_active`: [F] to [F]."""
        return (p_active * self.p_leave / self.stages / (1 - p_active).clamp_min(1e-12)).clamp_max(1)

    def chain(self, p_active: Tensor) -> tuple[Tensor, Tensor]:
        """The first slot's state probabilities [F, S] and the transitions [F, S from, S to]."""
        states = self.stages + 1
        first = torch.stack([1 - p_active, *[p_active / self.stages] * self.stages], dim=1)
        leave = torch.full_like(first, self.p_leave)
        leave[:, 0] = self.p_start(p_active)
        stay = torch.eye(states, dtype=first.dtype)
        return first, (1 - leave[..., None]) * stay + leave[..., None] * stay.roll(1, dims=1)

    def draw(self, p_active: Tensor, users: int, slots: int, generator: torch.Generator) -> Tensor:
        """Whether each user is active: `p_active` [F] to booleans [F, K, J]."""
        chances = uniform((slots, len(p_active), users), generator)
        if self.is_counted:
            ranks = chances[0].argsort(stable=True).argsort()
            return (ranks < (users * p_active[:, None]).round())[..., None].expand(-1, -1, slots)
        share, p_start = p_active[:, None], self.p_start(p_active)[:, None]
        stage = (chances[0] / share.clamp_min(1e-30) * self.stages).floor().clamp_max(self.stages - 1)
        state = (stage + 1) * (chances[0] < share)
        active = [state > 0]
        for chance in chances[1:]:
            state = state + (chance < p_start + active[-1] * (self.p_leave - p_start))
            state = state * (state <= self.stages)
            active.append(state > 0)
        return torch.stack(active, dim=-1)


@dataclass(frozen=True)
class MarkovActivity:
    """Users who switch on and off independently, with the link's `p_active`, `p_off` and `burst_length`.

    Args:
        pattern: "partial", "full", "burst" or "fixed", as the link's `activity` takes them.

    Example:
        >>> import unrolled
        >>> link = unrolled.Scenario(activity=unrolled.MarkovActivity("full"))
        >>> active = link.draw(1).symbols != 0
        >>> bool((active == active[..., :1]).all())
        True
    """

    pattern: str = "partial"

    def __post_init__(self) -> None:
        require_choice("activity", self.pattern, PATTERNS)

    def __call__(
        self, link: Any, frames: int, generator: torch.Generator, p_active: Tensor | None = None
    ) -> Tensor:
        """Who is active, [F, K, J]. `p_active` [F] is each frame's, by default the link's."""
        shares = torch.full((frames,), link.p_active) if p_active is None else p_active
        return self._draw(Activity.of(self.pattern, link.p_off, link.burst_length), shares, link, generator)

    def _draw(self, chain: Activity, p_active: Tensor, link: Any, generator: torch.Generator) -> Tensor:
        return chain.draw(p_active, link.users, link.slots, generator)


@dataclass(frozen=True, kw_only=True)
class GroupActivity(MarkovActivity):
    """Neighbouring users who switch together, like sensors that see the same event.

    Args:
        pattern: What each group follows: "partial", "full", "burst" or "fixed".
        size: The users in a group. The last group may have fewer.

    Example:
        >>> import unrolled
        >>> active = unrolled.Scenario(activity=unrolled.GroupActivity(size=4)).draw(10).symbols != 0
        >>> bool((active[:, 0] == active[:, 3]).all())
        True
    """

    size: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("size", self.size)

    def _draw(self, chain: Activity, p_active: Tensor, link: Any, generator: torch.Generator) -> Tensor:
        groups = chain.draw(p_active, -(-link.users // self.size), link.slots, generator)
        return groups[:, torch.arange(link.users) // self.size]
