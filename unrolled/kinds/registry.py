"""Finding the kind of a link, a detector or a stored study."""

from collections.abc import Mapping
from typing import Any

from unrolled.common.checks import InputError, require_choice
from unrolled.common.modules import unwrapped
from unrolled.kinds.base import Kind
from unrolled.kinds.known import Known
from unrolled.kinds.short_packets import ShortPackets
from unrolled.kinds.unknown import Data, Pilots
from unrolled.link.base import Link
from unrolled.link.side_information import KNOWN

KINDS: dict[str, Kind] = {kind.name: kind for kind in (Known(), Pilots(), Data())}


def kind_of(subject: Any) -> Kind:
    """The kind of a link or a detector.

    A user's module may also say by its `payload`, or by how it was trained.
    """
    trained_on = getattr(subject, "training_record", {}).get("scenario", {})
    given = getattr(subject, "link_kind", None) or getattr(
        subject, "payload", trained_on.get("payload", KNOWN)
    )
    if isinstance(given, Kind):
        return given
    require_choice(f"the payload of {type(subject).__name__}", given, KINDS)
    if isinstance(subject, Link) and subject.packet_slots:
        return ShortPackets(subject.packet_slots)
    return KINDS[given].with_pilots(subject.pilots) if isinstance(subject, Link) else KINDS[given]


def kind_record(kind: Kind) -> dict[str, Any]:
    """What a study stores, so that its files open where the kind's code is not at hand."""
    packets = {"has_packets": True} if kind.has_packets else {}
    record = {"metrics": kind.labels, "has_roc": kind.has_roc, **packets}
    return {} if kind.name in KINDS else {"kind": record}


def stored_kind(settings: Mapping[str, Any]) -> Kind:
    """The kind of link, from a study's settings."""
    if "packet_slots" in settings["scenario"] and "kind" not in settings:
        return ShortPackets(settings["scenario"]["packet_slots"])
    if "kind" not in settings:
        return KINDS[settings["scenario"].get("payload", KNOWN)]
    kind = Kind()
    kind.labels, kind.has_roc = settings["kind"]["metrics"], settings["kind"]["has_roc"]
    kind.has_packets = settings["kind"].get("has_packets", False)
    return kind


def require_suited(name: str, detector: Any, link: Any) -> None:
    """A module without a `link_kind` may serve any link."""
    module, wanted = unwrapped(detector), kind_of(link)
    if hasattr(module, "link_kind") and (meant_for := kind_of(module)).name not in wanted.takes:
        raise InputError(f"{name} is for {meant_for.purpose}, but the link has {wanted.purpose}")
