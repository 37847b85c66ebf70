"""Simultaneous orthogonal matching pursuit: Tropp, Gilbert and Strauss, Signal Processing 86(3), 2006.

It takes the users one by one, each time the one whose code best matches what is left of y in all slots, and
stops once no more than noise is left. Least squares over those users then gives their symbols. A user is
chosen for the whole frame, and is silent in a slot where its estimate is nearest to 0.
"""

import torch
from torch import Tensor

from unrolled.baselines.one_pass import OnePass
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

    @property
    def parts(self) -> int:
        return 1 if self.constellation.is_real else 2

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor]:
        y, noise_var = observation.y.permute(2, 0, 1), observation.noise_var
        matrix = observation.matrix.repeat(y.shape[0] // observation.matrix.shape[0], 1, 1)
        norms = matrix.norm(dim=1, keepdim=True).clamp_min(1e-20)
        columns = matrix / norms
        taken = self._support(y, columns, noise_var).repeat(1, self.parts)  # [F, D·K]

        chosen = columns * taken[:, None]
        inverse = torch.linalg.inv(chosen.mT @ chosen + torch.diag_embed((~taken).to(y)))
        mean = inverse @ chosen.mT @ y / norms.mT
        variance = taken * inverse.diagonal(dim1=1, dim2=2) * noise_var[:, None] / norms[:, 0].square()
        mean, variance = (
            values.permute(1, 2, 0).unflatten(0, (self.parts, -1))
            for values in (mean, variance[..., None].expand_as(mean))
        )
        return mean, variance

    def _support(self, y: Tensor, columns: Tensor, noise_var: Tensor) -> Tensor:
        """[F, K], from y [F, 2N, J] and unit columns [F, 2N, D·K]."""
        (frames, rows, slots), users = y.shape, columns.shape[2] // self.parts
        taken, frame = (
            torch.zeros(frames, users, dtype=torch.bool, device=y.device),
            torch.arange(frames, device=y.device),
        )
        left, unspanned = y, columns  # what the chosen users' columns leave of y, and of each column
        goes_on = torch.ones_like(taken[:, 0])
        for count in range(min(users, rows // self.parts)):
            noise = (rows - self.parts * count) * slots * noise_var
            match = (columns.mT @ left).square().sum(2).view(frames, self.parts, users).sum(1)
            match = match * (unspanned[..., :users].square().sum(1) > MIN_NEW_ENERGY)
            best, user = match.max(1)
            goes_on = goes_on & (left.square().sum(dim=(1, 2)) > self.slack * noise) & (best > 0)
            if not torch.compiler.is_compiling() and not goes_on.any():
                break
            taken[frame, user] |= goes_on
            new = unspanned.unflatten(2, (self.parts, users))[frame, :, :, user]  # its parts are orthogonal
            new = goes_on[:, None, None] * torch.nn.functional.normalize(new, dim=1)
            left, unspanned = left - new @ (new.mT @ left), unspanned - new @ (new.mT @ unspanned)
        return taken
