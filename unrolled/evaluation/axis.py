"""What a study varies: the depth, the load, or any setting of the link or of one of its pieces."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError, require_count, require_number, same_setting
from unrolled.earlier import may_be_same
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.simulation.pieces import PROBE_SEED, describe
from unrolled.saving.digests import digest

AXES = ("snr_db", "p_active", "layers", "users", "chips", "slots", "antennas", "active_users", "ebn0_db")
WHOLE = ("layers", "users", "chips", "slots", "antennas", "active_users", "packet_slots")
RECORDED = "frames"  # stands for an axis where nothing can be varied
LINK = "link"  # the axis whose values are whole links
LINKS = "links"  # in the settings of such a study: each link's name and its `link_record`
LINK_KEYS = ("scenario", "channels", "ingredients", "caveat")  # the keys of such a record
PROBE_FRAMES = 32
PROBES = "probes"  # in a study's settings, by value. With them, parts and later values are checked too


def setting_behind(axis: str) -> str | None:
    return {"layers": None, RECORDED: None, LINK: None, "active_users": "p_active", "ebn0_db": "snr_db"}.get(
        axis, axis
    )


def _ebn0_of(link: Link) -> float:
    if link.ebn0_db is None:
        raise InputError(
            "the axis ebn0_db needs a simulated link that sends bits, and whose σ² is one number"
        )
    return link.ebn0_db


def usual_resolution(axis: str, values: Sequence[float]) -> float:
    """The resolution to which a search narrows a limit down."""
    if axis.endswith("_db"):
        return 0.1
    is_whole = axis in WHOLE or (
        axis != "p_active"
        and all(isinstance(value, int) for value in values)
        and max(values) - min(values) > 1
    )
    return 1 if is_whole else 10 ** math.floor(math.log10((max(values) - min(values)) / 20))


def _own_value(link: Any, axis: str) -> Any:
    if axis == RECORDED:
        return link.available("test")
    if axis == "ebn0_db":
        return round(_ebn0_of(link), 9)
    if axis != "active_users":
        return link.setting(axis)
    require_number("p_active, on the axis active_users without values,", link.setting("p_active"))
    count = round(link.users * link.active_share(link.p_active), 9)
    return int(count) if count == int(count) else count


def _link_at(link: Any, axis: str, value: Any) -> Link:
    require_number(f"each value of the axis {axis}", value)
    if setting_behind(axis) is None:
        require_count(axis, value)
        return link
    if axis == "ebn0_db":
        return link.changed({"snr_db": value - _ebn0_of(link.changed({"snr_db": 0}))})
    if axis != "active_users":
        return link.changed({axis: value})
    require_number("active_users", value, 0, link.users, ends="(]")
    loaded = link.changed({"p_active": value / link.users})
    if loaded.pattern and loaded.pattern.is_counted:
        require_count("active_users", value)
    if loaded.record()["p_active"] is None:
        raise InputError("active_users would mislead: the activity piece does not follow link.p_active")
    if not math.isclose(drawn := loaded.users * loaded.active_share(loaded.p_active), value, rel_tol=1e-3):
        raise InputError(
            f"active_users={value:g} would mislead: with that load, {describe(loaded.piece('activity'))} "
            f"makes {drawn:.3g} users active"
        )
    return loaded


@torch.no_grad()
def probe(link: Link, detectors: Iterable[Any]) -> str:
    """A digest of all that a value of the axis can change: the frames, and what the receivers are given."""
    frames = link.draw(max(1, min(PROBE_FRAMES, 2**24 // link.bytes_per_frame)), PROBE_SEED, "validation")
    is_given = any(
        detector == "interpolated" or Adapter(detector).uses("channel_prior") for detector in detectors
    )
    statistics = link.common_knowledge.get("channel_prior") if is_given else None
    return digest([frames[0], frames[1], frames.symbols, link.packet, statistics])


def require_effect(axis: str, probes: Mapping[str, str]) -> None:
    """A setting that the link ignores would give a flat curve that looks like a result."""
    if len(probes) > 1 and len(set(probes.values())) == 1:
        raise InputError(f"{axis} has no effect on this link: its values all give the same frames")


def links_along(link: Link, axis: str, values: Iterable[Any] | None) -> dict[Any, Link]:
    """The link at each value, by default its own."""
    if not isinstance(axis, str):
        raise InputError(f"axis must be the name of a setting, such as snr_db; got {axis!r}")
    if axis == LINK:
        raise InputError(f'the axis {LINK} needs the links by name, as in {{"small": link, "large": other}}')
    if values is None:
        values = range(1, 11) if axis == "layers" else [_own_value(link, axis)]
    numbers = [value.item() if hasattr(value, "item") else value for value in values]
    links = [_link_at(link, axis, value) for value in numbers]
    if not links:
        raise InputError("values is empty")
    if axis == "p_active" and any(one.record()["p_active"] is None for one in links):
        raise InputError(f"{axis} would mislead: the activity piece does not follow link.p_active")
    return dict(zip(numbers, links, strict=True))


def named_links(given: Mapping[Any, Any]) -> dict[Any, Link]:
    """Whole links as the values of an axis, checked. Their names are all texts, or all numbers."""
    links = {name.item() if hasattr(name, "item") else name: link for name, link in given.items()}
    if not links:
        raise InputError("the mapping of links is empty")
    for name, link in links.items():
        if not isinstance(link, Link):
            raise InputError(f"the link {name!r} must be a scenario or a FrameSet, got {type(link).__name__}")
        if not all(isinstance(other, str) for other in links):
            require_number("a link's name, unless all names are texts,", name)
    if len(purposes := {kind_of(link).purpose for link in links.values()}) > 1:
        raise InputError(
            f"the links of a study must be of one kind, but have {' and '.join(sorted(purposes))}"
        )
    return {name: link.whole() for name, link in links.items()}


def link_record(link: Link, varied: str | None = None) -> dict[str, Any]:
    """What a study stores of its link, without the setting that is `varied`."""
    record: dict[str, Any] = {"scenario": link.record(varied)}
    if link.own_matrices is not None:
        record["channels"] = digest(link.own_matrices.matrices)
    if ingredients := link.ingredients():
        record["ingredients"] = digest(ingredients)
    if link.caveat:
        record["caveat"] = link.caveat
    return record


def joined_links(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """The entry `LINKS` for two studies' settings together, if they have one. A name must mean one link."""
    links = dict(first.get(LINKS, ()))
    for name, record in second.get(LINKS, ()):
        known = links.setdefault(name, record)
        is_same = all(same_setting(known.get(key), record.get(key)) for key in ("scenario", "channels"))
        if not is_same or not may_be_same(known.get("ingredients", ""), record.get("ingredients", "")):
            raise InputError(f"the link {name!r} has other settings than the one of that name in the results")
    if len({isinstance(name, str) for name in links}) > 1:
        raise InputError(
            "the links in the results have names, and these have numbers, or the other way round"
        )
    return {LINKS: [list(pair) for pair in links.items()]} if links else {}
