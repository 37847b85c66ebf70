"""A file's pilot may be any symbol in any slot. Receivers want the symbol 1 in slot 0."""

import numpy as np

from unrolled.common.checks import InputError


class Pilot:
    def __init__(self, slot: int | None, symbol: complex | None, slots: int) -> None:
        self.slot, self.symbol = slot or 0, 1 if symbol is None else symbol
        if not 0 <= self.slot < slots:
            raise InputError(f"--pilot-slot counts from 0, so with {slots} slots it cannot be {slot}")
        if not self.symbol or not np.isfinite(self.symbol):
            raise InputError("--pilot-symbol must be finite and not 0")
        self.order = [self.slot, *(other for other in range(slots) if other != self.slot)]

    def moved_to_front(self, values: np.ndarray) -> np.ndarray:
        """y or the symbols, [..., J], as if the pilot were the receivers' own."""
        if (self.slot, self.symbol) == (0, 1):
            return values
        moved = values[..., self.order].astype(np.result_type(values, np.complex64))
        moved[..., 0] /= self.symbol
        return moved

    def moved_back(self, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if (self.slot, self.symbol) == (0, 1):
            return results
        back = {
            name: values[:, :, np.argsort(self.order)] if name != "channel" and values.ndim > 2 else values
            for name, values in results.items()
        }
        for name, factor in (
            ("symbols", self.symbol),
            ("mean", self.symbol),
            ("variance", abs(self.symbol) ** 2),
        ):
            if name in back:
                back[name][:, :, self.slot] *= factor
        return back
