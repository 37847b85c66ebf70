"""Joining the slots of a user who sends pilots alone, by the prior's modes over them.

In the slots where the user is active, its channel is z_j = Σ_r T[j, r]·g_r. The modes are made orthogonal
over those slots, so the messages of all slots become one independent look at each coefficient.
Inside, the axes are [F, K, M, L, J or R], and variances are those of complex numbers.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unrolled.detector.observation import squared

RIDGE = 1e-5  # of a mode's energy in all slots: with fewer slots than modes, the last ones vanish
MISFIT, MISFIT_BY_CHANCE = 1.5, 4.0  # times the expected energy outside the modes, and its deviations
MAX_SHARE = 0.999  # of a look's variance that is left in the posterior
SURE = 30.0  # nats
FEW = 0.1  # users: with fewer silent ones, nothing is taken to repeat


class Users(NamedTuple):
    """Between the layers' axes and those used here, for all users or for some of each frame."""

    chosen: Tensor | None  # [K', F]

    def _places(self, values: Tensor) -> Tensor:
        assert self.chosen is not None
        return self.chosen[:, None].expand(*values.shape[:-3], -1, *values.shape[-2:])

    def _of(self, values: Tensor) -> Tensor:
        return values if self.chosen is None else values.gather(-3, self._places(values))

    def first(self, values: Tensor) -> Tensor:
        """Put the frames and users first: [..., K, J, F] to [F, K', ..., J]."""
        return self._of(values).movedim((-1, -3), (0, 1)).contiguous()

    def towards(self, own: Tensor, values: Tensor, share: Tensor) -> Tensor:
        """`own` [..., K, J, F], moved towards `values` [F, K', ..., J] by each user's share [F, K']."""
        moved = torch.lerp(self._of(own), values.movedim((0, 1), (-1, -3)).contiguous(), share.T[:, None])
        return moved if self.chosen is None else own.scatter(-3, self._places(own), moved)


def _times(values: Tensor, matrices: Tensor) -> Tensor:
    """[F, K, M, L, a] times each user's matrix [F, K, a, b]. Unlike `@`, it is quick where a is 1."""
    return torch.einsum("fkmla,fkab->fkmlb", values, matrices)


class Looks(NamedTuple):
    """q = g + CN(0, v), for coefficients that the prior gives a mean power of 1."""

    q: Tensor  # [F, K, M, L, R]
    v: Tensor  # [F, K, 1, L, R]
    modes: Tensor  # [F, K, R, J]: from the coefficients back to the slots
    weights: Tensor  # [F, K, J]: how likely a user is active in each slot, if it is in any
    trust: Tensor  # [F, K]: 0 where the messages do not fit these modes, and else 1

    def in_slots(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """z and its variance, from g's. The antennas share the latter, as the linear stage needs it."""
        return _times(mean, self.modes), variance.mean(2) @ squared(self.modes)

    def slot_by_slot(self, mean: Tensor, variance: Tensor, q: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Like `in_slots`, but each slot's message q meets only g's site: its posterior without these looks.

        The linear stage takes from a slot what that slot told it, and no more. With the same codes in all
        slots, the other slots' part would come back as news, and the layers would talk themselves into
        certainty.
        """
        share = (variance.mean(2, keepdim=True) / self.v).clamp_max(MAX_SHARE)
        ratio = share / (1 - share)
        site_mean, site_variance = self.in_slots(mean + ratio * (mean - self.q), ratio * self.v)
        factor = site_variance / (site_variance + v[:, :, 0])
        return site_mean + factor[:, :, None] * (q - site_mean), factor * v[:, :, 0]


def _orthogonal(time: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt of T [R, J] under each user's weights [F, K, J]: modes [F, K, R, J], and their energies.

    A strong mode takes over what the weaker ones have in common with it, and grows by their power.
    """
    count, outer = len(time), time[:, None] * time.conj()
    gram = (weights.to(time.dtype) @ outer.flatten(0, 1).T).unflatten(2, (count, count))
    identity = torch.eye(count, device=time.device, dtype=time.dtype)
    rows = torch.cat([gram + RIDGE * identity * outer.sum(2), identity.expand_as(gram)], dim=3)
    made, energies = [], []
    for mode in range(count):
        row, later = rows[:, :, :1], rows[:, :, 1:]
        energy = row[..., mode, None].real
        overlaps = later[..., mode, None] / energy
        rows, growth = later - overlaps * row, 1 + squared(overlaps).sum(2, keepdim=True)
        made.append(row[..., count:] * growth.sqrt())
        energies.append(energy * growth)
    return torch.cat(made, dim=2) @ time, torch.cat(energies, dim=2).squeeze(3)


def _repetition(q: Tensor, v: Tensor, time: Tensor, silence: Tensor) -> Tensor:
    """For each mode: the share of a message's error that repeats from slot to slot, [F, R].

    With the same codes in every slot, other users' slow channels interfere alike in each, and averaging does
    not reduce that. Silent users' messages are all error, so they show how much of it there is.
    """
    slots, whitened = q.shape[-1], q * v.rsqrt()
    along = squared(whitened @ (time * squared(time).sum(1, keepdim=True).rsqrt()).mH).sum(dim=(2, 3))
    excess = slots * along / (squared(whitened).sum(dim=(2, 3, 4))[..., None] + 1e-12) - 1
    weights = silence[..., None]
    return ((weights * excess).sum(1) / (weights.sum(1) + FEW) / (slots - 1)).clamp(0, 1)


def _trust(outside: Tensor, freedom: Tensor, v: Tensor) -> Tensor:
    """From the energy outside the modes over v, [F, K, L], and its degrees of `freedom` [F, K, 1]."""
    relevance = 1 / (1 + v)  # a mode far below the noise would only dilute the test
    expected, deviation = ((freedom * relevance**power).sum(2) for power in (1, 2))
    deviation = (deviation + 1).sqrt()
    excess = (relevance * outside).sum(2) - MISFIT * expected
    return (2 - excess / (MISFIT_BY_CHANCE * deviation)).clamp(0, 1)


def looks_at_coefficients(q: Tensor, v: Tensor, time: Tensor, log_odds: Tensor) -> Looks:
    """The looks, from q [F, K, M, L, J] and v [F, K, 1, L, J], both for a mean power of 1, and T [R, J].

    The `log_odds` [F, K, J] of activity are those that each slot gives alone.
    """
    log_activity = logsigmoid(log_odds)
    log_presence = log_activity.amax(2)
    weights, silence = (log_activity - log_presence[..., None]).clamp_min(-SURE).exp(), 1 - log_presence.exp()
    modes, energies = _orthogonal(time, weights)
    by_slot, slots = weights[:, :, None, None], weights.sum(2, keepdim=True)
    mean_v = (by_slot * v).sum(4, keepdim=True) / slots[..., None, None]
    filters = (modes.conj() * weights[:, :, None] / energies[..., None]).mT
    seen, seen_v = _times(q, filters), mean_v / energies[:, :, None, None]

    if q.shape[4] == 1:  # one slot can neither misfit nor repeat
        return Looks(seen, seen_v, modes, weights, torch.ones_like(silence))
    with torch.no_grad():
        outside = (by_slot * squared(q)).sum(dim=(2, 4)) / mean_v[:, :, 0, :, 0] - (
            squared(seen) / seen_v
        ).sum(dim=(2, 4))
        used = (squared(modes) * weights[:, :, None].square() / energies[..., None]).sum(dim=(2, 3))
        freedom = q.shape[2] * (slots - used[..., None]).clamp_min(0)
        trust = _trust(outside, freedom, mean_v[:, :, 0, :, 0] / slots)
        repeats = 1 + _repetition(q, mean_v, time, silence)[:, None] * (slots - 1)
    return Looks(seen, seen_v * repeats[:, :, None, None], modes, weights, trust)


def with_total(evidence: Tensor, weights: Tensor, total: Tensor) -> Tensor:
    """The slots' own evidence [..., J], changed so that its weighted sum is the `total` [...] of them joined.

    Their signs say where a user switches. So an excess is first scaled away, and only the rest is shared out.
    """
    own, total = (weights * evidence).sum(-1, keepdim=True), total[..., None]
    scale = ((total.relu() + SURE) / (own.relu() + SURE)).clamp_max(1)
    scaled = evidence * (1 - weights + weights * scale)
    rest = total - (weights * scaled).sum(-1, keepdim=True)
    return scaled + rest * weights / weights.square().sum(-1, keepdim=True)


def reach_of_total(time: Tensor, log_odds: Tensor) -> Tensor:
    """How far `with_total` may change a user's evidence, [F, K], from T and its last log odds [F, K, J].

    It is exact for a user who does not switch. For one who does, it blurs the switch, which only pays on a
    slow channel.
    """
    log_activity, slots = logsigmoid(log_odds), time.shape[1]
    steadiness = (log_activity.amin(2) - log_activity.amax(2)).clamp_min(-SURE).exp()
    slowness = ((squared(time[0]).sum() - 1) / max(slots - 1, 1)).clamp(0, 1)
    return torch.maximum(steadiness, slowness.square())
