"""A run keeps the rules under which it began, so that it ends as if it had never stopped."""

from collections.abc import Mapping
from typing import Any

IGNORES_LEARN = 1  # with `start_from`, everything is learned, whatever `learn` says
SHARES_RATES = 2  # a module that the layers share takes the rate of the stage around it, not its own
CURRENT = 3

NOTES = {
    IGNORES_LEARN: "this run began when start_from ignored learn, so it goes on learning everything",
    SHARES_RATES: "this run began when the correction took optimizer.damping_rate, so it goes on doing so",
}


def revision_of(saved: Mapping[str, Any] | None) -> int:
    """Of the run in a checkpoint's record. None is a new run."""
    if saved is None:
        return CURRENT
    training = saved["training"]
    return training.get("revision", SHARES_RATES if "identity" in training else IGNORES_LEARN)
