"""What a receiver knows of how a user's channel varies over a frame's chips and slots."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_count, require_number
from unrolled.common.devices import in_double_on_the_cpu
from unrolled.common.memory import require_memory
from unrolled.common.modules import unwrapped
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.channels.measured import covariances_of
from unrolled.link.channels.mixture import Learned, Trials, learn_mixture, trials_of, with_every_direction
from unrolled.link.channels.modes import FINER, FOR_PILOTS, Mixture, Modes, leading_modes, modes_of
from unrolled.link.channels.samples import require_phases

SLOT_LENGTH = 15 / 14  # over the subcarrier spacing: an OFDM symbol with its cyclic prefix
MAX_SIZE = 1024
FITTING_ROUNDS = 2
TUNED = "log_maps", "logits", "level_logits"
ROUNDING = 1e-4  # of a covariance's mean power: files hold few digits


def _as_covariance(name: str, given: Any) -> Tensor | None:
    if given is None:
        return None
    matrix = in_double_on_the_cpu(as_dense_tensor(name, given).detach())
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.numel():
        raise InputError(f"{name} is no covariance: it must be a square matrix, and is {list(matrix.shape)}")
    power = matrix.diagonal().real.mean()
    if not matrix.isfinite().all() or power <= 0:
        raise InputError(f"{name} is no covariance: it must be finite, with a positive diagonal")
    matrix = matrix / power
    if (matrix - matrix.mH).abs().max() > 10 * ROUNDING:
        raise InputError(f"{name} is no covariance: it does not equal its conjugate transpose")
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -ROUNDING * len(matrix):
        raise InputError(f"{name} is no covariance: it has the negative eigenvalue {lowest * power:.3g}")
    return (matrix + matrix.mH) / 2


def _require_small(chips: int, slots: int) -> None:
    if max(chips, slots) > MAX_SIZE:
        raise InputError(
            f"a channel that varies is followed over at most {MAX_SIZE} chips and slots, not "
            f"{chips} and {slots}: "
            "take fewer at a time, or for flat fading give channel_prior=ChannelPrior()"
        )


def require_physical(
    subcarrier_spacing: float, delays: dict[str, float], frequencies: dict[str, float]
) -> None:
    """Refuse numbers that no OFDM link has, which are nearly always in another unit."""
    require_number("subcarrier_spacing", subcarrier_spacing, 0, ends="()")
    if subcarrier_spacing < 1e3:
        raise InputError(f"subcarrier_spacing is in Hz, such as 15e3, but it is {subcarrier_spacing:g}")
    for values, limit, unit in (
        (delays, 1 / subcarrier_spacing, "seconds, such as 300e-9"),
        (frequencies, subcarrier_spacing, "Hz"),
    ):
        for name, value in values.items():
            require_number(name, value, *((-math.inf, 0) if name.startswith("min_") else (0, math.inf)))
            if abs(value) > limit / 2:
                raise InputError(
                    f"{name} is in {unit}, but it is {value:g}. "
                    f"At this subcarrier spacing it can be at most {limit / 2:.3g}"
                )


class ChannelPrior:
    """The covariances of a user's channel over the chips and over the slots of a frame.

    Only their shapes matter: each is scaled to a mean power of 1, and the users' gains give the rest.

    Args:
        frequency: [N, N]: the mean of h[n]·conj(h[m]), as for Sionna's `LMMSEInterpolator`. None is flat.
        time: [J, J], likewise. None holds for the frame.

    Example:
        >>> import unrolled
        >>> unrolled.ChannelPrior().is_flat
        True
        >>> prior = unrolled.ChannelPrior.ofdm(15e3, delay_spread=300e-9, max_doppler=11)  # seconds and Hz
        >>> prior.is_flat
        False
    """

    empty_chips: Tensor | None = None
    """[N]: those that the channels of `from_channels` had no value on."""
    is_static = False
    """Whether those channels had one slot, which says that they hold for a frame of pilots too."""

    def __init__(self, frequency: Any = None, time: Any = None) -> None:
        self._given = _as_covariance("frequency", frequency), _as_covariance("time", time)
        self.physical: dict[str, float] = {}
        """The arguments of `ofdm`, if it was made by that."""

    @classmethod
    def ofdm(
        cls,
        subcarrier_spacing: float = 15e3,
        delay_spread: float = 0.0,
        max_doppler: float = 0.0,
        max_timing_offset: float = 0.0,
        max_frequency_offset: float = 0.0,
        slot_duration: float | None = None,
        min_timing_offset: float = 0.0,
    ) -> "ChannelPrior":
        """A prior for chips on neighbouring subcarriers, at any N and J. All values are in seconds and Hz.

        Args:
            subcarrier_spacing: Between two chips.
            delay_spread: The rms spread of the paths' delays, whose power is taken to fall exponentially.
            max_doppler: The largest Doppler shift, with Jakes' spectrum.
            max_timing_offset: Users arrive late by anything from `min_timing_offset` to this.
            max_frequency_offset: Their oscillators are off by anything within ± this.
            slot_duration: By default 15/14 over the spacing.
            min_timing_offset: 0, or negative where users may be early.
        """
        delays = {"delay_spread": delay_spread, "max_timing_offset": max_timing_offset}
        delays |= {"min_timing_offset": min_timing_offset} if min_timing_offset else {}
        frequencies = {"max_doppler": max_doppler, "max_frequency_offset": max_frequency_offset}
        require_physical(subcarrier_spacing, delays, frequencies)
        slot_duration = SLOT_LENGTH / subcarrier_spacing if slot_duration is None else slot_duration
        require_number("slot_duration, in seconds,", slot_duration, 0, 1000 / subcarrier_spacing, ends="(]")
        prior = cls()
        given = {
            "subcarrier_spacing": subcarrier_spacing,
            **delays,
            **frequencies,
            "slot_duration": slot_duration,
        }
        prior.physical = {name: float(value) for name, value in given.items()}
        return prior

    @classmethod
    def from_channels(cls, channels: Any, components: int = 1) -> "ChannelPrior":
        """A prior from your channels [..., N, J], such as one for each user and antenna.

        Snapshots [samples, N] or [..., N, 1] give a prior that holds over any frame. Path loss and white
        noise are taken out, and a tone that is always 0 or NaN is empty. A frame may then have all N
        chips, or only the measured ones.

        Args:
            channels: With components, [samples, M, N, J]: one user's channel at all antennas in each
                sample. N or J is 1 for a channel that is flat along it.
            components: With more than 1, it also learns so many kinds of user, each with its own directions
                and delays. Leave out tones that were not measured.

        Returns:
            The prior. With components it is an `nn.Module` for this array only, whose `powers()` are its maps
            [components, beams, modes over the chips, modes over the slots], and `logits` their weights.
        """
        require_count("components", components)
        require_phases(channels)
        if components > 1:
            return MixturePrior(learn_mixture(channels, components, MAX_SIZE))
        frequency, time = covariances_of(channels, MAX_SIZE)
        prior = cls(frequency and frequency.covariance, time and time.covariance)
        if frequency and frequency.is_empty.any():
            prior.empty_chips = frequency.is_empty
        if time is None:
            prior.is_static = True
        return prior

    @classmethod
    def fit(
        cls, receiver: Any, y: Any, codes: Any, noise_var: Any = None, **side_information: Any
    ) -> "ChannelPrior":
        """A prior from received frames alone: the covariances of the channels that a receiver finds in them.

        Args:
            receiver: One of the ofdm receivers.
            y: [..., M, N, J]. It and the other arguments are those of the receiver's call.
        """
        module = unwrapped(receiver)
        if not getattr(module, "estimates_channel_prior", False):
            raise InputError("a channel prior is fitted with one of the ofdm receivers, such as ofdm-qpsk")
        for _ in range(FITTING_ROUNDS):  # each is one step of EM
            side_information["channel_prior"] = ChannelPrior(
                *module._fit_covariances(y, codes, noise_var, **side_information)
            )
        return side_information["channel_prior"]

    def with_offsets_within(self, share: float) -> "ChannelPrior":
        """One from `ofdm`, with this share of its range of frequency offsets."""
        return self.ofdm(
            **self.physical | {"max_frequency_offset": share * self.physical["max_frequency_offset"]}
        )

    @property
    def is_flat(self) -> bool:
        """Whether it leaves nothing to vary."""
        spreads = (
            value
            for name, value in self.physical.items()
            if name not in ("subcarrier_spacing", "slot_duration")
        )
        return not any(spreads) and all(given is None for given in self._given)

    @property
    def relates_slots(self) -> bool:
        """Whether it says how a user's slots are related. If not, pilots take each slot as new."""
        return self.is_static or self._given[1] is not None or bool(self.physical)

    @property
    def holds_for_the_frame(self) -> bool:
        """Whether it says that a user's channel is the same in all slots."""
        if (time := self._given[1]) is not None:
            return bool((time - 1).abs().max() < ROUNDING)
        moves = self.physical.get("max_doppler") or self.physical.get("max_frequency_offset")
        return self.relates_slots and not moves

    def _by_lag(self, size: int, step: str, correlation: Callable[[Tensor], Tensor]) -> Tensor:
        positions = torch.arange(size, dtype=torch.float64) * self.physical[step]
        return correlation(positions[:, None] - positions).to(torch.complex128)

    def covariances(self, chips: int, slots: int) -> tuple[Tensor, Tensor]:
        """The covariances over the chips, [N, N], and over the slots, [J, J]."""
        require_memory(64 * (chips**2 + slots**2), f"A covariance for N={chips}, J={slots}")
        if known := self.physical:

            def over_frequency(lag: Tensor) -> Tensor:
                earliest, latest = lag * known.get("min_timing_offset", 0), lag * known["max_timing_offset"]
                of_offsets = (latest - earliest).sinc() * torch.exp(-1j * math.pi * (latest + earliest))
                return of_offsets / (1 + 2j * math.pi * lag * known["delay_spread"])

            def over_time(lag: Tensor) -> Tensor:
                jakes = torch.special.bessel_j0(2 * math.pi * known["max_doppler"] * lag)
                return jakes * (2 * known["max_frequency_offset"] * lag).sinc()

            return self._by_lag(chips, "subcarrier_spacing", over_frequency), self._by_lag(
                slots, "slot_duration", over_time
            )
        known_frequency, known_time = self._given
        if (
            known_frequency is not None
            and (empty := self.empty_chips) is not None
            and chips == (~empty).sum()
        ):
            known_frequency = known_frequency[~empty][:, ~empty]
        both = known_frequency, known_time
        for given, size, words in zip(both, (chips, slots), ("chips", "slots"), strict=True):
            if given is not None and len(given) != size:
                raise InputError(f"the channel prior is for {len(given)} {words}, but y has {size}")
        frequency, time = (
            torch.ones(size, size, dtype=torch.complex128) if given is None else given
            for given, size in zip(both, (chips, slots), strict=True)
        )
        return frequency, time

    def modes(self, chips: int, slots: int, over_slots: bool = True) -> Modes:
        """The fewest that hold nearly all of the power. Without `over_slots`, none over the slots."""
        if self.is_flat:  # exactly, and without a decomposition
            return Modes(torch.ones(1, chips, 1), torch.ones(1, slots, 1), torch.zeros(1))
        _require_small(chips, slots)
        frequency, time = self.covariances(chips, slots)
        return modes_of(frequency[None], time[None] if over_slots else torch.ones_like(time[None]))

    def modes_for_pilots(self, chips: int, slots: int) -> Modes:
        """Any number over the slots, which cost little. What those miss is taken slot by slot."""
        _require_small(chips, slots)
        time = self.covariances(chips, slots)[1]
        over_slots, _ = leading_modes(time[None], slots, None, FINER)
        return self.modes(chips, slots, over_slots=False)._replace(slots=over_slots)

    def mixture(self, modes: Modes) -> Mixture | None:
        """The prior's components, if it has any, over these of its modes."""
        return None

    def trials(self, modes: Modes) -> Trials | None:
        """Some of the users that it was learned from, if it kept any, to try a denoiser on."""
        return None

    def __repr__(self) -> str:
        if self.physical:
            numbers = (f"{name}={value:g}" for name, value in self.physical.items() if value)
            return f"ChannelPrior.ofdm({', '.join(numbers)})"
        sizes = (
            f"{name}=[{len(given)}, {len(given)}]"
            for name, given in zip(("frequency", "time"), self._given, strict=True)
            if given is not None
        )
        return f"ChannelPrior({', '.join(sizes)})"


class MixturePrior(ChannelPrior, nn.Module):
    """What `from_channels` gives with components. As a link's `channel_prior`, `train` tunes its parameters.

    Attributes:
        log_maps: [C, M, L, R]: for each component, the power in each beam and mode, over that mode's mean.
        logits: [C]: the components' weights.
        level_logits: [3]: how often a user's beam is weaker than its map says, as strong, or stronger.
    """

    def __init__(self, learned: Learned) -> None:
        nn.Module.__init__(self)
        ChannelPrior.__init__(self, learned.frequency, learned.time)
        self._fixed = learned._replace(**dict.fromkeys(TUNED, torch.empty(0)))
        self.log_maps, self.logits, self.level_logits = (
            nn.Parameter(getattr(learned, name).clone()) for name in TUNED
        )

    is_flat, relates_slots = False, True

    @property
    def learned(self) -> Learned:
        return self._fixed._replace(**{name: getattr(self, name) for name in TUNED})

    @property
    def gain_db(self) -> float | None:
        """What the maps gained over one when they were fitted: in NMSE, on held-out users in white noise."""
        return None if self._fixed.gain_db is None else float(self._fixed.gain_db)

    def powers(self) -> Tensor:
        """The share of a user's power in each beam and in each mode of either axis, [C, M, L, R]."""
        of_chips, of_slots = (
            modes.abs().square().mean(0).to(self.log_maps) for modes in (self._fixed.chips, self._fixed.slots)
        )
        return self.log_maps.exp() * of_chips[:, None] * of_slots / len(self._fixed.beams)

    def modes(self, chips: int, slots: int, over_slots: bool = True) -> Modes:
        own = self._fixed
        for modes, size, words in ((own.chips, chips, "chips"), (own.slots, slots, "slots")):
            if len(modes) not in (1, size):
                raise InputError(f"the channel prior is for {len(modes)} {words}, but y has {size}")
        left_out = own.left_out[: 1 + over_slots].sum(0, keepdim=True)
        return Modes(own.chips.expand(1, chips, -1), own.slots.expand(1, slots, -1), left_out)

    def modes_for_pilots(self, chips: int, slots: int) -> Modes:
        """Without the weakest modes over the chips. They cost as much as any, and pilots barely show them."""
        modes = self.modes(chips, slots, over_slots=False)
        shares = modes.chips[0].abs().square().mean(0)
        beyond = modes.left_out + shares.sum() - shares.cumsum(0)
        count = min(int((beyond > FOR_PILOTS).sum()) + 1, len(shares))
        return Modes(modes.chips[..., :count], modes.slots, beyond[count - 1 : count])

    def trials(self, modes: Modes) -> Trials | None:
        if self._fixed.examples is None:
            return None
        return trials_of(self._fixed.examples[:, :, : modes.chips.shape[-1]], modes.chips[0], modes.slots[0])

    def mixture(self, modes: Modes) -> Mixture:
        own = self.log_maps[:, :, : modes.chips.shape[-1]].exp(), self.logits.log_softmax(0)
        return Mixture(self._fixed.beams, *with_every_direction(*own), self.level_logits.log_softmax(0))

    def __repr__(self) -> str:
        sizes = "{} components of {} beams, with {} and {} modes".format(*self.log_maps.shape)
        gain = "" if self.gain_db is None else f", {self.gain_db:.1f} dB better than one on held-out samples"
        return f"ChannelPrior({sizes}{gain})"
