"""A detector's settings as plain values. `UnrolledDetector` documents each, and its part checks it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class DetectorConfig:
    """Stored results know a detector by this class's repr, so a new field must stay out of it."""

    layers: int
    linear: str
    slab: str
    chain: str
    constellation: str | list[list[float]]
    damping: float | None
    learn_damping: bool
    tie_damping: bool
    beta_prior: Sequence[float]
    first_prior: Sequence[float]
    learn_beta: bool
    gamma_prior: Sequence[float]
    learn_gamma: bool
    learn_calibration: bool
    correction: int
    sbl_prior: Sequence[float]

    def record(self) -> dict[str, Any]:
        """The arguments that build this detector, as plain values."""
        return asdict(self)
