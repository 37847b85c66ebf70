"""A scenario describes a link and draws frames Y = HB + W from it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_count, require_number
from unrolled.link import channels
from unrolled.link.base import Link
from unrolled.link.channels import ChannelSet
from unrolled.link.frames import KNOWN, Frames


@dataclass(frozen=True)
class Scenario(Link):
    """A link. The defaults are the paper's at 6 dB; docs/scenarios.md explains every field.

    `p_active` and `snr_db` take a number, or a pair from which each frame draws uniformly.
    With a `ChannelSet` as the channel, `users` and `chips` are taken from it.
    """

    link_kind = KNOWN

    channel: str | ChannelSet = "iid"
    correlation: float = 0.9
    paths: int = 4
    antennas: int = 1
    power_spread_db: float = 0.0
    estimate_error: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.channel, ChannelSet):
            if self.antennas != 1:
                raise InputError("antennas must be 1 with your own channels: stack the antennas' rows in H")
        else:
            require_choice("channel", self.channel, channels.MODELS)
        super().__post_init__()
        for name in ("paths", "antennas"):
            require_count(name, getattr(self, name))
        require_number("correlation", self.correlation, -1, 1)
        require_number("power_spread_db", self.power_spread_db, 0, 100)
        require_number("estimate_error", self.estimate_error, 0, 1, ends="[)")
        if self.channel == "multipath" and self.paths > self.chips:
            raise InputError(f"paths ({self.paths}) cannot exceed chips ({self.chips})")
        if self.channel == "dft" and self.chips > self.users:
            raise InputError(
                f"channel=dft takes rows of the K-point DFT, so chips ({self.chips}) cannot exceed users"
            )

    @property
    def bytes_per_frame(self) -> int:
        """Roughly what drawing one frame takes, temporaries included."""
        shares_h = isinstance(self.channel, ChannelSet) and len(self.channel.matrices) == 1
        copies = not shares_h or self.power_spread_db or self.estimate_error
        return 24 * (bool(copies) * self.rows * self.users + 2 * (self.rows + self.users) * self.slots)

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Frames:
        """Batch number `index` of a stream ("train", "validation" or "test"), in complex64.

        Returns y [frames, N, J], h [frames, N, K], noise_var [frames], symbols [frames, K, J] and more.
        """
        generator, p_active, noise_var, indices = self._begin(frames, seed, stream, index)
        symbols = self.constellation.alphabet().take(indices)
        y = channels.complex_normal((frames, self.rows, self.slots), 1, generator)
        torch.view_as_real(y).mul_(noise_var.sqrt().view(-1, 1, 1, 1))
        h, true_h = self._draw_channel(frames, stream, generator)
        y += true_h[0] @ symbols if len(true_h) == 1 else true_h @ symbols
        return Frames(y, h, noise_var, symbols, indices, true_h, p_active)

    def _draw_channel(self, frames: int, stream: str, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The receiver's estimate of H, and H itself."""
        shape = (frames, self.antennas, self.chips, self.users)
        if isinstance(self.channel, ChannelSet):
            true_h = self.channel.draw(frames, stream, generator)
        elif self.channel == "correlated":
            true_h = channels.correlated(shape, self.correlation, generator).flatten(1, 2)
        elif self.channel == "multipath":
            true_h = channels.multipath(shape, self.paths, generator).flatten(1, 2)
        elif self.channel == "dft":
            true_h = channels.partial_dft(shape, generator).flatten(1, 2)
        else:
            true_h = channels.iid(shape, generator).flatten(1, 2)
        h = true_h
        if error := self.estimate_error:
            # An MMSE estimate: what it misses is uncorrelated with it and has `error` of the power.
            noise = channels.complex_normal((frames, self.rows, self.users), self._entry_power, generator)
            h = (1 - error) * true_h + math.sqrt(error * (1 - error)) * noise
        if self.power_spread_db:
            gains = channels.user_gains(frames, self.users, self.power_spread_db, generator)[:, None]
            h, true_h = h * gains, true_h * gains
        return h, true_h
