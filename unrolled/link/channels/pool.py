"""Single users' channels as a piece. Each frame takes its users from them."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_count, require_flag, require_number
from unrolled.common.memory import require_memory
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.channels.recorded import split_of
from unrolled.link.channels.samples import as_samples
from unrolled.link.seeds import STREAMS, batch_generator, uniform

POOL_SEED = 2**31 + 1  # no run's, so all seeds share one pool
SAMPLES = 8000
BYTES_PER_ENTRY = 32  # a complex number, and its copies while a pool is drawn and scaled
USERS_AT_ONCE = 16  # in one drop. The 3GPP models correlate nearby users, at a cost that grows as the cube


@lru_cache(maxsize=2)
def _drawn(model: Any, samples: int, antennas: int, chips: int, slots: int) -> Tensor:
    sizes = {"antennas": antennas, "chips": chips, "slots": slots, "users": USERS_AT_ONCE}
    link = SimpleNamespace(
        **sizes, holds_its_channel=False, channel_power=1.0, as_channel=lambda values: values
    )
    # Each size has users of its own. Otherwise a small pool would test on a larger one's training users.
    generator = batch_generator(POOL_SEED + samples - SAMPLES, "train", 0)
    fading = model(link, math.ceil(samples / USERS_AT_ONCE), generator)
    return fading.movedim(3, 1).flatten(0, 1)[:samples]


@dataclass(frozen=True, eq=False)
class ChannelPool:
    """Channels of single users, for a link's `channel`. Each is drawn with a power of 1 and a random phase.

    They are split in their own order: training first, then `held_out` of them for validation, then as many
    for tests. The `prior` that a study tells its receivers is learned from the training users alone.

    Args:
        channels: [samples, M, N, J], where N or J may be 1 for a channel that is flat along it.
        components: Of the `prior`, as in `ChannelPrior.from_channels`.
        source: What they are, for the record.
        held_out: The share of the users for validation, and again for tests.

    Example:
        >>> import torch
        >>> import unrolled
        >>> pool = unrolled.ChannelPool(torch.randn(100, 4, 1, 1, dtype=torch.complex64))
        >>> link = unrolled.FadingScenario(antennas=4, channel=pool)
        >>> len(pool.split("train"))
        60
    """

    channels: Tensor = field(repr=False)
    components: int = 1
    held_out: float = 0.2
    source: str = "tensor"
    prior: ChannelPrior = field(init=False, repr=False)

    caveat = "These rates and intervals hold for the pool's test users, who return in many frames."

    def __post_init__(self) -> None:
        require_number("held_out", self.held_out, 0, 0.5, ends="()")
        channels = as_samples(self.channels)
        if len(channels) < len(STREAMS):
            raise InputError(
                f"a pool needs users for training, validation and tests, but has {len(channels)}"
            )
        channels = channels / channels.abs().amax(dim=(1, 2, 3), keepdim=True)  # or path loss may underflow
        channels = channels * channels.abs().square().mean(dim=(1, 2, 3), keepdim=True).rsqrt()
        object.__setattr__(self, "channels", channels)
        prior = ChannelPrior.from_channels(self.split("train"), self.components)
        object.__setattr__(
            self, "prior", prior.requires_grad_(False) if isinstance(prior, nn.Module) else prior
        )

    @classmethod
    def drawn(
        cls,
        model: Any,
        antennas: int,
        subcarriers: int,
        symbols: int = 1,
        *,
        samples: int = SAMPLES,
        components: int = 1,
        subcarriers_as_slots: bool = False,
    ) -> "ChannelPool":
        """A pool from a model that is too slow to draw for every frame. All seeds share these users.

        Args:
            model: An `OfdmChannel` or a `SionnaChannel`.
            symbols: OFDM symbols. With 1, a user's channel holds over any frame.
            subcarriers_as_slots: For pilots that are spread over time, with a code on each subcarrier. The
                link's chips are then the OFDM symbols, and its slots the subcarriers.
        """
        sizes = {"samples": samples, "antennas": antennas, "subcarriers": subcarriers, "symbols": symbols}
        for name, size in sizes.items():
            require_count(name, size)
        require_flag("subcarriers_as_slots", subcarriers_as_slots)
        if not hasattr(model, "subcarrier_spacing"):
            raise InputError(f"model must be an OfdmChannel or a SionnaChannel, got {model!r:.60}")
        entries = math.prod(sizes.values())
        require_memory(BYTES_PER_ENTRY * entries, f"A pool of {samples:,} samples")
        channels = _drawn(model, *sizes.values())
        name = model.model if isinstance(model.model, str) else type(model.model).__name__
        source = f"{samples} users of {name}"
        return cls(channels.mT if subcarriers_as_slots else channels, components, source=source)

    def split(self, stream: str) -> Tensor:
        """The users of "train", "validation" or "test", [samples, M, N, J]."""
        part = split_of(len(self.channels), self.held_out, stream)
        return self.channels[part.start : part.stop]

    def __call__(self, link: Any, frames: int, generator: torch.Generator, stream: str = "test") -> Tensor:
        """The fading [F, M, N, K, J] for a `FadingScenario`, and H [F, M·N, K] of slot 0 for a `Scenario`."""
        users = self.split(stream)[..., : 1 if link.holds_its_channel else None]
        _, antennas, chips, slots = users.shape
        if antennas != link.antennas or chips not in (1, link.chips) or slots not in (1, link.slots):
            raise InputError(
                f"the pool's channels have M={antennas}, N={chips} and J={slots}, but the link has "
                f"M={link.antennas}, N={link.chips} and J={link.slots}"
            )
        chosen = users[torch.randint(len(users), (frames, link.users), generator=generator)]
        phases = torch.exp(2j * math.pi * uniform((frames, link.users, 1, 1, 1), generator).float())
        fading = (chosen * phases * math.sqrt(link.channel_power)).movedim(1, 3)
        return link.as_channel(
            fading.expand(-1, -1, link.chips, -1, -1) if link.holds_its_channel else fading
        )

    def _identity(self) -> Any:
        """Coarsely rounded, since drawn channels and a learned prior differ in their last digits."""
        moments = (self.split(stream).real.abs().mean(0).square().sum() for stream in STREAMS)
        firsts = self.channels.flatten(1)[:: -(-len(self.channels) // 8), 0].abs()
        return (
            [f"{value:.3g}" for value in (*moments, *firsts)],
            self.channels.shape,
            self.components,
            self.held_out,
        )
