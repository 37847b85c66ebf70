"""The optimizer and its schedule: ours, or the user's with our rates."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from unrolled.common.checks import InputError, require_choice
from unrolled.detector.base import Chain
from unrolled.earlier import CURRENT_REVISION, SHARES_RATES, rate_setting_of
from unrolled.saving.digests import digest
from unrolled.training.settings import OptimizerSettings

ADAM = partial(torch.optim.Adam, betas=(0.9, 0.99))
FINAL_RATE_SHARE, PIECE_RATE = 0.02, 0.03
RATES = ("damping_rate", "prior_rate", "correction_rate", "learning_rate")
LOWER_THE_RATES = "lower the optimizer's rates, or set one learning_rate for all"


def learning_rates(
    detector: nn.Module, settings: OptimizerSettings, revision: int = CURRENT_REVISION
) -> dict[nn.Parameter, float]:
    """Each parameter takes the rate that the innermost module around it asks for."""
    chosen = dict.fromkeys(detector.parameters(), settings.correction_rate)
    # A shared module must be visited in every layer, or the next layer's stage would overwrite its rate.
    for _, module in detector.named_modules(remove_duplicate=revision == SHARES_RATES):
        if setting := rate_setting_of(module, Chain, revision):
            require_choice(f"{type(module).__name__}.rate_setting", setting, RATES)
            chosen |= dict.fromkeys(module.parameters(), getattr(settings, setting))
    return {
        parameter: settings.learning_rate or rate
        for parameter, rate in chosen.items()
        if parameter.requires_grad
    }


def _groups(rates: Mapping[nn.Parameter, float], settings: OptimizerSettings) -> list[dict[str, Any]]:
    """One for each rate, named after its setting for `LearningRateMonitor`."""
    names = {getattr(settings, name): name for name in ("piece_rate", *RATES)}
    return [
        {
            "params": [one for one in rates if rates[one] == rate],
            "lr": rate,
            "name": names.get(rate, "piece_rate"),
        }
        for rate in dict.fromkeys(rates.values())
    ]


def _built(name: str, factory: Any, argument: Any, base: type) -> Any:
    try:
        built = factory if isinstance(factory, base) else factory(argument)
    except (TypeError, ValueError) as error:
        raise InputError(f"optimizer.{name}: {error}") from None
    if not isinstance(built, base):
        raise InputError(f"optimizer.{name} must build an {base.__name__}, not a {type(built).__name__}")
    return built


def _has_own_rate(algorithm: Any) -> bool:
    """Whether an optimizer sets its rates.

    Only a class, with at most other arguments, is sure to leave the rates to us.
    """
    is_class = isinstance(getattr(algorithm, "func", algorithm), type)
    return not is_class or "lr" in getattr(algorithm, "keywords", {})


def build_optimizer(
    detector: nn.Module, pieces: nn.Module, settings: OptimizerSettings, revision: int
) -> Optimizer:
    rates, algorithm = learning_rates(detector, settings, revision), settings.algorithm or ADAM
    for parameter in pieces.parameters():
        if parameter.requires_grad:
            rates.setdefault(parameter, settings.piece_rate or settings.learning_rate or PIECE_RATE)
    if not _has_own_rate(algorithm):
        return _built("algorithm", algorithm, _groups(rates, settings), Optimizer)
    if settings.learning_rate or settings.piece_rate:
        raise InputError("optimizer.algorithm sets its own rate, so leave out learning_rate and piece_rate")
    optimizer: Optimizer = _built("algorithm", algorithm, list(rates), Optimizer)
    if not any(parameter in rates for group in optimizer.param_groups for parameter in group["params"]):
        raise InputError("optimizer.algorithm holds none of the parameters that this run learns")
    return optimizer


def needs_true_gradients(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss itself, as LBFGS does, and fits a curvature that clipping would bend."""
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def build_scheduler(optimizer: Optimizer, settings: OptimizerSettings) -> LRScheduler:
    def share_of_the_rate(step: int) -> float:
        return max(FINAL_RATE_SHARE, min(1.0, 1.5 * (1 - step / settings.steps)))

    if settings.scheduler is None:
        return LambdaLR(optimizer, share_of_the_rate)
    scheduler: LRScheduler = _built("scheduler", settings.scheduler, optimizer, LRScheduler)
    if scheduler.optimizer is not optimizer:
        raise InputError("optimizer.scheduler belongs to another optimizer: give that one as the algorithm")
    return scheduler


def described(given: Any) -> Any:
    """An algorithm or a scheduler from Python as a run records it, so that it resumes only with the same."""
    if isinstance(given, partial):
        arguments = {key: described(value) for key, value in given.keywords.items()}
        return described(given.func) | arguments | ({"_args_": given.args} if given.args else {})
    if isinstance(given, Optimizer | LRScheduler):
        return described(type(given)) | getattr(given, "defaults", {})
    if isinstance(given, type):
        return {"_target_": f"{given.__module__}.{given.__qualname__}"}
    return {"function": digest(given)} if callable(given) else given
