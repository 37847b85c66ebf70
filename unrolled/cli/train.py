"""`unrolled train`."""

import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Trainer
from torch import nn

from unrolled.cli.code import locate
from unrolled.cli.config import (
    announce,
    as_list,
    build_scenario,
    chosen,
    has_target,
    instantiated,
    is_overridden,
    overrides,
    section,
    swept,
    with_pieces,
)
from unrolled.common.checks import InputError
from unrolled.common.modules import parameters_of
from unrolled.common.seeding import seeded
from unrolled.common.storage import sweep_around
from unrolled.detector.assembly import NAMED
from unrolled.detector.built_in import is_built_in
from unrolled.detector.stack import UnrolledDetector
from unrolled.earlier import CURRENT_REVISION, IGNORES_LEARN, REVISION_NOTES, revision_of
from unrolled.kinds.base import Kind
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.receiver.stack import build_stack
from unrolled.saving.catalogue import holds_built_in_parts, load_for
from unrolled.training.checkpoints import saved_run
from unrolled.training.run import run_recipe
from unrolled.training.settings import BUILT_BY_USERS, OptimizerSettings, Recipe, describe, run_record
from unrolled.training.sweep.folders import place_in_sweep

READ = (
    *("output", "seed", "start_from", "compile", "scenario", "detector", "data", "optimizer", "trainer"),
    *("test.snr_db", "test.p_active", "test.frames"),
)
OPTIONAL = (
    *(f"optimizer.{key}" for key in inspect.signature(OptimizerSettings).parameters),
    *(f"trainer.{key}" for key in inspect.signature(Trainer).parameters),
)

# The modules whose parameters each flag stands for.
MODULES = {
    "learn_damping": (".damping.", ".damping_power."),
    "learn_beta": (".chain.",),
    "learn_gamma": (".epsilon.", ".eta.", ".gains."),
}


def select(
    detector: UnrolledDetector, flags: Mapping[str, Any]
) -> tuple[UnrolledDetector, list[list[nn.Parameter]]]:
    """A copy that learns what the `learn` group's flags ask for and keeps all else; all three mean all.

    Also returns the parameters that must move together, where steps learned for each layer are now tied.
    """
    first = detector.layers[0]
    has = {key for part in (first.linear, first.slab, first.chain) for key in getattr(part, "settings", ())}
    asked = [flag for flag in MODULES if flags[flag]]
    chosen = [flag for flag in asked if flag in has]
    if not chosen:
        raise InputError(
            f"the detector to start from has no part with {' or '.join(asked)}: choose another learn"
        )
    changes = dict.fromkeys(chosen, True)
    has_own_steps = detector.config.learn_damping and not detector.config.tie_damping
    if "learn_damping" in chosen:
        changes["tie_damping"] = flags["tie_damping"] and not has_own_steps
    detector = detector.altered(**changes)
    if len(asked) < len(MODULES):
        for name, parameter in detector.named_parameters():
            parameter.requires_grad_(any(module in name for flag in chosen for module in MODULES[flag]))
    steps = [parameter for name, parameter in detector.named_parameters() if ".damping." in name]
    return detector, [steps] if "learn_damping" in chosen and flags["tie_damping"] and has_own_steps else []


def _needs_link(options: Mapping[str, Any]) -> bool:
    """Whether its `_target_` has an argument `link` that nothing fills, to take its sizes from."""
    if not isinstance(options.get("_target_"), str) or "link" in options:
        return False
    target = locate(options["_target_"])
    link = inspect.signature(target).parameters.get("link") if callable(target) else None
    return link is not None and link.default is link.empty


def _with_fitted_chain(options: dict[str, Any], scenario: Link) -> dict[str, Any]:
    """A detector's arguments, with a named chain that learns from a history fitted to the link's activity."""
    name = options.get("chain")
    factory = NAMED["chain"].get(name) if isinstance(name, str) else None
    if not hasattr(factory, "from_activity"):
        return options
    fit = factory.from_activity  # type: ignore[union-attr]
    sizes = {key: options[key] for key in parameters_of(fit) if key in options}
    chain = fit(scenario.activity_history(), **sizes)
    # A config that other chains share may set their Beta priors, which this one has no use for.
    unused = {"beta_prior", "first_prior", "learn_beta", *sizes}
    return {key: value for key, value in options.items() if key not in unused} | {"chain": chain}


def _new_detector(settings: dict[str, Any], scenario: Link) -> nn.Module:
    options = section("detector", settings.get("detector"))
    needs_link = _needs_link(options)
    built = instantiated(options | {"_partial_": True} if needs_link else options, settings["seed"])
    if needs_link:
        with seeded(settings["seed"]):
            built = built(link=scenario)
    if "_target_" not in options:
        return build_stack(
            "detector", {"constellation": scenario.modulation, **_with_fitted_chain(built, scenario)}
        )
    if not isinstance(built, nn.Module):
        raise InputError(f"detector._target_ must build an nn.Module, but it gave a {type(built).__name__}")
    return built


def _trained_detector(
    settings: dict[str, Any], scenario: Link, revision: int
) -> tuple[nn.Module, list[list[nn.Parameter]]]:
    """The detector to start from, and its tied parameters."""
    name, code = str(settings["start_from"]), None
    if has_target(settings.get("detector")):
        code = _new_detector(settings, scenario)
    elif is_overridden("detector"):
        raise InputError(
            "start_from brings its own detector, so the detector settings cannot be changed with it"
        )
    if isinstance(code, UnrolledDetector) and not is_built_in(code) and holds_built_in_parts(name):
        return code.take_weights(load_for(name, scenario.modulation)), []
    detector = load_for(name, scenario.modulation, code)
    if scenario.learnable and "pieces" in getattr(detector, "training_record", {}):
        for role, piece in scenario.with_pieces_of(detector).learnable.items():
            scenario.learnable[role].load_state_dict(piece.state_dict())
    if isinstance(detector, UnrolledDetector) and chosen("learn"):
        if revision != IGNORES_LEARN:
            return select(detector, settings["detector"])
        print(f"note: {REVISION_NOTES[IGNORES_LEARN]}", file=sys.stderr)
    if not list(detector.parameters()) and not scenario.learnable:
        raise InputError(f"start_from={name} has nothing to learn; take a trained detector")
    return detector, []


def _with_sizes(settings: dict[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """The kind's counts of frames, wherever neither the command nor an experiment has set one."""
    groups = {name: section(name, settings[name]) for name in ("data", "test", "optimizer", "trainer")}
    for name, size in sizes.items():
        group, key = ("test", "frames") if name == "test_frames" else ("data", name)
        if groups[group][key] == Kind.sizes[name] and not is_overridden(f"{group}.{key}"):
            groups[group][key] = size
    return settings | groups


def _with_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """The optimizer and its scheduler are built later, from the parameters."""
    optimizer = {
        key: {**value, "_partial_": True} if key in BUILT_BY_USERS and has_target(value) else value
        for key, value in settings["optimizer"].items()
    }
    return instantiated({"optimizer": optimizer, "trainer": settings["trainer"]}, settings["seed"])


def build_recipe(
    settings: dict[str, Any], revision: int = CURRENT_REVISION, varied: Mapping[str, Any] | None = None
) -> Recipe:
    """`varied` has this run's values of the keys in which its sweep's runs differ."""
    link = with_pieces(settings["scenario"], settings["seed"])
    scenario = build_scenario(link)
    settings = _with_sizes(settings, kind_of(scenario).sizes)
    data, test = settings["data"], settings["test"]
    mix = [build_scenario(link, changes, settings["seed"]) for changes in as_list(data["mix"] or [])]
    tested = scenario if test["p_active"] is None else scenario.changed({"p_active": test["p_active"]})
    is_new = settings["start_from"] is None
    detector, tied = (
        (_new_detector(settings, scenario), []) if is_new else _trained_detector(settings, scenario, revision)
    )
    described = settings["detector"] if has_target(settings.get("detector")) else describe(detector)
    config = {**settings, "detector": described, **({"learn": chosen("learn")} if tied else {})}
    record = run_record(config, scenario, overrides())
    config |= _with_objects(settings)
    return Recipe.of(
        config, detector, mix or [scenario], tested, record=record, tied=tied, swept=varied or {}
    )


def run(settings: dict[str, Any], folder: Path) -> float | None:
    """Train and report. Returns the validation SER, which a hyperparameter search minimises."""
    varied = swept()
    if sweep_around(folder):
        folder, varied = place_in_sweep(folder, overrides(), settings, varied)
    recipe = build_recipe(settings, revision_of(saved_run(folder)), varied)
    announce(folder)
    comparison = run_recipe(recipe, folder)
    return None if comparison is None else comparison["validation"]["estimate"]
