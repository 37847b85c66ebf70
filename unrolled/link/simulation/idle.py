"""Settings that a link records but does not use. Each would label a result with what was never simulated."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from unrolled.common.modules import is_our_code
from unrolled.link.base import Link
from unrolled.link.channels import models
from unrolled.link.simulation.pieces import describe, settings_of
from unrolled.link.simulation.simulated import ROLES, Simulated
from unrolled.link.simulation.spans import ends

OF_A_CELL = ("min_distance", "loss_at_1km_db", "loss_per_decade_db")
SAME_LOAD = 0.01


def _needs(link: Any) -> dict[str, tuple[bool, str]]:
    """For each setting that depends on another: whether it acts, and on what."""
    channel, pattern = link.piece("channel"), getattr(link.piece("activity"), "pattern", None)
    return {
        "correlation": (channel is models.correlated, "channel=correlated"),
        "paths": (channel is models.multipath, "channel=multipath"),
        "p_off": (pattern == "partial", "activity=partial"),
        "burst_length": (pattern == "burst", "activity=burst"),
        "snr_of": (link.fixed_noise_var is None, "an SNR in place of fixed_noise_var"),
        **dict.fromkeys(OF_A_CELL, (getattr(link, "cell_radius", None) is not None, "a cell_radius")),
        "channel.antenna_correlation": (link.antennas > 1, "several antennas"),
        "channel.delay_spread": (getattr(channel, "model", None) != "flat", "a model with paths"),
    }


def _is_set(link: Any, path: str) -> bool:
    role, _, name = path.rpartition(".")
    holder = link.piece(role) if role else link
    is_setting = name in settings_of(holder) if role else hasattr(link, name)
    return is_setting and getattr(holder, name) != getattr(type(holder), name, None)


def idle_settings(link: Link) -> Iterator[tuple[str, str]]:
    """Each with the reason. A user's piece or subclass may read any setting, so then there are none."""
    if not isinstance(link, Simulated):
        return
    if not all(code is None or is_our_code(code) for code in (link, *map(link.piece, ROLES))):
        return
    for path, (acts, condition) in _needs(link).items():
        if not acts and _is_set(link, path):
            yield path, f"{path} has no effect on this link: it needs {condition}"
    speed = getattr(getattr(link.piece("channel"), "model", None), "_max_speed", 0)
    if link.holds_its_channel and speed:
        yield "speed", "the speed in Sionna's model has no effect: a Scenario's channel holds for the frame"


def _rounded_load(link: Any) -> str | None:
    asked, highest = ends(link.p_active)
    drawn = link.active_share(asked)
    if asked != highest or not link.pattern or math.isclose(asked, drawn, rel_tol=SAME_LOAD):
        return None
    return (
        f"p_active={asked:g} asks for {link.users * asked:.3g} active users, "
        f"but {describe(link.piece('activity'))} draws {link.users * drawn:.3g}"
    )


def warn_of_idle_settings(links: Iterable[Link], varied: str | None = None) -> None:
    """Warn of settings that act on none of these links, and of a load that is not the one in the label."""
    simulated = [link for link in links if isinstance(link, Simulated)]
    by_link = [dict(idle_settings(link)) for link in simulated]
    for path, reason in by_link[0].items() if by_link else ():
        if path != varied and all(path in idle_paths for idle_paths in by_link):
            warnings.warn(reason, stacklevel=3)
    for text in dict.fromkeys(filter(None, map(_rounded_load, simulated))):
        warnings.warn(text, stacklevel=3)
