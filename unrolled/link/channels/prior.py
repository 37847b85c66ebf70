"""What a receiver knows of how a user's channel varies over a frame's chips and slots."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_number
from unrolled.common.devices import in_double_on_the_cpu
from unrolled.common.memory import require_memory
from unrolled.common.modules import unwrapped
from unrolled.common.precision import as_dense_tensor
from unrolled.link.channels.measured import covariances_of

SLOT_LENGTH = 15 / 14  # over the subcarrier spacing: an OFDM symbol with its cyclic prefix
LEFT_OUT = 2e-3  # the share of the power that the modes may miss, over the chips and again over the slots
MAX_CHIP_MODES, MAX_SLOT_MODES = 12, 6
CHIPS_PER_MODE = 3  # so a wide frame may have more modes over its chips
CURES = {
    "chips": "Noise in measured channels counts as modes if it is far from white",
    "slots": "If frequency offsets are the cause, give estimate_offsets=True or no prior",
}
MAX_SIZE = 1024
FITTING_ROUNDS = 2
ROUNDING = 1e-4  # of a covariance's mean power: files hold few digits


class Modes(NamedTuple):
    """A channel is Σ_l Σ_r chips[n, l]·slots[j, r]·g_lr, with independent g_lr of the user's mean power.

    Attributes:
        chips: [G, N, L]. G is 1, or one for each frame.
        slots: [G, J, R].
        left_out: [G]: the share of the power that they miss.
    """

    chips: Tensor
    slots: Tensor
    left_out: Tensor


def leading_modes(
    covariance: Tensor, limit: int, where: str | None, left_out: float
) -> tuple[Tensor, Tensor]:
    """From covariances [G, n, n] to eigenvectors times the roots of their powers, and the share left out [G].

    A covariance that needs fewer modes than another gets modes of zeros. One that needs more than the `limit`
    is refused in the words `where`, and without those it is cut there.
    """
    powers, vectors = (values.flip(-1) for values in torch.linalg.eigh(covariance))
    powers = powers.clamp_min(0)
    shares = powers / powers.sum(-1, keepdim=True)
    is_needed = shares.flip(-1).cumsum(-1).flip(-1) > left_out
    count = int(is_needed.sum(-1).max())
    if count > limit and where:
        raise InputError(
            f"this channel prior needs {count} modes over the {where}, and a receiver takes at most {limit}. "
            f"Give it fewer {where} at a time, or a narrower prior. {CURES[where]}"
        )
    count, is_needed = min(count, limit), is_needed & (torch.arange(powers.shape[-1]) < limit)
    # An eigenvector's phase is arbitrary. This one is the same on every processor.
    anchor = (vectors * torch.arange(1, vectors.shape[1] + 1)[:, None] ** 0.5).sum(1, keepdim=True)
    vectors = vectors * torch.polar(torch.ones_like(anchor.real), -anchor.angle())
    scale = (shares * is_needed * covariance.shape[1]).sqrt()
    return (vectors * scale[:, None])[..., :count], (shares * ~is_needed).sum(-1)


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
    """

    empty_chips: Tensor | None = None
    """[N]: those that the channels of `from_channels` had no value on."""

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
        """For chips on neighbouring subcarriers, at any N and J. All values are in seconds and Hz.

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
    def from_channels(cls, channels: Any) -> "ChannelPrior":
        """From your channels [..., N, J], such as one for each user and antenna.

        Snapshots [samples, N] or [..., N, 1] give a prior that holds over any frame. Path loss and white
        noise are taken out, and a tone that is always 0 or NaN is empty. A frame may then have all N
        chips, or only the measured ones.
        """
        frequency, time = covariances_of(channels, MAX_SIZE)
        prior = cls(frequency and frequency.covariance, time and time.covariance)
        if frequency and frequency.is_empty.any():
            prior.empty_chips = frequency.is_empty
        return prior

    @classmethod
    def fit(
        cls, receiver: Any, y: Any, codes: Any, noise_var: Any = None, **side_information: Any
    ) -> "ChannelPrior":
        """From received frames alone: the covariances of the channels that a receiver finds in them.

        Args:
            receiver: One of the ofdm receivers.
            y: [..., M, N, J]. It and the other arguments are those of the receiver's call.
        """
        module = unwrapped(receiver)
        if not getattr(module, "estimates_channel_prior", False):
            raise InputError("a channel prior is fitted with one of the ofdm receivers, such as ofdm-qpsk")
        for _ in range(FITTING_ROUNDS):  # each is one step of EM
            side_information["channel_prior"] = cls(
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

    def _by_lag(self, size: int, step: str, correlation: Callable[[Tensor], Tensor]) -> Tensor:
        positions = torch.arange(size, dtype=torch.float64) * self.physical[step]
        return correlation(positions[:, None] - positions).to(torch.complex128)

    def covariances(self, chips: int, slots: int) -> tuple[Tensor, Tensor]:
        """Over the chips, [N, N], and over the slots, [J, J]."""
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


def modes_of(frequency: Tensor, time: Tensor, left_out: float = LEFT_OUT, may_cut: bool = False) -> Modes:
    """From covariances [G, N, N] and [G, J, J]. Too many modes are refused, unless it `may_cut` them."""
    most = max(MAX_CHIP_MODES, frequency.shape[-1] // CHIPS_PER_MODE)
    chips, of_chips = leading_modes(frequency, most, None if may_cut else "chips", left_out)
    slots, of_slots = leading_modes(time, MAX_SLOT_MODES, None if may_cut else "slots", left_out)
    return Modes(chips, slots, of_chips + of_slots)
