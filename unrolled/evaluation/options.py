"""A study's options. Each field says how it is stored, compared and shown, so nothing else lists them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import torch

from unrolled.common.checks import InputError, require_choice, require_count, require_flag, require_number
from unrolled.common.devices import as_device
from unrolled.evaluation.metrics import metric_names
from unrolled.evaluation.monte_carlo import Budget
from unrolled.evaluation.roc import AT_THRESHOLD
from unrolled.kinds.base import Kind
from unrolled.kinds.metric import Metric
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link

BOTH = "both"


class Role(NamedTuple):
    """What an option is to the study's files.

    Attributes:
        stored: "always", "if set", or "never". A folder is resumed only with the same stored options.
            A new option is stored only if set, so that earlier folders still resume.
        joins: Whether studies that differ in it may still share a figure.
        column: Whether results.csv has it, where it is stored.
        withholds: The side information that this flag keeps from the detectors.
        asks: The argument that this flag sets in their call.
        words: For a figure's title, if it is set.
    """

    stored: str = "if set"
    joins: bool = False
    column: bool = False
    withholds: str | None = None
    asks: str | None = None
    words: str | None = None

    @property
    def concerns(self) -> str | None:
        return self.withholds or self.asks


def _option(default: Any, stored: str = "if set", **role: Any) -> Any:
    return field(default=default, metadata={"role": Role(stored, **role)})


def _own_metrics(given: Any, deciding: Any, kind: Kind) -> tuple[Metric, ...]:
    """The user's metrics, with the one that ends a point, if that is given as a `Metric`."""
    metrics = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    metrics += [deciding] if isinstance(deciding, Metric) and deciding not in metrics else []
    taken = {"roc", *metric_names(kind, false_alarm_rate=1)}
    for metric in metrics:
        if not isinstance(metric, Metric):
            raise InputError(f"metrics must be a list of unrolled.Metric(name, function), got {metric!r:.60}")
        if metric.name.lower() in taken:  # their figures would be one file on some systems
            raise InputError(f"there is a metric called {metric.name} already: give yours another name")
        taken.add(metric.name.lower())
    return tuple(metrics)


@dataclass(frozen=True)
class Options:
    """`evaluate` documents each."""

    axis: str = _option("snr_db", "always")
    seed: int = _option(0, "always")
    sweeps: int = _option(100, "always", joins=True)
    target_errors: int | None = _option(200, "always", joins=True)
    max_frames: int = _option(100_000, "always", joins=True)
    estimate_noise: bool = _option(False, "always", withholds="noise_var", words="σ² unknown")
    estimate_gains: bool = _option(False, withholds="gains", words="gains unknown")
    estimate_channel_prior: bool = _option(
        False, column=True, withholds="channel_prior", words="channel prior unknown"
    )
    estimate_offsets: bool = _option(False, column=True, asks="estimate_offsets", words="offsets estimated")
    feedback: bool | str = _option(False, joins=True)
    metric: str = _option("ser", joins=True)
    false_alarm_rate: float | None = _option(None, column=True)
    target: float | None = _option(None, joins=True)
    metrics: tuple[Metric, ...] = _option((), "never")  # they are stored by their labels and digests
    resolution: float | None = _option(None, "never")
    progress: bool = _option(True, "never")
    device: torch.device | None = _option(None, "never")

    @classmethod
    def of(cls, arguments: Mapping[str, Any], link: Link) -> Self:
        """Options from `evaluate`'s arguments: checked, plain, and with the defaults that follow the link."""
        usual: dict[str, Any] = {"metric": "packet_loss"} if link.packet else {}
        if link.is_recorded:
            usual |= {"target_errors": None, "max_frames": int(link.available("test"))}
        given = {name: arguments[name] for name in ROLES if arguments[name] is not ...}
        given = {name: value.item() if hasattr(value, "item") else value for name, value in given.items()}
        given["device"] = as_device(given["device"])
        given["metrics"] = _own_metrics(given["metrics"], given["metric"], kind_of(link))
        given["metric"] = getattr(given["metric"], "name", given["metric"])
        options = cls(**usual | {name: value for name, value in given.items() if value or name != "metric"})
        options._check(link)
        numbers = {name: float(given[name]) for name in ("false_alarm_rate", "target") if given[name]}
        lacks_gains = "gains" in kind_of(link).side_information and "gains" in link.departures
        return replace(
            options,
            estimate_noise=options.estimate_noise or link.mean_noise_var is None,
            estimate_gains=options.estimate_gains or lacks_gains,
            **numbers,  # type: ignore[arg-type]
        )

    @classmethod
    def for_links(cls, arguments: Mapping[str, Any], links: Sequence[Link]) -> Self:
        """The options that hold on all these links. Each set of recorded frames may run to its end."""
        each = [cls.of(arguments, link) for link in links]
        for name in STORED.keys() - {"max_frames"}:
            if len({getattr(options, name) for options in each}) > 1:
                raise InputError(f"these links call for different values of {name}: set it yourself")
        return max(each, key=lambda options: options.max_frames)

    def _check(self, link: Link) -> None:
        kind = kind_of(link)
        require_count("seed", self.seed, least=0)
        require_count("sweeps", self.sweeps)
        Budget(self.target_errors, self.max_frames)
        for name, role in FLAGS.items():
            require_flag(name, getattr(self, name))
            if getattr(self, name) and role.concerns not in kind.side_information:
                raise InputError(f"{name} is not for {kind.purpose}")
        if self.feedback is not False:
            if self.feedback is not True and self.feedback != BOTH:
                raise InputError(f"feedback must be true, false or {BOTH}, got {self.feedback!r}")
            if link.packet is None:
                raise InputError("feedback needs a link with packets: give the scenario a packet")
        if self.false_alarm_rate is not None:
            require_number("false_alarm_rate", self.false_alarm_rate, 0, 1, ends="()")
            if link.is_recorded or not kind.has_roc:
                raise InputError(
                    "false_alarm_rate needs scores of activity, and a link that draws validation frames"
                )
        elif self.metric in list(AT_THRESHOLD):
            raise InputError(f"the metric {self.metric} needs a false_alarm_rate")
        names = [name for name in metric_names(kind, self.false_alarm_rate) if name != "nmse"]
        require_choice("metric", self.metric, [*names, *(metric.name for metric in self.metrics)])
        if self.target is not None:
            require_number("target", self.target, 0, ends="()")
        if self.resolution is not None:
            require_number("resolution", self.resolution, 0, ends="()")
            if self.target is None:
                raise InputError("resolution is that of a search, so it needs a target")

    @property
    def budget(self) -> Budget:
        return Budget(self.target_errors, self.max_frames, self.metric, self.target)

    def flags(self) -> Iterator[tuple[str, Role]]:
        """The flags that are set."""
        return ((name, role) for name, role in FLAGS.items() if getattr(self, name))

    @property
    def withheld(self) -> list[str]:
        return [role.withholds for _, role in self.flags() if role.withholds]

    @property
    def asked(self) -> dict[str, bool]:
        return {role.asks: True for _, role in self.flags() if role.asks}

    def record(self, kind: Kind) -> dict[str, Any]:
        """The options as a study's settings store them."""
        return {
            name: getattr(self, name)
            for name, role in STORED.items()
            if role.stored == "always"
            or name in kind.columns
            or getattr(self, name) != getattr(Options, name)
        }


ROLES: dict[str, Role] = {one.name: one.metadata["role"] for one in fields(Options)}
STORED = {name: role for name, role in ROLES.items() if role.stored != "never"}
FLAGS = {name: role for name, role in ROLES.items() if role.concerns}


def with_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A study's settings, with the options that are not stored because they were not set."""
    return {name: getattr(Options, name) for name in STORED} | dict(settings)
