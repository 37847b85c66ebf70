"""`unrolled evaluate`."""

import inspect
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from torch import nn

from unrolled.cli.code import locate
from unrolled.cli.config import (
    announce,
    as_list,
    build_scenario,
    instantiated,
    is_overridden,
    section,
    with_pieces,
)
from unrolled.cli.plot import plot_study, write_latex
from unrolled.common.checks import InputError, build, require_choice, require_flag
from unrolled.common.devices import as_device
from unrolled.common.modules import parameters_of
from unrolled.common.storage import shipped
from unrolled.evaluation.board import write_board
from unrolled.evaluation.planning import by_label, label_of
from unrolled.evaluation.results import Results
from unrolled.evaluation.study import UnmetRequest, evaluate
from unrolled.kinds.metric import Metric
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.saving.catalogue import NAMES
from unrolled.saving.checkpoint import read_record
from unrolled.saving.names import BOUNDS


def report(results: Results, folder: Path, reference: str | None = None) -> None:
    """The table, the warnings and TensorBoard."""
    results.print(reference)
    for warning in results.warnings():
        print(warning, file=sys.stderr)
    write_board(results, folder / "tensorboard" / "study")


def conclude(results: Results, folder: Path, reference: str | None, latex: bool = False) -> None:
    report(results, folder, reference)
    plot_study(results, folder, None, reference)
    if latex:
        write_latex(results, folder, None, reference)
    print(f"Wrote results.csv, figures and TensorBoard logs to {folder}")


def _values(settings: dict[str, Any], scenario: Link) -> list[Any] | None:
    """The values of the axis, or None for the link's own."""
    ours: Any = OmegaConf.to_container(OmegaConf.load(shipped("conf") / "evaluate.yaml").default_values)
    # A user's copy of conf/ may lack an axis.
    defaults = ours | section("default_values", settings.pop("default_values"))
    if settings["values"] is not None:
        return as_list(settings["values"])
    if settings["axis"] == "snr_db" and scenario.is_recorded:
        return None
    if settings["axis"] not in list(defaults):
        scenario.setting(str(settings["axis"]))
        raise InputError(
            f"the axis {settings['axis']} has no default values: give them, as in 'values=[1,2,4]'"
        )
    return as_list(defaults[settings["axis"]])


def _detectors(settings: dict[str, Any], scenario: Link) -> Any:
    """The detectors as given, or else the usual ones for the kind of link that hold on it."""
    kind, receivers = kind_of(scenario), section("default_receivers", settings.pop("default_receivers", {}))
    given = as_list(settings["detectors"])
    if is_overridden("detectors") or not all(name in (*NAMES, *BOUNDS) for name in given):
        return settings["detectors"]
    usual = receivers.get(kind.name) or kind.default_detectors(scenario) or given
    obstacles = {name: reason for name in usual if (reason := kind.obstacle(name, scenario))}
    for name, reason in obstacles.items():
        print(f"note: {name} is left out: {reason}", file=sys.stderr)
    return [name for name in usual if name not in obstacles]


def _told_apart(described: Any, built: Any) -> Any:
    """Label the detectors. In a list, checkpoints of the same class go by their paths."""
    if not isinstance(built, list):
        return built
    labels = [label_of(detector) for detector in built]
    paths = [entry.get("name") if isinstance(entry, dict) else None for entry in described]
    own = [
        str(path) if path and labels.count(label) > 1 else label
        for label, path in zip(labels, paths, strict=True)
    ]
    return dict(zip(own, built, strict=True)) if len(set(own)) == len(own) else built


def built_detectors(settings: dict[str, Any], scenario: Link) -> Any:
    described = _detectors(settings, scenario)
    return _told_apart(described, instantiated(described, settings["seed"]))


def _metric(described: Any, seed: int) -> Any:
    """A metric from a `_target_` that is a `Metric` or builds one.

    A function of (out, frames) is not called here.
    """
    if not isinstance(described, Mapping) or not isinstance(described.get("_target_"), str):
        return described
    target, settings = locate(described["_target_"]), dict(described)
    if isinstance(target, Metric) and len(settings) == 1:
        return target
    if isinstance(function := settings.get("function"), str):
        settings["function"] = {"_target_": function}
    if isinstance(function := settings.get("function"), Mapping) and "_target_" in function:
        settings["function"] = {"_partial_": inspect.isfunction(locate(function["_target_"])), **function}
    if inspect.isfunction(target) and "frames" in parameters_of(target):
        return Metric(target.__name__, instantiated({**settings, "_partial_": True}, seed))
    return instantiated(settings, seed)


def _reference(given: Any, detectors: Any) -> str | None:
    """Checked before the study runs."""
    if given is None:
        return None
    labels = list(by_label(detectors))
    require_choice("reference", str(given), labels)
    if len(labels) == 1:
        raise InputError(f"there is no other detector to compare with {given}")
    return str(given)


def _links(settings: dict[str, Any]) -> dict[Any, Link]:
    """The scenario with each of the changes in `links`, by name. Without those, its name is None."""
    given, source = settings.pop("links", None), settings.pop("pieces_from", None)
    variants: dict[Any, Any] = {None: {}}
    if given is not None:
        variants = section("links", given)
    if not variants:
        raise InputError("links is empty")
    shared = with_pieces(settings["scenario"], settings["seed"])
    links = {name: build_scenario(shared, changes, settings["seed"]) for name, changes in variants.items()}
    if source is None:
        return links
    trained = nn.Module()
    trained.training_record = read_record(Path(str(source)).expanduser())["training"]
    return {name: link.with_pieces_of(trained) for name, link in links.items()}


def run(settings: dict[str, Any], folder: Path) -> None:
    as_device(settings.get("device"))
    links = _links(settings)
    scenario = next(iter(links.values()))
    if None in links:
        along: dict[str, Any] = {"scenario": scenario, "values": _values(settings, scenario)}
    else:
        along = {"scenario": links}
        del settings["default_values"]
    if scenario.is_recorded:  # every recorded frame runs, unless the command says otherwise
        for key in (key for key in ("target_errors", "max_frames") if not is_overridden(key)):
            settings.pop(key, None)
    settings["detectors"] = built_detectors(settings, scenario)
    settings["metrics"] = [
        _metric(described, settings["seed"]) for described in as_list(settings.get("metrics") or [])
    ]
    settings["noise"] = instantiated(settings.get("noise"), settings["seed"])
    settings["metric"] = _metric(settings.get("metric"), settings["seed"])
    reference = _reference(settings.pop("reference", None), settings["detectors"])
    require_flag("latex", latex := settings.pop("latex", False))
    announce(folder)
    warnings.simplefilter("ignore", UnmetRequest)  # the report ends with them
    results = build("evaluate", evaluate, {**settings, **along, "output": folder})
    conclude(results, folder, reference, latex)
