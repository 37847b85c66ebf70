"""Which slots of a frame carry a known symbol."""

import cmath
from collections.abc import Iterable, Mapping
from numbers import Integral, Number
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError

Pilots = dict[int, complex]
MIN_SENDERS, SAME_PILOT = 6, 1e-2  # fewer may send the same data by chance
USUAL: Mapping[int, complex] = {0: 1}


def as_pilots(given: Any, slots: int) -> Pilots:
    """Pilots from the slots that carry the symbol 1, or a mapping from slot to symbol. None is slot 0."""
    given = given.tolist() if hasattr(given, "tolist") else USUAL if given is None else given
    given = [given] if isinstance(given, Integral) else given
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"pilots must be a list of slots, or a mapping from slot to symbol; got {given!r}")
    pairs = list(given.items()) if isinstance(given, Mapping) else [(slot, 1) for slot in given]
    pilots: Pilots = {}
    for slot, symbol in pairs:
        if (
            isinstance(slot, bool)
            or not isinstance(slot, Integral)
            or not 0 <= int(slot) < slots
            or slot in pilots
        ):
            raise InputError(
                f"pilots count from 0 and each comes once, so with {slots} slots there is no pilot {slot!r}"
            )
        symbol = symbol.item() if hasattr(symbol, "item") else symbol
        if not isinstance(symbol, Number) or not symbol or not cmath.isfinite(complex(symbol)):  # type: ignore[call-overload]
            raise InputError(f"a pilot's symbol must be a finite number and not 0, got {symbol!r}")
        pilots[int(slot)] = 1 if symbol == 1 else complex(symbol)  # type: ignore[call-overload]
    if not 0 < len(pilots) < slots:
        raise InputError(
            f"a frame needs at least 2 slots, some for pilots and some for data; "
            f"it has {slots}, and {len(pilots)} pilots"
        )
    return dict(sorted(pilots.items()))


def data_slots(pilots: Iterable[int], slots: int) -> list[int]:
    return [slot for slot in range(slots) if slot not in pilots]


def pilots_in(symbols: Tensor) -> dict[int, complex]:
    """The slots of symbols [F, K, J] in which all active users send the same, unless all slots are so."""
    by_slot = (in_slot[in_slot != 0].to(torch.complex64) for in_slot in symbols.unbind(-1))
    found = {
        slot: complex(round(sent[0].real.item(), 4), round(sent[0].imag.item(), 4))
        for slot, sent in enumerate(by_slot)
        if len(sent) >= MIN_SENDERS and (sent - sent[0]).abs().max() < SAME_PILOT
    }
    return found if len(found) < symbols.shape[-1] else {}
