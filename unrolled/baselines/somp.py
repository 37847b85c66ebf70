"""Simultaneous orthogonal matching pursuit: Tropp, Gilbert and Strauss, Signal Processing 86(3), 2006.

It takes the users one by one, each time the one whose code best matches what is left of y in all slots, and
stops once no more than noise is left. Least squares over those users then gives their symbols. A user is
chosen for the whole frame, and is silent in a slot where its estimate is nearest to 0. Where all are
active it goes on for as long as there are users and chips.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.baselines.one_pass import Estimates, OnePass
from unrolled.common.checks import require_number
from unrolled.detector.observation import Observation
from unrolled.link.transmit.constellation import ConstellationLike

MIN_NEW_ENERGY = 1e-5  # of a unit column, outside the span of those chosen


class Somp(OnePass):
    """`slack` is how many times the noise may be left of y."""

    NAME = "somp"

    def __init__(self, constellation: ConstellationLike = "bpsk", slack: float = 1.0) -> None:
        super().__init__(constellation)
        require_number("slack", slack, 0, ends="()")
        self.slack = slack

    def estimate(self, observation: Observation, all_active: bool) -> Estimates:
        y, noise_var, parts = (
            observation.y.permute(2, 0, 1),
            observation.noise_var,
            self.real_parts(all_active),
        )
        norms = observation.matrix.norm(dim=1, keepdim=True).clamp_min(1e-20)
        repeats = len(y) // len(norms)
        columns, norms = (observation.matrix / norms).repeat(repeats, 1, 1), norms[:, 0].repeat(repeats, 1)
        allowed = noise_var * (0 if all_active else self.slack)
        chosen, is_taken = _picks(y.detach(), columns.detach(), parts, allowed)

        # Least squares over the chosen columns alone. A frame that chose fewer has columns of zeros.
        taken = columns.take_along_dim(chosen[:, None], 2) * is_taken[:, None]
        inverse = torch.linalg.inv(taken.mT @ taken + torch.diag_embed((~is_taken).to(y)))
        scale = is_taken / norms.gather(1, chosen)
        found = inverse @ (taken.mT @ y) * scale[..., None]
        spread = inverse.diagonal(dim1=1, dim2=2) * noise_var[:, None] * scale.square()

        def of_all_users(values: Tensor) -> Tensor:
            whole = y.new_zeros(len(y), columns.shape[2], y.shape[2])
            whole = whole.scatter_add(1, chosen[..., None].expand_as(found), values.expand_as(found))
            return whole.permute(1, 2, 0).unflatten(0, (parts, -1))

        mean = of_all_users(found)
        return Estimates(mean, of_all_users(spread[..., None]), unbiased=mean)


def _picks(y: Tensor, columns: Tensor, parts: int, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """The chosen columns [F, D·picks], and which of them each frame has really taken.

    It takes y [F, 2N, J], unit columns [F, 2N, D·K], and the variance [F] of what may be left of y.
    """
    (frames, rows, slots), users = y.shape, columns.shape[2] // parts
    left, basis = (
        y.clone(),
        y.new_zeros(frames, rows, 0),
    )  # what the chosen columns leave of y, and their span
    unspanned = y.new_ones(frames, users)  # the energy of each user's column outside that span
    goes_on = torch.ones(frames, dtype=torch.bool, device=y.device)
    chosen: list[Tensor] = []
    is_taken, of_parts = [], users * torch.arange(parts, device=y.device)
    for count in range(max(1, min(users, rows // parts))):
        goes_on = goes_on & (left.square().sum(dim=(1, 2)) > (rows - parts * count) * slots * noise_var)
        # A frame that has stopped costs nothing more, except in a graph, whose shapes are fixed.
        some: Any = slice(None) if torch.compiler.is_compiling() or goes_on.all() else goes_on.nonzero()[:, 0]
        if chosen and isinstance(some, Tensor) and not len(some):
            break
        candidates = columns[some]
        match = (candidates.mT @ left[some]).square().sum(2).unflatten(1, (parts, users)).sum(1)
        best, user = (match * (unspanned[some] > MIN_NEW_ENERGY)).max(1)
        goes_on[some] &= best > 0

        new = candidates.take_along_dim((user[:, None] + of_parts)[:, None], 2)  # its parts are orthogonal
        new = (
            functional.normalize(new - basis[some] @ (basis[some].mT @ new), dim=1)
            * goes_on[some, None, None]
        )
        left[some] -= new @ (new.mT @ left[some])
        unspanned[some] -= (new.mT @ candidates[..., :users]).square().sum(1)

        added, places = y.new_zeros(frames, rows, parts), of_parts.repeat(frames, 1)
        added[some], places[some] = new, user[:, None] + of_parts
        basis = torch.cat([basis, added], dim=2)
        chosen.append(places)
        is_taken.append(goes_on[:, None].repeat(1, parts))
    return torch.cat(chosen, dim=1), torch.cat(is_taken, dim=1)
