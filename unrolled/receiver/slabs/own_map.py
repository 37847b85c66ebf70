"""A user's own map over the beams and modes, for the slab for data.

Divided by the root of its map, a user's channel has the same power everywhere, as `channel_belief` takes it.
Its noise then differs from beam to beam, so each beam's modes count as further modes of one antenna.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.state import Message
from unrolled.receiver.grid import Grid
from unrolled.receiver.shared_variance import crowding_of_beams
from unrolled.receiver.slabs.gains import gaussian_evidence
from unrolled.receiver.slabs.maps import weigh_maps

STEP = 0.5  # from a user's map towards the mean of those that fit it


def _over_slot_modes(maps: Tensor, grid: Grid) -> Tensor:
    """The mean of maps [..., R] over the slots' modes, weighted by power."""
    powers = grid.powers[0][:, 0, 0]
    return maps @ (powers / powers.sum())


class OwnMap(NamedTuple):
    """A user's own map of powers.

    Without a mixture it is None, which stands for ones, and changes nothing.
    """

    power: Tensor | None = None  # [M, L, K or 1, 1, F or 1]

    @classmethod
    def first(cls, grid: Grid) -> "OwnMap":
        if (mixture := grid.mixture) is None:
            return cls()
        mean = torch.tensordot(mixture.log_weights.exp(), mixture.maps, 1)
        return cls(_over_slot_modes(mean, grid)[..., None, None, None])

    def whitened(self, message: Message, grid: Grid) -> tuple[Message, Grid]:
        """The message whitened, with q [2, M·L·K, J, F], and a grid of M·L modes."""
        if self.power is None:
            return message, grid
        q = grid.by_mode(message.q).unflatten(0, (-1, 2)).transpose(0, 1) * self.power.rsqrt()
        v_q = grid.by_mode(message.v_q.mean(0)) * (
            crowding_of_beams(message, grid)[:, None, :, None] / self.power
        )
        chips = grid.chips[:, None].expand(-1, len(self.power), -1, -1, -1).flatten(1, 2)
        return message._replace(q=q.flatten(1, 3), v_q=v_q.flatten(0, 2)[None]), grid._replace(chips=chips)

    def restored(self, values: Tensor) -> Tensor:
        """Whitened means [..., 1, M·L, K, J, F] to [..., M, L, K, J, F]."""
        if self.power is None:
            return values
        return values.squeeze(-5).unflatten(-4, self.power.shape[:2]) * self.power.sqrt()

    def restored_parts(self, mean: Tensor) -> Tensor:
        """Undo the whitening of a mean: [2, M·L·K, J, F] to [2M, L·K, J, F]."""
        if self.power is None:
            return mean
        by_part = self.restored(mean.unflatten(1, (1, self.power.shape[:2].numel(), -1)))
        return by_part.transpose(0, 1).flatten(0, 1).flatten(1, 2)

    def pooled(self, variance: Tensor) -> Tensor:
        """Whitened variances [..., M·L, K, J, F] to their mean over the beams, [..., L, K, J, F]."""
        if self.power is None:
            return variance
        return (variance.unflatten(-4, self.power.shape[:2]) * self.power).mean(-5)

    def weighed(self, observed: Tensor | None, gain: Tensor, grid: Grid) -> tuple[Tensor | float, "OwnMap"]:
        """What the mixture adds to the evidence under this map, [K, 1, F], and the next layer's map.

        `observed` is as in `UserFits`: the channel's estimate with the prior divided out.
        """
        if self.power is None:
            return 0.0, self
        assert observed is not None and grid.mixture is not None
        information, precision = observed[0], observed[1].clamp_min(1e-12)
        assumed = gaussian_evidence(information / precision.square(), 1 / precision, gain, 1).sum(dim=(0, 1))
        energy, snr = (
            values[..., 0, :].permute(3, 2, 1, 0).unflatten(2, (len(self.power), -1)).flatten(3)
            for values in (information / precision, precision * gain / self.power.flatten(0, 1))
        )
        weighed = weigh_maps(energy, snr, grid.mixture)
        fitting = _over_slot_modes(weighed.mean_map().unflatten(3, (grid.modes, -1)), grid)
        fitting = fitting.permute(2, 3, 1, 0)[..., None, :]
        return weighed.evidence.T[:, None] - assumed, OwnMap(self.power + STEP * (fitting - self.power))
