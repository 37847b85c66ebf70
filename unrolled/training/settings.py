"""A training run's settings, checked. conf/train.yaml explains each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from unrolled.checks import InputError, require_count, require_flag, require_number
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.scenario import Scenario


@dataclass(frozen=True)
class DataSettings:
    batch_size: int = 128
    validation_frames: int = 4096
    workers: int = 0
    estimate_noise_every: int = 0

    def __post_init__(self) -> None:
        require_count("data.batch_size", self.batch_size)
        require_count("data.validation_frames", self.validation_frames)
        require_count("data.workers", self.workers, least=0)
        require_count("data.estimate_noise_every", self.estimate_noise_every, least=0)


@dataclass(frozen=True)
class OptimizerSettings:
    steps: int = 300
    validate_every: int = 50
    damping_rate: float = 0.02
    prior_rate: float = 0.08
    correction_rate: float = 0.01
    earlier_layers: float = 0.1
    max_gradient_norm: float = 1.0

    def __post_init__(self) -> None:
        require_count("optimizer.steps", self.steps)
        require_count("optimizer.validate_every", self.validate_every)
        for name in ("damping_rate", "prior_rate", "correction_rate", "max_gradient_norm"):
            require_number(f"optimizer.{name}", getattr(self, name), 0, ends="()")
        require_number("optimizer.earlier_layers", self.earlier_layers, 0, ends="[)")


@dataclass(frozen=True)
class Recipe:
    """Everything a run needs."""

    detector: UnrolledDetector
    scenarios: Sequence[Scenario]  # the steps take them in turn
    tests: Sequence[Scenario]  # one for each SNR of the closing table
    test_frames: int
    data: DataSettings
    optimizer: OptimizerSettings
    seed: int
    compile: bool = False
    trainer: Mapping[str, Any] = field(default_factory=dict)  # for Lightning's Trainer
    record: Mapping[str, Any] = field(default_factory=dict)  # what the checkpoints say of the run

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        require_count("test.frames", self.test_frames)
        require_flag("compile", self.compile)
        if not list(self.detector.parameters()):
            raise InputError(
                "the detector has nothing to learn: set detector.learn_damping=true, for example"
            )
        if any(scenario.constellation != self.detector.constellation for scenario in self.scenarios):
            raise InputError("every scenario must have the detector's constellation as its modulation")
