"""A simulated link: its pieces, its settings, and drawing its frames at its SNR."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial, reduce, wraps
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_choice, require_count, require_number
from unrolled.common.memory import explaining_memory, require_memory
from unrolled.link.base import Link
from unrolled.link.channels.models import complex_normal
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.frames import FadingFrames, Frames
from unrolled.link.seeds import batch_generator
from unrolled.link.simulation import pieces
from unrolled.link.simulation.noise import GaussianNoise, Likelihood, as_likelihood, is_known
from unrolled.link.simulation.pieces import PROBE_SEED, Level, Piece, is_ours, measure_level
from unrolled.link.simulation.rebuilding import with_setting
from unrolled.link.simulation.spans import Span, draw_span, ends, require_span
from unrolled.link.transmit.activity import Activity, MarkovActivity
from unrolled.link.transmit.codes import Codes, Matrix, require_possible, unit_columns
from unrolled.link.transmit.constellation import ConstellationLike
from unrolled.link.transmit.packet import Packet, as_packet
from unrolled.link.transmit.starts import WholePackets, packet_places
from unrolled.link.transmit.traffic_log import Traffic

Drawn = TypeVar("Drawn", bound=Frames | FadingFrames)

ROLES = ("activity", "channel", "codes", "noise")
OWN_NOISE = "noise"  # as a likelihood
HISTORY_FRAMES, HISTORY_SLOTS = 40, 200  # of the activity that a chain is fitted to
PROBE_FRAMES = 8  # on which a piece is tried
PROBE_USERS, PROBE_BYTES = 8192, 2**26  # on how much it is measured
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
class Simulated(Link, Generic[Drawn]):
    """A link that is put together from four pieces: an activity, a channel, codes and noise.

    `Scenario` and `FadingScenario` add `_transmit` and the shapes of a channel.
    """

    named_channels: ClassVar[Mapping[str, Piece]]
    holds_its_channel: ClassVar[bool]  # over a frame's slots

    users: int = 20
    chips: int = 30
    slots: int = 6
    modulation: ConstellationLike = "bpsk"
    activity: str | Piece = "partial"
    p_active: Span = 0.3
    p_off: float = 0.2
    burst_length: int = 3
    snr_db: Span = 6.0
    # A keyword-only setting stays out of the `record` while it has its default, so that earlier runs resume.
    noise: Piece | None = field(default=None, kw_only=True)
    snr_of: str = field(default="all", kw_only=True)
    fixed_noise_var: float | None = field(default=None, kw_only=True)
    packet: Packet | None = field(default=None, kw_only=True)
    likelihood: Likelihood | str | None = field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        """A subclass's `draw` may replace the symbols, so their indices are derived again."""
        super().__init_subclass__()
        if draw := vars(cls).get("draw"):

            @wraps(draw)
            def with_truth(self: Simulated, *arguments: Any, **options: Any) -> Any:
                frames = draw(self, *arguments, **options)
                return frames._replace(indices=self.indices_of(frames.symbols))

            cls.draw = with_truth  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        for role in ("channel", "codes"):
            if isinstance(given := getattr(self, role), nn.Parameter):
                object.__setattr__(self, role, Matrix(given))
        if self.own_matrices is not None:
            object.__setattr__(self, "chips", self.own_matrices.matrices.shape[1])
            object.__setattr__(self, "users", self.own_matrices.matrices.shape[2])
        if isinstance(self.activity, Traffic):
            devices, is_unset = len(self.activity.devices), self.users == type(self).users
            if self.users != devices and (self.own_matrices is not None or not is_unset):
                raise InputError(f"the link has {self.users} users, but its traffic has {devices} devices")
            object.__setattr__(self, "users", devices)
        for name in ("users", "chips", "slots", "burst_length", "antennas"):
            require_count(name, getattr(self, name))
        require_span("p_active", self.p_active, 0, 1)
        require_span("snr_db", self.snr_db, -100, 150)
        require_number("p_off", self.p_off, 0, 1)
        require_choice("snr_of", self.snr_of, ("all", "user"))
        if self.fixed_noise_var is not None:
            require_number("fixed_noise_var", self.fixed_noise_var, 0, ends="()")
        if ends(self.p_active)[1] == 0:
            raise InputError("p_active must be above 0: the SNR is defined on the active users' power")
        self._require_pieces()
        as_likelihood("likelihood", self.piece("noise") if self.likelihood == OWN_NOISE else self.likelihood)
        object.__setattr__(self, "modulation", self.constellation.spec)
        if self.packet is not None:
            self._require_room_for_packets()

    def _require_room_for_packets(self) -> None:
        packet = as_packet(self.packet)
        object.__setattr__(self, "packet", packet)
        if not self.data_slots:
            raise InputError("a packet needs slots for data: set the payload to data")
        if self.pattern and self.pattern.p_off and not self.packet_slots:
            raise InputError("a packet fills a whole frame: set activity to full or fixed")
        packet.require_fits(len(self.data_slots), self.constellation.bits)

    @property
    def channel_grid(self) -> tuple[int, int, int, int]:
        """The antennas, chips, users and slots over which Rayleigh fading is independent, or 1."""
        raise NotImplementedError

    @property
    def channel_power(self) -> float:
        """The nominal mean power of an entry of the channel."""
        raise NotImplementedError

    def _received_shape(self, frames: int) -> tuple[int, ...]:
        raise NotImplementedError

    # The pieces

    def piece(self, role: str) -> Any:
        """The callable behind "activity", "channel", "codes" or "noise". None where a link has no codes."""
        given = getattr(self, role)
        if role == "noise" and given is None:
            return GaussianNoise()
        if not isinstance(given, str) or role == "noise":
            return given
        if role == "channel":
            require_choice(role, given, self.named_channels)
            return self.named_channels[given]
        return MarkovActivity(given) if role == "activity" else Codes(given)

    def _require_pieces(self) -> None:
        for role in ROLES:
            piece = self.piece(role)
            if isinstance(piece, type) or not (callable(piece) or (piece is None and role == "codes")):
                advice = ". Matrices go in an unrolled.ChannelSet" if hasattr(piece, "shape") else ""
                raise InputError(
                    f"{role} must be a name or a callable piece, not a class; got {piece!r:.60}{advice}"
                )
        if sum(isinstance(getattr(self, role), ChannelSet) for role in ROLES) > 1:
            raise InputError("only one of channel and codes can be a ChannelSet")
        if isinstance(codes := self.piece("codes"), Codes):
            require_possible(codes.family, self.chips, self.users)
        low, high = ends(self.p_active)
        if self.pattern is not None:
            self.pattern.require_possible(high)
        elif low != high and not pieces.takes(self.piece("activity"), "p_active"):
            raise InputError(
                "with p_active as a range, the activity piece must take each frame's, as p_active [F]"
            )

    @property
    def pattern(self) -> Activity | None:
        """The chain that each user follows, if the activity is one of our Markov chains."""
        piece = self.piece("activity")
        is_a_chain = is_ours(piece) and isinstance(piece, MarkovActivity)
        return Activity.of(piece.pattern, self.p_off, self.burst_length) if is_a_chain else None

    @property
    def known_noise(self) -> Likelihood | None:
        noise = self.piece("noise") if self.likelihood in (None, OWN_NOISE) else self.likelihood
        return as_likelihood("likelihood", noise) if is_known(noise) else None

    @property
    def own_matrices(self) -> ChannelSet | None:
        return next((given for role in ROLES if isinstance(given := getattr(self, role), ChannelSet)), None)

    @property
    def learnable(self) -> dict[str, nn.Module]:
        given = {role: getattr(self, role) for role in ROLES}
        return super().learnable | {
            role: piece
            for role, piece in given.items()
            if isinstance(piece, nn.Module) and [*piece.parameters()]
        }

    def _channel_shapes(self, frames: int) -> list[tuple[int, ...]]:
        raise NotImplementedError

    def _raw(self, role: str, frames: int, generator: torch.Generator, **offered: Any) -> Tensor:
        """What the activity, channel or codes piece gives. It gets those `offered` keywords that it takes."""
        piece = self.piece(role)
        with explaining_memory(f"The {role} piece {pieces.name_of(piece)}, for {frames} frames,"):
            taken = {key: value for key, value in offered.items() if pieces.takes(piece, key)}
            output = piece(self, frames, generator, **taken)
        if is_ours(piece) and role not in self.learnable:
            return output
        shapes: dict[str, list[tuple[int, ...]]] = {
            "activity": [(frames, self.users, self.slots)],
            "codes": [(count, self.chips, self.users) for count in (frames, 1)],
            "channel": self._channel_shapes(frames),
        }
        values = pieces.checked(
            role, piece, output, shapes[role], torch.bool if role == "activity" else torch.complex64
        )
        return values.clone()  # the piece may keep it, and a caller edit it

    def _matrices(self, role: str, frames: int, generator: torch.Generator, stream: str) -> Tensor:
        """The channel or the codes. What is learned is held to the nominal power, or it would just grow."""
        values = self._raw(role, frames, generator, stream=stream)
        if role not in self.learnable:
            return values
        if role == "codes":
            return unit_columns(values)
        probe = self._raw(
            role, 8 * PROBE_FRAMES, batch_generator(PROBE_SEED, "validation", 0), stream="validation"
        )
        return values * (self.channel_power / (2 * torch.view_as_real(probe).square().mean())).sqrt()

    def _noise(
        self, shape: tuple[int, ...], noise_var: Tensor, generator: torch.Generator
    ) -> Callable[[Tensor], Tensor]:
        """A function from the noiseless y to y.

        Gaussian noise is drawn at once: a seed gives it before the channel.
        """
        piece = self.piece("noise")
        if type(piece).__call__ is GaussianNoise.__call__ and is_ours(piece):
            noise = piece.draw(shape, noise_var, generator)
            return lambda clean: piece.receive(noise + clean)
        return lambda clean: pieces.checked(
            "noise", piece, piece(clean, noise_var.clone(), generator), [shape], torch.complex64
        )

    def _probe(self, role: str, frames: int, generator: torch.Generator) -> Tensor:
        size = 16 * self.users * self.slots if role == "activity" else self.bytes_per_frame
        require_memory(frames * size, f"Trying the {role} piece on {frames} frames")
        if role != "noise":
            p_active = torch.full((frames,), sum(ends(self.p_active)) / 2)
            return self._raw(role, frames, generator, stream="validation", p_active=p_active)
        clean = complex_normal(self._received_shape(frames), 1, batch_generator(PROBE_SEED, "validation", 2))
        return self._noise(tuple(clean.shape), torch.ones(frames), generator)(clean)

    @cached_property
    def _levels(self) -> dict[str, Level]:
        """The mean power of each piece over its nominal one, so that the SNR is true whatever they draw.

        A user's own piece is tried here, before its first frames count.
        """
        nominal = {
            "activity": sum(ends(self.p_active)) / 2,
            "channel": self.channel_power,
            "codes": 1 / self.chips,
        }
        levels = dict.fromkeys(nominal, Level())
        for role, piece in ((role, self.piece(role)) for role in ROLES):
            if isinstance(piece, ChannelSet):
                levels[role] = Level(piece.power / nominal[role])
            is_nominal = type(piece) is MarkovActivity if role == "activity" else is_ours(piece)
            if piece is None or is_nominal:
                continue
            pieces.require_seeded(role, piece, partial(self._probe, role, PROBE_FRAMES))
            if role == "activity" or (role != "noise" and role not in self.learnable):
                levels[role] = self._measured(role, nominal[role])
        return levels

    def _measured(self, role: str, nominal: float) -> Level:
        frames = max(PROBE_FRAMES, min(PROBE_USERS // self.users, PROBE_BYTES // self.bytes_per_frame))
        frames *= 8 if role == "activity" else 1  # it is cheap to draw, and scatters most
        level = measure_level(
            lambda number: self._probe(role, frames, batch_generator(PROBE_SEED, "validation", 3 + number)),
            nominal,
            is_slow=getattr(self.piece(role), "wraps_a_model", False),
        )
        if not level.value:
            raise InputError(
                f"the {role} piece {pieces.name_of(self.piece(role))} gave only zeros in {frames} frames"
            )
        return level

    # The settings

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
            if name == "users" and isinstance(self.activity, Traffic):
                raise InputError("the axis cannot be users: your traffic fixes it")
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
            held, copy = self._identity(), replace(self)._identity()
            lost = next(
                (name for name in held if name not in copy or not _is_same(held[name], copy[name])), None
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
        objects = {
            name: value
            for name, value in self._identity().items()
            if not isinstance(value, int | float | str | list | tuple | np.generic | ChannelSet | None)
        }
        subclass = {} if is_ours(self) else {"class": type(self)}
        return objects | subclass | ({} if self.pattern else {"p_active": self.p_active})

    def with_pieces_of(self, detector: nn.Module) -> Self:
        """A copy of the link whose pieces have the parameters that were trained with this detector."""
        stored = getattr(detector, "training_record", {}).get("pieces")
        if not stored or stored.keys() != self.learnable.keys():
            trained, given = (", ".join(roles or ["none"]) for roles in (stored, self.learnable))
            raise InputError(
                f"the detector was trained with learned pieces ({trained}), and the link has others ({given})"
            )
        copies = deepcopy(self.learnable)
        for role, piece in copies.items():
            try:
                piece.load_state_dict(stored[role])
            except RuntimeError as error:
                raise InputError(f"the stored {role} do not fit {pieces.describe(piece)}: {error}") from None
        return self.changed(copies)

    # The SNR

    @property
    def _symbol_energy(self) -> float:
        """What one antenna receives of an active user's symbol, over all chips, if the pieces are nominal."""
        return self.constellation.energy

    @property
    def _entry_power(self) -> float:
        """What one chip receives of a symbol of energy 1."""
        matrices = self.own_matrices
        drawn = [
            role for role in ("channel", "codes") if matrices is None or getattr(self, role) is not matrices
        ]
        level = math.prod(self._levels[role].value for role in drawn)
        return (1 / self.chips if matrices is None else matrices.power) * level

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
        slots = len(self.data_slots)
        p_active, highest = ends(self.p_active)
        snr_db, best = ends(self.snr_db)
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

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Drawn:
        """Draw a batch of frames, in complex64. The same arguments always give the same frames.

        Args:
            frames: F, how many.
            seed: Picks them.
            stream: "train", "validation" or "test". The three never share random numbers, whatever the seed.
            index: The batch's number in that stream.

        Returns:
            A named tuple: `y`, `h` or `codes`, `noise_var` [F], and then the truth, such as `symbols` [F, K,
            J]. With a `packet`, that includes `bits` [F, K, bits].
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
        drawn = drawn._make(
            entry if entry is None or entry.requires_grad else entry.detach() for entry in drawn
        )
        return drawn if bits is None else drawn._replace(bits=bits)

    def _draw_symbols(self, active: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Draw places in the alphabet, [F, K, J], and with packets the payloads, [F, K, bits]."""
        constellation, senders = self.constellation, active[..., 0]
        if self.packet is None:
            points = torch.randint(1, len(constellation.points) + 1, active.shape, generator=generator)
            return points.mul_(active), None
        if self.packet_slots:
            return self._draw_short_packets(active, generator)
        if (active != senders[..., None]).any():
            name = pieces.name_of(self.piece("activity"))
            raise InputError(f"a packet fills a whole frame, but the activity piece {name} switches")
        bits = torch.randint(2, (*senders.shape, self.packet.bits), generator=generator, dtype=torch.uint8)
        words = self.packet.encode(bits, len(self.data_slots) * constellation.bits, senders)
        indices = torch.ones(len(words), self.slots, dtype=torch.long)
        indices[:, self.data_slots] = constellation.indices_of_bits(words)
        return active.long().index_put((senders,), indices), bits * senders[..., None]

    def _draw_short_packets(self, active: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The payloads are [F, K, J, bits], where a whole packet starts. A cut one has random symbols."""
        assert self.packet is not None and self.packet_slots is not None
        points, length = self.constellation, self.packet_slots
        indices = torch.randint(1, len(points.points) + 1, active.shape, generator=generator) * active
        whole = WholePackets.of(packet_places(active, length) == 0, length)
        bits = torch.randint(
            2, (*whole.is_there.shape, self.packet.bits), generator=generator, dtype=torch.uint8
        )
        words = self.packet.encode(bits, (length - 1) * points.bits, whole.is_there)
        frame, _, user = whole.is_there.nonzero().T[..., None]
        indices[frame, user, whole.slots[whole.is_there][:, 1:]] = points.indices_of_bits(words)
        return indices, whole.at_starts(bits, self.slots)

    def _transmit(self, sent: Sent, generator: torch.Generator, stream: str) -> Any:
        raise NotImplementedError

    # What studies and training ask

    def activity_history(self) -> Tensor:
        if isinstance(self.activity, Traffic):
            return self.activity.split("train")[None]
        link = self if self.packet else replace(self, slots=max(self.slots, HISTORY_SLOTS))
        generator = batch_generator(PROBE_SEED, "train", 0)
        p_active = draw_span(self.p_active, HISTORY_FRAMES, generator)
        return link._raw("activity", HISTORY_FRAMES, generator, stream="train", p_active=p_active)

    @property
    def activity_statistics(self) -> tuple[float | None, float | None]:
        low, high = ends(self.p_active)
        if self.departures.get("draw"):
            return None, None
        p_off = self.pattern.p_off if self.pattern and not self.packet_slots else None  # their length says it
        return self.active_share(low) if low == high else None, p_off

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
        found = {
            role: f"it assumes {words}, but the {role} is {pieces.describe(self.piece(role))}"
            for role, (kind, words) in usual.items()
            if type(self.piece(role)) is not kind
        }
        if is_ours(activity := self.piece("activity")) and hasattr(activity, "states"):
            found["equal_users"] = found.pop("activity")  # each follows a known chain, but not the same
        return coded | found

    @property
    def caveat(self) -> str | None:
        of_pieces = (getattr(self.piece(role), "caveat", None) for role in ("channel", "activity"))
        return " ".join(filter(None, [OWN_MATRICES if self.own_matrices else None, *of_pieces])) or None


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor | np.ndarray) or isinstance(second, Tensor | np.ndarray):
        return first is second or np.array_equal(first, second)
    return first is second or bool(first == second)
