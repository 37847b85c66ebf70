"""The channels of the 3GPP standard by name, with each user's timing and frequency offset."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_number
from unrolled.link.channels.models import complex_normal
from unrolled.link.channels.prior import SLOT_LENGTH, ChannelPrior, require_physical
from unrolled.link.channels.sionna import SionnaChannel, cdl_caveat
from unrolled.link.seeds import uniform
from unrolled.link.sionna_import import require_sionna, sionna

MODELS = ("flat", *(f"{family}-{profile}" for family in ("tdl", "cdl") for profile in "abcde"), "uma")
SPEED_OF_LIGHT = 299_792_458.0


@lru_cache(maxsize=8)
def _sionna_model(name: str, delay_spread: float, max_doppler: float, carrier: float, antennas: int) -> Any:
    models = sionna("channel.tr38901")
    speed, (family, _, profile) = max_doppler * SPEED_OF_LIGHT / carrier, name.upper().partition("-")
    where: dict[str, Any] = {"precision": "single", "device": "cpu"}
    if family == "TDL":
        own = type(
            "TDL", (models.TDL,), {"takes_a_generator": True, "torch_rng": None}
        )  # in place of Sionna's global one
        return own(profile, delay_spread, carrier, min_speed=speed, num_rx_ant=antennas, **where)
    user, station = (
        models.PanelArray(1, columns, "single", "V", "omni", carrier, **where) for columns in (1, antennas)
    )
    if family == "CDL":
        speeds = {"min_speed": speed, "max_speed": speed}  # unlike TDL's, its max_speed is 0 by default
        return models.CDL(profile, delay_spread, carrier, user, station, "uplink", **speeds, **where)
    return models.UMa(
        carrier, "low", user, station, "uplink", enable_pathloss=False, enable_shadow_fading=False, **where
    )


@dataclass(frozen=True)
class OfdmChannel:
    """A channel on an OFDM grid: a chip is a subcarrier, and a slot is an OFDM symbol.

    Values are in seconds and Hz. Interference between subcarriers is left out. All models but "flat" need
    the `sionna` extra.

    Args:
        model: "tdl-a" to "tdl-e", "cdl-a" to "cdl-e" or "uma", from 3GPP TR 38.901, or "flat" Rayleigh
            fading. With CDL and UMa the antennas stand in a line, half a wavelength apart, so correlated.
            A CDL profile is one fixed geometry: all users arrive from the same angles, and in cdl-d and cdl-e
            with the same phase of the line of sight. In "uma", each user has its own.
        delay_spread: The rms spread of the paths' delays. UMa draws its own, and this only sets the `prior`.
        max_doppler: The users' speed, as its largest Doppler shift.
        max_timing_offset: Each user arrives late by anything from `min_timing_offset` to this.
        max_frequency_offset: Each user's oscillator is off by anything within ± this.
        subcarrier_spacing: A slot lasts 15/14 over it.
        carrier_frequency: Of the signal.
        min_timing_offset: Negative where users may be early. By default 0.

    Example:
        >>> import torch
        >>> import unrolled
        >>> channel = unrolled.OfdmChannel("flat", max_timing_offset=2.3e-6)
        >>> unrolled.FadingScenario(users=10, chips=12, channel=channel).draw(1).response.shape[:4]
        torch.Size([1, 4, 12, 10])
    """

    model: str = "tdl-c"
    delay_spread: float = 300e-9
    max_doppler: float = 0.0
    max_timing_offset: float = 0.0
    max_frequency_offset: float = 0.0
    subcarrier_spacing: float = 15e3
    carrier_frequency: float = 4e9
    min_timing_offset: float | None = None

    def __post_init__(self) -> None:
        require_choice("model", self.model, MODELS)
        delays = {"delay_spread": self.delay_spread, "max_timing_offset": self.max_timing_offset}
        if self.min_timing_offset is not None:
            delays["min_timing_offset"] = self.min_timing_offset
        require_physical(
            self.subcarrier_spacing,
            delays,
            {"max_doppler": self.max_doppler, "max_frequency_offset": self.max_frequency_offset},
        )
        require_number("carrier_frequency, in Hz,", self.carrier_frequency, 5e8, 1e11)
        if self.model == "flat" and self.max_doppler:
            raise InputError("flat fading holds for the frame: for Doppler, take tdl-a with delay_spread=0")
        if self.model != "flat":
            require_sionna(f"the model {self.model}")

    @property
    def wraps_a_model(self) -> bool:
        """Whether its power must be measured. TDL's and flat fading's are known."""
        return self.model.startswith(("cdl", "uma"))

    @property
    def caveat(self) -> str | None:
        return cdl_caveat(has_line_of_sight=self.model[-1] in "de") if self.model.startswith("cdl") else None

    @property
    def prior(self) -> ChannelPrior:
        """What a study tells its receivers: the four physical numbers, and never the model's own paths."""
        spread = 0 if self.model == "flat" else self.delay_spread
        return ChannelPrior.ofdm(
            self.subcarrier_spacing,
            spread,
            self.max_doppler,
            self.max_timing_offset,
            self.max_frequency_offset,
            min_timing_offset=self.min_timing_offset or 0,
        )

    def _drop_users(self, frames: int, users: int) -> Any:
        speed = self.max_doppler * SPEED_OF_LIGHT / self.carrier_frequency
        return sionna("channel").gen_single_sector_topology(
            frames, users, "uma", min_ut_velocity=speed, max_ut_velocity=speed, device="cpu"
        )

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """The fading [F, M, N, K, J] for a `FadingScenario`, and H [F, M·N, K] of slot 0 for a `Scenario`."""
        earliest = self.min_timing_offset or 0
        late = earliest + (self.max_timing_offset - earliest) * uniform(
            (frames, 1, 1, link.users, 1), generator
        )
        detuned = self.max_frequency_offset * (2 * uniform((frames, 1, 1, link.users, 1), generator) - 1)
        if self.model == "flat":
            fading = complex_normal((frames, link.antennas, 1, link.users, 1), 1, generator)
        else:
            model = _sionna_model(
                self.model, self.delay_spread, self.max_doppler, self.carrier_frequency, link.antennas
            )
            fading = SionnaChannel(model, self.subcarrier_spacing, self._drop_users).response(
                link, frames, generator, self.max_doppler
            )
        frequencies = (torch.arange(link.chips) - link.chips // 2).view(-1, 1, 1) * self.subcarrier_spacing
        times = (
            torch.arange(1 if link.holds_its_channel else link.slots) * SLOT_LENGTH / self.subcarrier_spacing
        )
        over_chips, over_slots = (
            torch.exp(2j * math.pi * cycles.float()) for cycles in (-late * frequencies, detuned * times)
        )
        return link.as_channel(fading * (math.sqrt(link.channel_power) * over_chips * over_slots))
