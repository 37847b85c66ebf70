"""Choosing what to go on learning in a trained detector."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from unrolled.common.checks import InputError
from unrolled.detector.stack import UnrolledDetector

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
