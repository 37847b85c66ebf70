"""Constellations. Point i carries the bits of i, most significant first.

QPSK, 16-QAM and 64-QAM are those of 3GPP TS 38.211. BPSK is ±1, where the standard's is ±(1 + j)/√2.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice


class _NamedOnlyByName(tuple[complex, ...]):
    """Stored files know the same points, given as numbers, by those numbers."""


SIGNS = (1, -1)  # of bit 0 and bit 1
NAMED: dict[str, tuple[complex, ...]] = {
    "bpsk": tuple(complex(sign) for sign in SIGNS),
    "qpsk": tuple(complex(a, b) / math.sqrt(2) for a, b in product(SIGNS, repeat=2)),
    "16qam": tuple(
        complex(a * (2 - c), b * (2 - d)) / math.sqrt(10) for a, b, c, d in product(SIGNS, repeat=4)
    ),
    "64qam": _NamedOnlyByName(
        complex(a * (4 - c * (2 - e)), b * (4 - d * (2 - f))) / math.sqrt(42)
        for a, b, c, d, e, f in product(SIGNS, repeat=6)
    ),
}

ConstellationLike = str | Sequence[Any] | Tensor


@dataclass(frozen=True)
class Constellation:
    """The Q points an active user may send. Silence, 0, is not one of them.

    Args:
        points: Complex numbers. `of` also takes a name, such as "qpsk".

    Example:
        >>> from unrolled import parts
        >>> qpsk = parts.Constellation.of("qpsk")
        >>> qpsk.bits, len(qpsk.alphabet())  # the alphabet has silence first
        (2, 5)
    """

    points: tuple[complex, ...]

    @classmethod
    def of(cls, spec: ConstellationLike) -> "Constellation":
        """A constellation from a name, or from points given as numbers or as [real, imaginary] pairs."""
        if isinstance(spec, str):
            require_choice("the constellation", spec, NAMED)
            return cls(NAMED[spec])
        try:
            values = spec.tolist() if hasattr(spec, "tolist") else spec
            points = tuple(complex(*v) if isinstance(v, list | tuple) else complex(v) for v in values)
        except (TypeError, ValueError):
            raise InputError(f"the constellation must be a name or a list of points, got {spec!r}") from None
        if not points or len(set(points)) < len(points) or not all(p and cmath.isfinite(p) for p in points):
            raise InputError("the constellation's points must be finite, distinct and not 0 (0 is silence)")
        return cls(points)

    @property
    def spec(self) -> str | list[list[float]]:
        """The name, or else the points as plain pairs: what `of` takes and a checkpoint can hold."""
        names = {points: name for name, points in NAMED.items() if type(points) is type(self.points)}
        return names.get(self.points) or [[point.real, point.imag] for point in self.points]

    @property
    def is_real(self) -> bool:
        return not any(point.imag for point in self.points)

    @property
    def energy(self) -> float:
        return sum(abs(point) ** 2 for point in self.points) / len(self.points)

    @property
    def bits(self) -> int:
        """Bits per symbol; 0 where Q is no power of two, so that the points have no labels."""
        bits = len(self.points).bit_length() - 1
        return bits if len(self.points) == 2**bits else 0

    @property
    def rotations(self) -> tuple[complex, ...]:
        """The factors of magnitude 1 that map the points onto themselves, 1 first."""

        def is_point(value: complex) -> bool:
            return any(cmath.isclose(value, point, rel_tol=1e-5) for point in self.points)

        rotations = (point / self.points[0] for point in self.points)
        return tuple(
            rotation for rotation in rotations if all(is_point(rotation * point) for point in self.points)
        )

    def alphabet(self, dtype: torch.dtype = torch.complex64, device: torch.device | None = None) -> Tensor:
        """Silence followed by the points, [Q + 1]."""
        return torch.tensor((0j, *self.points), dtype=dtype, device=device)

    def indices_of_bits(self, bits: Tensor) -> Tensor:
        """The places in the alphabet of the points that carry these bits: [..., J·log₂Q] to [..., J]."""
        weights = 2 ** torch.arange(self.bits - 1, -1, -1, device=bits.device)
        return 1 + (bits.unflatten(-1, (-1, self.bits)) * weights).sum(-1)

    def bits_of_indices(self, indices: Tensor) -> Tensor:
        """The bits of the points at these places, [...] to [..., log₂Q]. Those of silence mean nothing."""
        return ((indices[..., None] - 1) >> torch.arange(self.bits - 1, -1, -1, device=indices.device)) & 1

    def nearest(self, values: Tensor) -> Tensor:
        """The index in the alphabet of the entry nearest to each complex value: [...] to [...]."""
        values = values.detach()
        index = torch.zeros_like(values.real, dtype=torch.long)
        best = torch.zeros_like(values.real)
        for position, point in enumerate(self.points, start=1):
            closeness = values.real * point.real + values.imag * point.imag - abs(point) ** 2 / 2
            index.masked_fill_(closeness > best, position)
            best = torch.maximum(best, closeness)
        return index

    def nearest_point(self, values: Tensor) -> Tensor:
        """Like `nearest`, where a user cannot be silent."""
        points = self.alphabet(values.dtype, values.device)[1:]
        gaps = values.detach()[..., None] - points
        return 1 + (gaps.real.square() + gaps.imag.square()).argmin(-1)
