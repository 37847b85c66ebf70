"""A detector's settings, checked. `UnrolledDetector` documents each."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from unrolled.checks import (
    InputError,
    require_choice,
    require_count,
    require_flag,
    require_length,
    require_number,
)
from unrolled.detector.chain import MIN_COUNT

DEFAULT_STEPS = {"gamp": 1.0, "ep": 0.6}
SLABS = ("gaussian", "constellation", "sbl")
CHAINS = ("per-user", "pooled")
LEARNING_FLAGS = ("learn_damping", "learn_beta", "learn_gamma", "learn_calibration")
PRIOR_FLOORS: dict[str, Sequence[float | None]] = {
    "beta_prior": [MIN_COUNT] * 4,
    "first_prior": [MIN_COUNT] * 2,
    "gamma_prior": [MIN_COUNT, 0.0],
    "sbl_prior": [0.0, 0.0, None],  # the coupling may be 0
}


@dataclass(frozen=True)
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

    def __post_init__(self) -> None:
        require_count("layers", self.layers)
        require_count("correction", self.correction, least=0)
        require_choice("linear", self.linear, DEFAULT_STEPS)
        require_choice("slab", self.slab, SLABS)
        require_choice("chain", self.chain, CHAINS)
        for name in (*LEARNING_FLAGS, "tie_damping"):
            require_flag(name, getattr(self, name))
        # Plain Python values only: NumPy's or OmegaConf's would not load with weights_only=True.
        plain: dict[str, Any] = {"layers": int(self.layers), "correction": int(self.correction)}
        if self.damping is not None:
            require_number("damping", self.damping, 0, 2, ends="()")
            plain["damping"] = float(self.damping)
        for name, floors in PRIOR_FLOORS.items():
            values = getattr(self, name)
            require_length(name, values, len(floors))
            for value, floor in zip(values, floors, strict=True):
                require_number(
                    f"each value of {name}", value, floor or 0, 1e6, ends="[]" if floor is None else "(]"
                )
            plain[name] = [float(value) for value in values]
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if self.learn_gamma and self.slab != "gaussian":
            raise InputError("learn_gamma needs slab=gaussian: the other slabs have no Gamma prior")
        if self.learn_beta and self.slab == "sbl":
            raise InputError("learn_beta needs a chain, and slab=sbl has none")
        if self.correction and self.linear != "ep":
            raise InputError("correction needs linear=ep: it adjusts EP's sites")

    @property
    def steps(self) -> list[float]:
        """The first steps for the mean, the variance and, in GAMP, the residual."""
        step = DEFAULT_STEPS[self.linear] if self.damping is None else self.damping
        return [step] * (3 if self.linear == "gamp" else 2)

    @property
    def learns_per_layer(self) -> bool:
        return self.learn_calibration or (self.learn_damping and not self.tie_damping)

    def record(self) -> dict[str, Any]:
        """The arguments that build this detector, as plain values."""
        return asdict(self)
