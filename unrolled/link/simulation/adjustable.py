"""Reading, changing and recording a scenario's settings, those of its pieces included."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.seeds import batch_generator
from unrolled.link.simulation import pieces
from unrolled.link.simulation.assembled import PROBE_FRAMES, ROLES, Assembled
from unrolled.link.simulation.pieces import is_ours
from unrolled.link.simulation.rebuilding import with_setting
from unrolled.link.simulation.spans import ends


@dataclass(frozen=True)
class Adjustable(Assembled):
    def _settings(self) -> dict[str, Any]:
        given = ((one, getattr(self, one.name)) for one in fields(self))
        return {one.name: value for one, value in given if not (one.kw_only and _is_same(value, one.default))}

    def _identity(self) -> dict[str, Any]:
        """What a digest sees of it, as when a user's detector keeps its link."""
        names, settings = {one.name for one in fields(self)}, self._settings()
        # What a user's subclass keeps private may decide its frames.
        others = [name for name in vars(self) if name not in {*names, "_levels"} and not is_ours(self)]
        return {name: value for name, value in vars(self).items() if name in settings or name in others}

    def setting(self, path: str) -> Any:
        name, *rest = path.split(".")
        if name not in (names := [one.name for one in fields(self)]):
            axes = f"layers, active_users, ebn0_db, or one of {', '.join(names)}"
            raise InputError(f"the scenario has no setting {name!r}. An axis is {axes}")
        return reduce(pieces.setting_of, rest, self.piece(name) if name in ROLES else getattr(self, name))

    def changed(self, changes: Mapping[str, Any]) -> Self:
        self._require_copyable()
        settings: dict[str, Any] = {}
        for path, value in changes.items():
            name, _, rest = path.partition(".")
            holder = self.setting(name)
            if name in ("users", "chips") and self.own_matrices is not None:
                raise InputError(f"the axis cannot be {name}: your channels fix it")
            if name == "snr_db" and self.fixed_noise_var is not None:
                raise InputError("snr_db has no effect while fixed_noise_var is set")
            draw = partial(self._drawn_with, name) if name in ROLES else None
            settings[name] = with_setting(settings.get(name, holder), rest, value, draw) if rest else value
        return replace(self, **settings)

    @torch.no_grad()
    def _drawn_with(self, role: str, piece: Any) -> Tensor:
        link = replace(self, **{role: piece})
        return link._probe(role, PROBE_FRAMES, batch_generator(pieces.PROBE_SEED, "validation", 0))

    def _require_copyable(self) -> None:
        """A subclass may hold more than its fields, which a copy would silently reset."""
        try:
            own, copy = self._identity(), replace(self)._identity()
            lost = next(
                (name for name in own if name not in copy or not _is_same(own[name], copy[name])), None
            )
        except TypeError:
            lost = "constructor"
        if lost:
            raise InputError(
                f"{type(self).__name__} cannot be copied with another setting, which would reset its {lost}. "
                "Make it a frozen dataclass with its settings as fields, or give Scenario a piece"
            )

    def record(self, varied: str | None = None) -> dict[str, Any]:
        values, (role, _, setting) = self._settings(), (varied or "").partition(".")
        for name, value in values.items():
            if name in ("p_active", "snr_db"):
                low, high = ends(value)
                values[name] = float(low) if low == high else [float(low), float(high)]
            elif isinstance(value, ChannelSet):
                values[name] = {"source": value.source, "held_out": value.held_out, "power": value.power}
            elif isinstance(value, np.generic):
                values[name] = value.item()
            elif not isinstance(value, int | float | str | list | tuple | None):
                values[name] = pieces.describe(value, setting if name == role else None)
        if self.pattern is None and (role == "activity" or self._levels["activity"].value != 1):
            values["p_active"] = None  # the piece decides it
        if self.fixed_noise_var is not None:
            values["snr_db"] = None
        if setting and role in ROLES and isinstance(getattr(self, role), str | None):
            values[role] = pieces.describe(self.piece(role), setting)
        return values | ({role: None} if role and not setting else {})

    def ingredients(self) -> dict[str, Any]:
        own = {
            name: value
            for name, value in self._identity().items()
            if not isinstance(value, int | float | str | list | tuple | np.generic | ChannelSet | None)
        }
        subclass = {} if is_ours(self) else {"class": type(self)}
        return own | subclass | ({} if self.pattern else {"p_active": self.p_active})

    def with_pieces_of(self, detector: nn.Module) -> Self:
        """A copy of the link whose pieces have the parameters that were trained with this detector."""
        stored = getattr(detector, "training_record", {}).get("pieces")
        if not stored or stored.keys() != self.learnable.keys():
            trained, own = (", ".join(roles or ["none"]) for roles in (stored, self.learnable))
            raise InputError(
                f"the detector was trained with learned pieces ({trained}), and the link has others ({own})"
            )
        copies = deepcopy(self.learnable)
        for role, piece in copies.items():
            try:
                piece.load_state_dict(stored[role])
            except RuntimeError as error:
                raise InputError(f"the stored {role} do not fit {pieces.describe(piece)}: {error}") from None
        return self.changed(copies)


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor | np.ndarray) or isinstance(second, Tensor | np.ndarray):
        return first is second or np.array_equal(first, second)
    return first is second or bool(first == second)
