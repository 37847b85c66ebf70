"""Drawing a scenario's frames at its SNR. This is the one place where the truth is derived."""

import math
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_count
from unrolled.common.memory import require_memory
from unrolled.link.frames import with_bits
from unrolled.link.seeds import batch_generator
from unrolled.link.simulation import pieces
from unrolled.link.simulation.adjustable import Adjustable
from unrolled.link.simulation.assembled import ROLES
from unrolled.link.simulation.noise import GaussianNoise
from unrolled.link.simulation.spans import Span, draw_span, ends
from unrolled.link.transmit.activity import MarkovActivity

OWN_MATRICES = (
    "These rates and intervals hold for your test matrices only. They cover the draw of symbols and noise, "
    "not of other channels."
)


class Sent(NamedTuple):
    """What is drawn of a batch before its channel."""

    p_active: Tensor  # [F]
    noise_var: Tensor  # [F]
    symbols: Tensor  # [F, K, J]
    indices: Tensor


@dataclass(frozen=True)
class Simulated(Adjustable):
    """The base of `Scenario` and `FadingScenario`, which add `_transmit` and the shapes of a channel."""

    def __init_subclass__(cls) -> None:
        """A subclass's `draw` may replace the symbols, so their indices are derived again."""
        if draw := vars(cls).get("draw"):

            @wraps(draw)
            def with_truth(self: Simulated, *arguments: Any, **options: Any) -> Any:
                frames = draw(self, *arguments, **options)
                return frames._replace(indices=self.indices_of(frames.symbols))

            cls.draw = with_truth  # type: ignore[method-assign]

    # The SNR

    @property
    def _symbol_energy(self) -> float:
        """What one antenna receives of an active user's symbol, over all chips, if the pieces are nominal."""
        return self.constellation.energy

    @property
    def _entry_power(self) -> float:
        """What one chip receives of a symbol of energy 1."""
        own, levels = self.own_matrices, self._levels
        others = math.prod(
            levels[role].value for role in ROLES[1:3] if getattr(self, role) is not own or own is None
        )
        return (1 / self.chips if own is None else own.power) * others

    def active_share(self, p_active: Any) -> Any:
        """The share of users that `p_active` makes active, as a number or a tensor."""
        if type(self.piece("activity")) is not MarkovActivity:
            return p_active * self._levels["activity"].value
        if not (self.pattern and self.pattern.is_counted):
            return p_active
        count = self.users * p_active
        return (
            count.round().clamp_min(1) if isinstance(count, Tensor) else max(1, round(count))
        ) / self.users

    def _require_known_levels(self) -> None:
        for role, level in self._levels.items():
            if not level.is_known and (role != "activity" or self.snr_of == "all"):
                cure = 'set snr_of="user"' if role == "activity" else "give the piece less spread"
                raise InputError(
                    f"the SNR cannot be set to within 0.5 dB: the mean power of the {role} piece "
                    f"{pieces.name_of(self.piece(role))} rests on a few rare draws. It measures "
                    f"{level.range_in_db()} from the nominal one, and may be higher. "
                    f"Set σ² itself with fixed_noise_var, or {cure}"
                )

    def noise_var(self, p_active: Any, snr_db: Any) -> Any:
        """σ² at this SNR, with this share of the users active. Takes numbers or tensors."""
        if self.fixed_noise_var is not None:
            return self.fixed_noise_var + 0 * snr_db
        self._require_known_levels()
        if self.snr_of == "user":
            return self.chips * self._entry_power * self._symbol_energy * 10 ** (-snr_db / 10)
        return self.users * self._entry_power * self._symbol_energy * p_active * 10 ** (-snr_db / 10)

    @property
    def mean_noise_var(self) -> float:
        low, high = ends(self.snr_db)
        width = (high - low) * math.log(10) / 10 * (self.fixed_noise_var is None)
        at_low = self.noise_var(self.active_share(sum(ends(self.p_active)) / 2), low)
        return at_low * (-math.expm1(-width) / width if width else 1)

    @property
    def nominal_snr_db(self) -> Span | None:
        return self.snr_db if self.fixed_noise_var is None else None

    @property
    def ebn0_db(self) -> float | None:
        slots, (p_active, highest), (snr_db, best) = (
            len(self.data_slots),
            ends(self.p_active),
            ends(self.snr_db),
        )
        bits = self.packet.bits if self.packet else slots * self.constellation.bits
        noise_var = self.noise_var(self.active_share(p_active), snr_db)
        if not bits or noise_var != self.noise_var(self.active_share(highest), best):
            return None
        if not all(self._levels[role].is_known for role in ("channel", "codes")):
            return None
        of_data = self.chips * self._entry_power * self._symbol_energy
        energy = of_data * (slots + len(self.pilots) / self.constellation.energy)
        return 10 * math.log10(energy / bits / noise_var)

    # Drawing

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Any:
        """Batch number `index` of a stream ("train", "validation" or "test"), in complex64.

        Returns `y`, `h` or `codes`, `noise_var` [frames], and the truth, such as `symbols` [frames, K, J].
        With a `packet`, that includes `bits` [frames, K, bits].
        """
        require_count("frames", frames)
        require_memory(frames * self.bytes_per_frame, f"Drawing {frames} frames")
        generator = batch_generator(seed, stream, index)
        asked = draw_span(self.p_active, frames, generator).clamp_min(1e-9)
        p_active = self.active_share(asked)
        noise_var = self.noise_var(p_active, draw_span(self.snr_db, frames, generator))
        is_plain = type(self.piece("activity")) is MarkovActivity
        active = self._raw(
            "activity", frames, generator, stream=stream, p_active=p_active if is_plain else asked
        )
        indices, bits = self._draw_symbols(active, generator)
        drawn = self._transmit(
            Sent(p_active, noise_var, self.symbols_of(indices), indices), generator, stream
        )
        # `torch.export` would hold every later input to the shape of the tensor that an example is a view of.
        drawn = drawn._make(own if own is None or own.requires_grad else own.detach() for own in drawn)
        return drawn if bits is None else with_bits(drawn, bits)

    def _draw_symbols(self, active: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Their places in the alphabet, [F, K, J], and with packets the payloads, [F, K, bits]."""
        constellation, senders = self.constellation, active[..., 0]
        if self.packet is None:
            points = torch.randint(1, len(constellation.points) + 1, active.shape, generator=generator)
            return points.mul_(active), None
        if (active != senders[..., None]).any():
            name = pieces.name_of(self.piece("activity"))
            raise InputError(f"a packet fills a whole frame, but the activity piece {name} switches")
        bits = torch.randint(2, (*senders.shape, self.packet.bits), generator=generator, dtype=torch.uint8)
        words = self.packet.encode(bits, len(self.data_slots) * constellation.bits, senders)
        own = torch.ones(len(words), self.slots, dtype=torch.long)
        own[:, self.data_slots] = constellation.indices_of_bits(words)
        return active.long().index_put((senders,), own), bits * senders[..., None]

    def _transmit(self, sent: Sent, generator: torch.Generator, stream: str) -> Any:
        raise NotImplementedError

    # What studies and training ask

    @property
    def activity_statistics(self) -> tuple[float | None, float | None]:
        low, high = ends(self.p_active)
        if self.departures.get("draw"):
            return None, None
        return self.active_share(low) if low == high else None, self.pattern.p_off if self.pattern else None

    @property
    def departures(self) -> dict[str, str]:
        if type(self).draw is not Simulated.draw:
            reason = (
                f"{type(self).__name__} overrides draw, so its model is unknown. Give Scenario pieces instead"
            )
            return dict.fromkeys(("draw", *ROLES), reason)
        usual = {
            "activity": (MarkovActivity, "independent Markov chains"),
            "noise": (GaussianNoise, "Gaussian noise"),
        }
        coded = {"packet": "it assumes uncoded symbols"} if self.packet else {}
        return coded | {
            role: f"it assumes {words}, but the {role} is {pieces.describe(self.piece(role))}"
            for role, (kind, words) in usual.items()
            if type(self.piece(role)) is not kind
        }

    @property
    def caveat(self) -> str | None:
        of_channel = getattr(self.piece("channel"), "caveat", None)
        return " ".join(filter(None, [OWN_MATRICES if self.own_matrices else None, of_channel])) or None
