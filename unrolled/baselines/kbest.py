"""Sionna's K-best detector, slot by slot: on −1, 0 and 1, or on a QAM. It needs the `sionna` extra."""

from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.precision import without_autocast
from unrolled.link.base import Link
from unrolled.link.sionna_import import require_sionna, sionna
from unrolled.link.transmit.constellation import NAMED, Constellation

# Sionna wants a power of two of points, so the fourth is too far away to be chosen.
POINTS = (0.0, 1.0, -1.0, 1e3)
QAM_PATHS = 64


class KBest:
    def __init__(self, users: int, paths: int = 16, qam: Constellation | None = None) -> None:
        require_sionna("kbest")
        if qam is None:
            self.points = torch.tensor(POINTS, dtype=torch.complex64)
            own = {"points": self.points, "normalize": False, "center": False, "device": "cpu"}
            on = {"constellation": sionna("mapping").Constellation("custom", 2, **own)}
        else:
            self.points = qam.alphabet()[1:]
            on = {"constellation_type": "qam", "num_bits_per_symbol": qam.bits}
        self.search: Any = sionna("mimo").KBestDetector(
            "symbol", users, paths, **on, hard_out=True, device="cpu"
        )

    @classmethod
    def for_link(cls, link: Link) -> "KBest":
        if link.modulation == "bpsk":
            return cls(link.users)
        if link.modulation not in list(NAMED) or link.activity_statistics[0] != 1:
            raise InputError("kbest takes BPSK, or a named QAM where everybody is active (p_active=1)")
        return cls(
            link.users, min(QAM_PATHS, len(link.constellation.points) ** link.users), link.constellation
        )

    def __call__(self, y: Tensor, h: Tensor, noise_var: Tensor | None) -> Tensor:
        """y [F, N, J], h [F or 1, N, K] and noise_var [F] to decisions [F, K, J], on the CPU."""
        if noise_var is None:
            raise InputError("kbest needs noise_var: it cannot estimate it")
        deviation = noise_var.sqrt().view(-1, 1, 1)
        y, h = (y / deviation).cpu(), (h / deviation).cpu()
        (frames, chips, users), slots = h.shape, y.shape[-1]
        if users > chips:
            # The search needs a row for each user. These rows add the penalty |b|², as MMSE does.
            h = torch.cat([h, torch.eye(users, dtype=h.dtype).expand(frames, -1, -1)], dim=1)
            y = torch.cat([y, y.new_zeros(frames, users, slots)], dim=1)
        white = torch.eye(h.shape[1], dtype=h.dtype)[None, None]
        with without_autocast(y.device):
            indices = self.search(y.mT, h[:, None].expand(-1, slots, -1, -1), white)
        return self.points[indices.long()].mT
