"""A training run's settings, checked. conf/train.yaml explains each."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError, build, require_count, require_flag, require_number
from unrolled.detector.assembly import DetectorConfig
from unrolled.detector.stack import UnrolledDetector
from unrolled.kinds.base import Kind
from unrolled.kinds.registry import kind_of, require_suited
from unrolled.link.base import Link
from unrolled.link.transmit.constellation import Constellation

BUILT_BY_USERS = {
    "algorithm": (Optimizer, "torch.optim.AdamW"),
    "scheduler": (LRScheduler, "torch.optim.lr_scheduler.StepLR"),
}
SWEEP_SEED = 0  # picks the frames on which runs that differ in their seeds are compared


@dataclass(frozen=True)
class DataSettings:
    batch_size: int = 128
    validation_frames: int = 4096
    workers: int = 0
    estimate_noise_every: int = 0
    tell_p_off_every: int | None = None
    tell_prior_every: int | None = None
    estimate_gains_every: int | None = None

    def __post_init__(self) -> None:
        require_count("data.batch_size", self.batch_size)
        require_count("data.validation_frames", self.validation_frames)
        require_count("data.workers", self.workers, least=0)
        require_count("data.estimate_noise_every", self.estimate_noise_every, least=0)
        for name in ("tell_p_off_every", "tell_prior_every", "estimate_gains_every"):
            require_count(f"data.{name}", getattr(self, name) or 0, least=0)


@dataclass(frozen=True)
class OptimizerSettings:
    steps: int = 300
    validate_every: int = 50
    damping_rate: float = 0.02
    prior_rate: float = 0.08
    correction_rate: float = 0.01
    earlier_layers: float = 0.1
    max_gradient_norm: float = 1.0
    learning_rate: float | None = None
    gradient_span: int | None = None
    piece_rate: float | None = None
    algorithm: Any = None  # builds an `Optimizer` from groups of parameters, or is one
    scheduler: Any = None  # builds an `LRScheduler` from the optimizer, or is one
    steps_per_layer: int | None = None
    freeze_earlier: bool | None = None

    def __post_init__(self) -> None:
        require_count("optimizer.steps", self.steps)
        require_count("optimizer.validate_every", self.validate_every)
        for name in ("damping_rate", "prior_rate", "correction_rate", "max_gradient_norm"):
            require_number(f"optimizer.{name}", getattr(self, name), 0, ends="()")
        require_number("optimizer.earlier_layers", self.earlier_layers, 0, ends="[)")
        for name in ("gradient_span", "steps_per_layer"):
            if getattr(self, name) is not None:
                require_count(f"optimizer.{name}", getattr(self, name))
        require_flag("optimizer.freeze_earlier", self.freeze_earlier or False)
        if self.freeze_earlier and not self.steps_per_layer:
            raise InputError("optimizer.freeze_earlier is for training layer by layer: set steps_per_layer")
        for name, (base, example) in BUILT_BY_USERS.items():
            given = getattr(self, name)
            if not (given is None or callable(given) or isinstance(given, base)):
                raise InputError(
                    f"optimizer.{name} must be a class such as {example}, or in a config its _target_; "
                    f"got {given!r:.60}"
                )
        for name in ("learning_rate", "piece_rate"):
            if getattr(self, name) is not None:
                require_number(f"optimizer.{name}", getattr(self, name), 0, ends="()")

    @property
    def built(self) -> dict[str, Any]:
        """The optimizer and the scheduler, where the user has built them already."""
        given = {name: getattr(self, name) for name in BUILT_BY_USERS}
        return {name: value for name, value in given.items() if isinstance(value, Optimizer | LRScheduler)}


@dataclass(frozen=True)
class Recipe:
    """Everything a run needs."""

    detector: nn.Module
    scenarios: Sequence[Link]  # the steps take them in turn
    tests: Sequence[Link]  # one for each SNR of the closing table
    test_frames: int
    data: DataSettings
    optimizer: OptimizerSettings
    seed: int
    compile: bool = False
    trainer: Mapping[str, Any] = field(default_factory=dict)  # for Lightning's Trainer
    record: Mapping[str, Any] = field(default_factory=dict)  # what the checkpoints say of the run
    tied: Sequence[Sequence[nn.Parameter]] = ()  # each group takes one step together
    swept: Mapping[str, Any] = field(
        default_factory=dict
    )  # this run's values of the keys that a sweep varies

    @classmethod
    def of(
        cls, config: Mapping[str, Any], detector: nn.Module, links: Sequence[Link], tested: Link, **rest: Any
    ) -> "Recipe":
        """A recipe from the keys of conf/train.yaml.

        The closing table is on `tested`, at each of the test's SNRs.
        """
        config = without_numpy(dict(config))
        snrs = (
            config["test"]["snr_db"]
            if isinstance(config["test"]["snr_db"], list)
            else [config["test"]["snr_db"]]
        )
        for snr_db in snrs or [None]:
            require_number("each value of test.snr_db", snr_db)
        has_snr = tested.nominal_snr_db is not None
        tests = (
            [tested.changed({"snr_db": snr_db}) for snr_db in dict.fromkeys(snrs)] if has_snr else [tested]
        )
        data = build(
            "data", DataSettings, {key: value for key, value in config["data"].items() if key != "mix"}
        )
        optimizer = build("optimizer", OptimizerSettings, config["optimizer"])
        plain = {key: config[key] for key in ("seed", "compile", "trainer")}
        return cls(detector, links, tests, config["test"]["frames"], data, optimizer, **plain, **rest)

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        require_count("test.frames", self.test_frames)
        require_flag("compile", self.compile)
        modules = nn.ModuleDict({"detector": self.detector, **self.pieces})
        if "channel_prior" in self.pieces and not Adapter(self.detector).uses("channel_prior"):
            raise InputError(
                "this receiver is not given the link's channel_prior: take an ofdm one, or freeze the prior"
            )
        learned = [name for name, parameter in modules.named_parameters() if parameter.requires_grad]
        if not learned:
            raise InputError("the detector has nothing to learn: set learn_damping to true, for example")
        if all(".slab.gains." in name for name in learned) and not self.data.estimate_gains_every:
            raise InputError(
                "the prior on gains learns only from steps without them: set data.estimate_gains_every"
            )
        if len({kind_of(link).name for link in (*self.scenarios, *self.tests)}) > 1:
            raise InputError("the scenarios must be of one kind: known channels, pilots, or data")
        require_suited("the detector", self.detector, self.scenarios[0])
        own = (
            self.detector.constellation if isinstance(self.detector, UnrolledDetector) else self.constellation
        )
        if self.kind.has_symbols and any(scenario.constellation != own for scenario in self.scenarios):
            raise InputError(
                f"every scenario must have the detector's constellation, {own.spec}, as its modulation"
            )

    @property
    def pieces(self) -> dict[str, nn.Module]:
        """The links' pieces with parameters, by role.

        They are saved with the detector, so a mix shares them.
        """
        found: dict[str, nn.Module] = {}
        for role, piece in (pair for link in self.scenarios for pair in link.learnable.items()):
            if set(found.setdefault(role, piece).parameters()) != set(piece.parameters()):
                raise InputError(f"the scenarios learn different {role}: give them all the same piece")
        return found

    @property
    def frames_seed(self) -> int:
        """The seed of the frames in charts and tables.

        The best checkpoint is still chosen on the run's own seed.
        """
        return SWEEP_SEED if "seed" in self.swept else self.seed

    @property
    def kind(self) -> Kind:
        return kind_of(self.scenarios[0])

    @property
    def constellation(self) -> Constellation:
        return self.scenarios[0].constellation


def describe(detector: nn.Module) -> dict[str, Any]:
    return (
        detector.config.record()
        if isinstance(detector, UnrolledDetector)
        else {"class": type(detector).__name__}
    )


def without_numpy(value: Any) -> Any:
    """The value with Python's numbers for NumPy's, and tensors for its arrays, as a checkpoint needs."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return torch.from_numpy(value.copy())
    if isinstance(value, dict):
        plain = copy(value)  # of the same class, such as a Counter
        plain.clear()
        for key, entry in value.items():
            plain[without_numpy(key)] = without_numpy(entry)
        return plain
    return type(value)(map(without_numpy, value)) if type(value) in (list, tuple) else value


def _plain(value: Any) -> Any:
    """What a checkpoint can hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, int | float | str) else type(value).__name__


def run_record(config: Mapping[str, Any], scenario: Link, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """What the checkpoints say of a run."""
    return _plain(
        {"seed": config["seed"], "scenario": scenario.record(), "config": config, "overrides": overrides}
    )


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, bool | int | float | str) else str(value)


def with_defaults(config: Mapping[str, Any]) -> defaultdict[str, Any]:
    """A run's settings by key, as runs are compared. A key that its release lacked has its default."""
    detector = {one.name: one.default for one in fields(DetectorConfig) if one.kw_only}
    defaults = {"detector": detector, "trainer": {"accumulate_grad_batches": 1}}
    return defaultdict(lambda: str(None), [*flatten(defaults), *flatten(config)])
