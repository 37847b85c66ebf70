"""Recorded traffic: who was active when, from a log with a time and a device in each row."""

import csv
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_number
from unrolled.common.storage import as_path
from unrolled.common.tensors import as_booleans
from unrolled.link.channels.recorded import split_of
from unrolled.link.seeds import STREAMS

USUAL_NAMES = {
    "time": ("time", "timestamp", "datetime", "seconds", "times", "timeutc", "t"),
    "device": ("device", "deviceid", "user", "userid", "deveui", "mmsi", "node", "sensor", "id"),
}
DELIMITERS = ",;\t|"
MIN_SLOTS, MAX_ENTRIES = 50, 10**9  # of a log: the fewest slots, and the most devices times slots
EDGE = 1e-6  # of a slot: a time that rounding has put just before an edge counts as after it


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _column(header: Sequence[str], role: str, given: str | None) -> int | None:
    """The place of the time or the device: under the given name, or else the first usual one."""
    names = list(map(_plain, header))
    wanted = [_plain(given)] if given else USUAL_NAMES[role]
    return next((names.index(name) for name in wanted if name in names), None)


def _rows(path: Path, time: str | None, device: str | None) -> Iterator[tuple[int, str, str]]:
    """Each row's line, time and device. The header is the first line that names both."""
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise InputError(f"{path} is no UTF-8 text: save it as CSV in UTF-8") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for number, line in enumerate(lines[:100], start=1):
        for delimiter in DELIMITERS:
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            columns = _column(header, "time", time), _column(header, "device", device)
            if columns[0] is None or columns[1] is None:
                continue
            reader = csv.reader(lines[number:], delimiter=delimiter, skipinitialspace=True)
            for cells in reader:
                if not any(map(str.strip, cells)) or cells == header:
                    continue
                place = number + reader.line_num
                if len(cells) <= max(columns[0], columns[1]) or any(map(str.strip, cells[len(header) :])):
                    raise InputError(f"{path}, line {place}: {len(cells)} cells, but {len(header)} columns")
                yield place, cells[columns[0]].strip(), cells[columns[1]].strip()
            return
    raise InputError(
        f"{path} has no header with the columns {time or 'time'} and {device or 'device'}. Add one, "
        f"or name yours with time= and device=. It begins {''.join(lines[:1])[:80]!r}"
    )


def _seconds(text: str) -> tuple[float, str]:
    """A time in seconds, and in words the form that it had."""
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text.replace(",", ".")), "in seconds"
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        return moment.replace(tzinfo=UTC).timestamp(), "a date without a time zone"
    return moment.timestamp(), "a date with a time zone"


def _events(path: Path, time: str | None, device: str | None) -> tuple[list[float], list[str]]:
    """The times in seconds, and the devices."""
    times, devices, first_form = [], [], None
    for line, text, name in _rows(path, time, device):
        try:
            seconds, form = _seconds(text)
        except ValueError:
            raise InputError(
                f"{path}, line {line}: {text[:40]!r} is neither seconds nor a time like 2024-05-31T12:00:00"
            ) from None
        first_form = first_form or form
        if form != first_form:
            raise InputError(f"{path}, line {line}: {text[:40]!r} is {form}, but the first is {first_form}")
        if not name:
            raise InputError(f"{path}, line {line}: it names no device")
        times.append(seconds)
        devices.append(name)
    if not times:
        raise InputError(f"{path} has no rows below its header")
    return times, devices


@dataclass(frozen=True, eq=False, repr=False)
class Traffic:
    """Recorded activity, which also serves as a link's `activity` and then sets its number of users.

    It is split in time: training first, then `held_out` of it for validation, then as much for tests. Each
    frame is a stretch of its stream's part, from a random slot on.

    Args:
        active: Booleans [K, slots]: who was active when. `read` makes them from a log.
        devices: The K users' names. By default their numbers.
        held_out: The share of the slots for validation, and again for tests.

    Example:
        >>> import torch
        >>> import unrolled
        >>> log = unrolled.Traffic(torch.arange(500) % torch.tensor([[5], [7], [9]]) == 0)
        >>> log.split("train").shape, unrolled.Scenario(chips=2, activity=log).draw(4).symbols.shape
        (torch.Size([3, 300]), torch.Size([4, 3, 6]))
    """

    active: Tensor
    devices: Sequence[str] = ()
    held_out: float = 0.2

    caveat = "The frames repeat stretches of one log, so the intervals hold for that log's test part only."

    def __post_init__(self) -> None:
        require_number("held_out", self.held_out, 0, 0.5, ends="()")
        active = as_booleans("active", self.active, (2,), "[K, slots]").cpu()
        if active.shape[1] < MIN_SLOTS:
            raise InputError(
                f"the traffic has {active.shape[1]} slots, which is too short to learn from and to hold some "
                f"out. It needs {MIN_SLOTS}: take a longer log or a shorter slot"
            )
        devices = [str(name) for name in (self.devices if len(self.devices) else range(len(active)))]
        if len(devices) != len(active):
            raise InputError(f"devices has {len(devices)} names, but active has {len(active)} users")
        object.__setattr__(self, "active", active)
        object.__setattr__(self, "devices", devices)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        slot: float,
        *,
        time: str | None = None,
        device: str | None = None,
        held_out: float = 0.2,
    ) -> Self:
        """Read a log: a CSV file with a header, and a time and a device in each row.

        The rows may come in any order, and have other columns too. A time is in seconds, or in ISO 8601.

        Args:
            path: Of the file.
            slot: The length of a slot, in seconds. The first begins with the earliest row.
            time: The name of the column of times. By default a usual one, such as "time" or "timestamp".
            device: Likewise, by default one such as "device", "user" or "id".
            held_out: The share of the slots for validation, and again for tests.

        Returns:
            The traffic, in which a device is active in every slot that holds one of its rows. The devices
            are sorted by name.
        """
        require_number("slot", slot, 0, ends="()")
        times, names = _events(as_path(path), time, device)
        devices = {name: user for user, name in enumerate(sorted(set(names)))}
        first, seconds = min(times), max(times) - min(times)
        if not math.isfinite(seconds) or len(devices) * seconds / slot > MAX_ENTRIES:
            raise InputError(
                f"{path} spans {seconds:.4g} s, which is {seconds / slot:.3g} slots of {slot:g} s for each "
                f"of {len(devices)} devices. Take a longer slot, and check that all its times are in seconds"
            )
        slots = ((torch.tensor(times, dtype=torch.float64) - first) / slot + EDGE).long()
        active = torch.zeros(len(devices), int(slots.max()) + 1, dtype=torch.bool)
        active[torch.tensor([devices[name] for name in names]), slots] = True
        return cls(active, list(devices), held_out)

    def split(self, stream: str) -> Tensor:
        """The activity [K, slots] in the part for "train", "validation" or "test"."""
        require_choice("stream", stream, STREAMS)
        part = split_of(self.active.shape[1], self.held_out, stream)
        return self.active[:, part.start : part.stop]

    def __call__(self, link: Any, frames: int, generator: torch.Generator, stream: str) -> Tensor:
        """Who is active, [F, K, J], as a piece of a link."""
        part = self.split(stream)
        if part.shape[1] < link.slots:
            raise InputError(
                f"the log's {stream} part has {part.shape[1]} slots, too few for a frame of {link.slots}"
            )
        stretches = part.unfold(1, link.slots, 1).transpose(0, 1)
        return stretches[torch.randint(len(stretches), (frames,), generator=generator)]

    def __repr__(self) -> str:
        return f"Traffic({len(self.devices)} devices, {self.active.shape[1]} slots)"
