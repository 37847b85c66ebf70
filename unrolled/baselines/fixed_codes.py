"""What LISTA and LAMP share. They learn matrices, which hold for one matrix of codes only."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_count
from unrolled.common.tensors import as_dense_tensor
from unrolled.detector.stack import require_no_overflow
from unrolled.link.base import Link
from unrolled.link.side_information import SideInformation
from unrolled.link.transmit.constellation import Constellation, ConstellationLike
from unrolled.receiver.inputs import FadingInputs

MATRIX_RATE = 0.05  # at the optimizer's one rate, a matrix must move less than a threshold does
FIXED = "Take scenario=fixed-codes or pilot-fixed, a FixedCodes piece, or a file with one matrix"


class Recovered(NamedTuple):
    channel: Tensor  # X, [F, M, K, J]
    activity: Tensor  # [F, K, J]

    @property
    def mean(self) -> Tensor:
        """The symbols' means.

        Over a known channel there is one antenna, and X holds the symbols: [F, K, J].
        """
        return self.channel[:, 0]


class Given(NamedTuple):
    y: Tensor  # [F, M, N, J]
    noise_var: Tensor  # [F, 1, 1, 1]
    gains: Tensor  # [F, 1, K, 1]
    p_active: Tensor | None  # [K or 1, 1]


def _is_same(matrices: Tensor, codes: Tensor) -> bool:
    return matrices.shape[-2:] == codes.shape and bool(
        ((matrices - codes).abs() <= 1e-4 * codes.abs().max()).all()
    )


class ForFixedCodes(nn.Module):
    """Recovers X from Y = AX + W for one A: symbols over a known channel, or channels from pilots.

    Args:
        codes: A, [N, K].
        layers: Their number.
        constellation: What an active user sends. None is a channel of the user's gain.
    """

    codes: Tensor
    NAME: str

    def __init__(self, codes: Tensor, layers: int, constellation: ConstellationLike | None) -> None:
        super().__init__()
        require_count("layers", layers)
        self.register_buffer("codes", codes.detach().to(torch.complex64).clone())
        self.layers, self.points = layers, None if constellation is None else Constellation.of(constellation)

    @property
    def constellation(self) -> Constellation | None:
        """The module's `points`, under the name that studies look for."""
        return self.points

    @classmethod
    def for_link(cls, link: Link, layers: int = 16) -> Self:
        if link.pilots and link.data_slots:
            raise InputError(f"{cls.NAME} takes known channels or pilots, not data over unknown channels")
        first, second = (link.draw(2, 0, stream)[1] for stream in ("train", "validation"))
        if (
            link.learnable
            or first.ndim != 3
            or not (_is_same(first, first[0]) and _is_same(second, first[0]))
        ):
            raise InputError(f"{cls.NAME} learns one matrix, but this link's changes between frames. {FIXED}")
        return cls(first[0], layers, None if link.pilots else link.modulation)

    def record(self) -> dict[str, Any]:
        """What builds it again, beside the codes."""
        return {"rival": self.NAME, "layers": self.layers, "constellation": self.points and self.points.spec}

    def unroll(self, given: Given) -> Iterator[Recovered]:
        raise NotImplementedError

    def layer_outputs(
        self, y: Tensor, codes: Tensor, noise_var: Any, gains: Any = None, prior: Any = None
    ) -> list[Recovered]:
        """Every layer's result, from the arguments of `forward`."""
        y, codes = (
            as_dense_tensor(name, values).to(self.codes) for name, values in (("y", y), ("codes", codes))
        )
        if noise_var is None:
            raise InputError(f"{self.NAME} needs noise_var: it does not estimate it")
        if not _is_same(codes, self.codes):
            raise InputError(f"{self.NAME} was trained for one matrix of codes, and this is another. {FIXED}")
        if y.ndim != (3 if self.points else 4) or not y.isfinite().all():
            raise InputError(
                f"y must be finite, and {'[F, N, J]' if self.points else '[F, M, N, J]'}; got {list(y.shape)}"
            )
        # A stack's checks of σ² and the gains, and their broadcasting.
        side = SideInformation(gains=gains)
        inputs = FadingInputs.at_antennas(y[:, None] if self.points else y, self.codes, noise_var, side)
        assert inputs.noise_var is not None
        real, p_active = self.codes.real, getattr(prior, "p_active", None)
        gains = real.new_ones(len(y), self.codes.shape[1]) if gains is None else inputs.side.gains
        given = Given(
            y[:, None] if self.points else y,
            inputs.noise_var.view(-1, 1, 1, 1),
            gains[:, None, :, None],
            None if p_active is None else real.new_tensor(p_active).view(-1, 1),
        )
        outputs = list(self.unroll(given))
        require_no_overflow(*outputs[-1])
        return outputs

    def forward(
        self, y: Tensor, codes: Tensor, noise_var: Any, gains: Any = None, prior: Any = None
    ) -> Recovered:
        """y [F, N, J], or with pilots [F, M, N, J]; codes [F or 1, N, K]; noise_var [F]; gains [F, K]."""
        return self.layer_outputs(y, codes, noise_var, gains, prior)[-1]
