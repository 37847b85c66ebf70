"""All that a detector may be given beside y, its matrix and σ²."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

KNOWN, PILOTS, DATA = "known", "pilots", "data"  # the built-in kinds of link


class Use(NamedTuple):
    """How one kind of side information is checked, cut into chunks, recorded and withheld.

    Attributes:
        axes: For one that each frame has its own of: its axes after the frames', of M, K and J.
        is_power: Whether it is mean powers, which a link's frames, a `FrameSet` and a file may hold.
        payload: The only receivers that it is for, if not for both.
        needs_grid: Whether a slab must handle the `observation.grid`.
        is_essential: Whether a receiver that ignores it would misread the frames.
        refines: What it takes the place of, for a receiver that takes both.
    """

    axes: str = ""
    is_power: bool = False
    payload: str | None = None
    needs_grid: bool = False
    is_essential: bool = False
    refines: str | None = None


def _entry(default: Any = None, **use: Any) -> Any:
    return field(default=default, metadata={"use": Use(**use)})


@dataclass(frozen=True)
class SideInformation:
    """Each field is the argument of that name in `UnrolledReceiver.forward`."""

    prior: Any = _entry()
    gains: Any = _entry(axes="K", is_power=True)
    antenna_gains: Any = _entry(axes="MK", is_power=True, payload=PILOTS, needs_grid=True, refines="gains")
    channel_prior: Any = _entry(needs_grid=True)
    pilots: Any = _entry(payload=DATA, needs_grid=True, is_essential=True)
    codes_by_slot: bool = _entry(False, is_essential=True)
    estimate_offsets: bool = _entry(False, payload=DATA, needs_grid=True)
    prior_llr: Any = _entry(axes="KJ", payload=DATA)
    decoder: Any = _entry(payload=DATA)
    noise: Any = _entry(is_essential=True)
    packet_slots: Any = _entry(payload=DATA, needs_grid=True, is_essential=True)
    others: Mapping[str, Any] = field(default_factory=dict)  # from a user's link, for a user's detector

    @classmethod
    def of(cls, known: Mapping[str, Any], frames: Any = None) -> Self:
        """Side information from a link's `common_knowledge`, and what some of its frames hold."""
        given = {**known, **getattr(frames, "side_information", {})}
        given |= {name: getattr(frames, name) for name in POWERS if hasattr(frames, name)}
        return cls(**{name: given.pop(name) for name in USES if name in given}, others=given)

    def arguments(self) -> dict[str, Any]:
        """The entries that are set, by name."""
        given = {name: getattr(self, name) for name in USES} | dict(self.others)
        return {name: value for name, value in given.items() if value is not None and value is not False}

    def by_frame(self, change: Callable[[Any], Any]) -> Self:
        """A copy with a change to each array that has the frames on its first axis."""
        arrays = ((name, getattr(self, name)) for name, use in USES.items() if use.axes)
        return replace(self, **{name: change(values) for name, values in arrays if values is not None})

    def without(self, *names: str) -> Self:
        """Nor with what refines them."""
        gone: dict[str, Any] = {
            name: None for name, use in USES.items() if name in names or use.refines in names
        }
        return replace(self, **gone)


USES: dict[str, Use] = {one.name: one.metadata["use"] for one in fields(SideInformation) if one.metadata}
POWERS = tuple(name for name, use in USES.items() if use.is_power)
