"""A detector's settings as plain values. `UnrolledDetector` documents each, and its part checks it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields
from typing import Any

FADING_SLABS = ("pilot", "joint", "ofdm", "ofdm-pilot", "network")


@dataclass(frozen=True, repr=False)
class DetectorConfig:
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
    last: str | None = None
    list_size: int = 16
    gain_prior: Sequence[float] = (6.0, 2.0)
    _: KW_ONLY  # what follows leaves no trace in the `record` while it has its default
    damping_power: float | None = None
    watch_fit: bool = False

    def record(self) -> dict[str, Any]:
        """The arguments that build this detector, as plain values.

        Checkpoints and stored results know a detector by them, so a later argument appears only when used.
        """
        unused = [] if self.last else ["last", "list_size"]
        unused += [] if self.slab in FADING_SLABS else ["gain_prior"]
        unused += [one.name for one in fields(self) if one.kw_only and getattr(self, one.name) is one.default]
        return {key: value for key, value in asdict(self).items() if key not in unused}

    def __repr__(self) -> str:
        return f"DetectorConfig({', '.join(f'{key}={value!r}' for key, value in self.record().items())})"
