"""Sionna's K-best detector, slot by slot: on −1, 0 and 1, or on a QAM. It needs the `sionna` extra.

Two things make the search as strong as it can be. Real symbols are searched in the real form of y and H,
which has twice the rows. And K more rows add the penalty λ·|b|² to the distance ‖y − Hb‖²/σ², like MMSE.
"""

import math
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.tensors import without_autocast
from unrolled.link.base import Link
from unrolled.link.sionna_import import require_sionna, sionna
from unrolled.link.transmit.constellation import NAMED, Constellation

# Sionna wants a power of two of points, so the fourth is too far away to be chosen.
WITH_SILENCE, WITHOUT_SILENCE = (0.0, 1.0, -1.0, 1e3), (1.0, -1.0)
QAM_PATHS = 64
MMSE, FOR_QAM, LEAST_PENALTY = 1.0, 0.3, 0.1  # values of λ. The last two were chosen on validation frames
NO_PENALTY = 1e-6  # it still gives the search a row for each user


def penalty_for(p_active: float | None) -> float:
    """λ for BPSK: the log odds of silence against a point, so that the nearest answer is the likeliest."""
    if p_active is None or p_active == 1:
        return MMSE
    return max(math.log(2 * (1 - p_active) / p_active), LEAST_PENALTY)


class KBest:
    """Keeps the best `paths` answers while it goes through the users.

    Args:
        users: K.
        paths: How many answers it keeps.
        qam: A named QAM on which everybody sends. By default the users send BPSK.
        p_active: For BPSK, if it is known. With 1, no user is taken to be silent.
    """

    def __init__(
        self, users: int, paths: int = 16, qam: Constellation | None = None, p_active: float | None = None
    ) -> None:
        require_sionna("kbest")
        self.is_real = qam is None
        if qam is None:
            self.points = torch.tensor(
                WITHOUT_SILENCE if p_active == 1 else WITH_SILENCE, dtype=torch.complex64
            )
            options = {"points": self.points, "normalize": False, "center": False, "device": "cpu"}
            on = {
                "constellation": sionna("mapping").Constellation("custom", len(self.points) // 2, **options)
            }
        else:
            self.points = qam.alphabet()[1:]
            on = {"constellation_type": "qam", "num_bits_per_symbol": qam.bits}
        answers = len(self.points) ** users
        if qam is None:
            self.penalty = penalty_for(p_active)
        elif paths * len(self.points) >= answers:  # a search that drops no answer is maximum likelihood
            self.penalty = NO_PENALTY
        else:  # among points of unequal power, the whole penalty would favour the inner ones
            self.penalty = MMSE if self.points.abs().std() < 1e-3 else FOR_QAM
        self.search: Any = sionna("mimo").KBestDetector(
            "symbol", users, min(paths, answers), **on, hard_out=True, device="cpu"
        )

    @classmethod
    def for_link(cls, link: Link) -> "KBest":
        p_active, _ = link.activity_statistics
        if link.modulation == "bpsk":
            return cls(link.users, p_active=p_active)
        if link.modulation not in list(NAMED) or p_active != 1:
            raise InputError("kbest takes BPSK, or a named QAM where everybody is active (p_active=1)")
        return cls(link.users, QAM_PATHS, link.constellation)

    def __call__(self, y: Tensor, h: Tensor, noise_var: Tensor | None) -> Tensor:
        """y [F, N, J], h [F or 1, N, K] and noise_var [F] to decisions [F, K, J], on the CPU."""
        if noise_var is None:
            raise InputError("kbest needs noise_var: it cannot estimate it")
        deviation = noise_var.sqrt().view(-1, 1, 1)
        y, h = (y / deviation).cpu(), (h / deviation).cpu()
        if self.is_real:
            y, h = (torch.cat([values.real, values.imag], dim=1).to(values.dtype) for values in (y, h))
        (frames, _, users), slots = h.shape, y.shape[-1]
        penalty = math.sqrt(self.penalty) * torch.eye(users, dtype=h.dtype)
        h = torch.cat([h, penalty.expand(frames, -1, -1)], dim=1)
        y = torch.cat([y, y.new_zeros(frames, users, slots)], dim=1)
        white = torch.eye(h.shape[1], dtype=h.dtype)[None, None]
        with without_autocast(y.device):
            indices = self.search(y.mT, h[:, None].expand(-1, slots, -1, -1), white)
        return self.points[indices.long()].mT
