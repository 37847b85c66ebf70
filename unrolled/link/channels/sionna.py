"""Any of Sionna's channel models as a piece. It needs the `sionna` extra."""

import copy
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_number
from unrolled.link.channels.prior import SLOT_LENGTH
from unrolled.link.channels.scenes import Scenes, has_scenes, scenes_of
from unrolled.link.seeds import batch_generator
from unrolled.link.sionna_import import sionna

LINKS_AT_ONCE = 256  # frames times users: Sionna holds every ray of each
MAX_SAMPLES, ROUNDING = 9, 2e-8  # more evenly spaced samples would amplify their own rounding
_ONE_AT_A_TIME = threading.Lock()  # Sionna has one generator for the whole process
IN_A_SECTOR = "umi", "uma", "rma"  # the models whose users Sionna drops by itself


@contextmanager
def _seeded(generator: torch.Generator, model: Any) -> Iterator[None]:
    """Let Sionna draw our generator's next numbers, and leave its own as the user had them.

    It has a generator for each device. With a GPU its default is there, wherever the model is.
    """
    config = sionna("config").config
    with _ONE_AT_A_TIME:
        devices = {str(getattr(model, "device", config.device)), config.device} - {"cpu"}
        on_cpu, others = config.torch_rng("cpu"), [config.torch_rng(device) for device in devices]
        states, start = {own: own.get_state() for own in (on_cpu, *others)}, generator.get_state()
        on_cpu.set_state(start)
        for own in others:
            own.manual_seed(int(torch.randint(2**62, (), generator=generator)))
        try:
            yield
        finally:
            if not torch.equal(on_cpu.get_state(), start):  # so a model on the CPU draws as without a GPU
                generator.set_state(on_cpu.get_state())
            for own, state in states.items():
                own.set_state(state)


def cdl_caveat(has_line_of_sight: bool) -> str:
    phase = ", and with the same phase of the line of sight" * has_line_of_sight
    return (
        f"In CDL all users arrive from the same angles{phase}. So antennas tell them apart less than in a "
        "real cell, and a trained detector may learn these angles."
    )


def _interpolation(slots: int, angle: float) -> Tensor:
    """The weights [samples, J] that give every slot from the fewest evenly spaced samples of a path's gain.

    `angle` is the fastest ray's angle over the frame. Lagrange's remainder stays below rounding.
    """
    for samples in range(2, min(slots, MAX_SAMPLES)):
        if (angle / (samples - 1)) ** samples / (4 * samples) < ROUNDING:
            nodes, times = (torch.linspace(-1, 1, count, dtype=torch.float64) for count in (samples, slots))
            return torch.linalg.solve(*(torch.vander(places, samples).T for places in (nodes, times)))
    return torch.eye(slots)


@dataclass(frozen=True, eq=False)
class SionnaChannel:
    """A Sionna `ChannelModel` on an OFDM grid: a chip is a subcarrier, and a slot is an OFDM symbol.

    Attributes:
        model: Such as `TDL`, `CDL`, `UMa` or a `CIRDataset`, for the uplink, with the link's antennas at the
            base station and one antenna for each user.
        subcarrier_spacing: In Hz.
        topology: For a model that has `set_topology`: from the number of frames and of users to that method's
            arguments. By default users are dropped in one sector, anew for each frame.
    """

    model: Any
    subcarrier_spacing: float = 15e3
    topology: Callable[[int, int], Sequence[Any]] | None = None

    wraps_a_model = True

    def __post_init__(self) -> None:
        require_number("subcarrier_spacing, in Hz,", self.subcarrier_spacing, 100, 1e9)
        if not callable(self.model):
            raise InputError(f"model must be one of Sionna's channel models, got {self.model!r}")

    @property
    def caveat(self) -> str | None:
        if has_scenes(self.model):
            return self._scenes.caveat
        is_cdl = type(self.model).__name__ == "CDL"
        return cdl_caveat(bool(getattr(self.model, "_has_los", False))) if is_cdl else None

    @property
    def _scenes(self) -> Scenes:
        with _seeded(batch_generator(0, "validation", 0), self.model):
            return scenes_of(self.model)

    def _impulse_responses(
        self, frames: int, users: int, slots: int, apart: float = 1
    ) -> tuple[Tensor, Tensor]:
        """Path gains [F, M, K, paths, J], so many slots `apart`, and delays [F, K, paths]."""
        has_all_users = hasattr(self.model, "set_topology")
        if has_all_users:
            if self.topology is None and (name := type(self.model).__name__).lower() not in IN_A_SECTOR:
                raise InputError(
                    f"users are dropped in a sector for UMi, UMa and RMa only. For {name}, give "
                    "SionnaChannel a topology: a function from the numbers of frames and users to the "
                    "arguments of set_topology"
                )
            self.model.reset_topology()
            place = self.topology or (
                lambda *sizes: sionna("channel").gen_single_sector_topology(
                    *sizes, type(self.model).__name__.lower(), device=getattr(self.model, "device", None)
                )
            )
            self.model.set_topology(*place(frames, users))
        count = frames if has_all_users else frames * users
        gains, delays = self.model(count, slots, self.subcarrier_spacing / SLOT_LENGTH / apart)[:2]
        _, receivers, antennas, transmitters, own_antennas, paths, _ = gains.shape
        if (receivers, own_antennas) != (1, 1) or transmitters not in (1, users):
            raise InputError(
                f"Sionna's model must have one receiver, and one antenna for each user. It has {receivers} "
                f"receivers and {transmitters} transmitters with {own_antennas} antennas: is it the uplink?"
            )
        if gains.shape[-1] != slots or len(gains) * transmitters < frames * users:
            raise InputError(
                f"Sionna's model was asked for {count} examples of {slots} time steps, but gave "
                f"{len(gains)} of {gains.shape[-1]}"
            )
        by_user = gains[:, 0, :, :, 0].transpose(1, 2).reshape(-1, users, antennas, paths, slots)
        return by_user[:frames].transpose(1, 2).cpu(), delays.reshape(-1, users, paths)[:frames].cpu()

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """H [F, M·N, K] for a `Scenario`, and the fading [F, M, N, K, J] for a `FadingScenario`."""
        return link.as_channel(self.response(link, frames, generator) * math.sqrt(link.channel_power))

    @contextmanager
    def _drawing_from(self, generator: torch.Generator) -> Iterator[Callable[..., tuple[Tensor, Tensor]]]:
        """Gives a function like `_impulse_responses`."""
        if has_scenes(self.model):
            scenes = self._scenes
            yield lambda frames, users, slots, _: scenes.draw(frames, users, slots, generator)
        elif getattr(self.model, "takes_a_generator", False):  # then threads need not wait for each other
            model = copy.copy(self.model)
            model.torch_rng = generator
            yield replace(self, model=model)._impulse_responses
        else:
            with _seeded(generator, self.model):
                yield self._impulse_responses

    def response(
        self, link: Any, frames: int, generator: torch.Generator, max_doppler: float = math.inf
    ) -> Tensor:
        """At the model's own power, [F, M, N, K, J]. For a `Scenario`, J is 1.

        Given the `max_doppler` in Hz, the model runs for fewer slots, with the same result.
        """
        slots, step = 1 if link.holds_its_channel else link.slots, max(1, LINKS_AT_ONCE // link.users)
        frequencies = (torch.arange(link.chips) - link.chips // 2).double() * self.subcarrier_spacing
        weights = _interpolation(
            slots, 2 * math.pi * max_doppler * (slots - 1) * SLOT_LENGTH / self.subcarrier_spacing
        )
        samples, responses = (len(weights), max(slots - 1, 1) / max(len(weights) - 1, 1)), []
        with self._drawing_from(generator) as impulse_responses:
            for start in range(0, frames, step):
                gains, delays = impulse_responses(min(step, frames - start), link.users, *samples)
                delays = delays[:, :1] if (delays == delays[:, :1]).all() else delays
                phasors = torch.exp(-2j * math.pi * delays[..., None] * frequencies).to(gains)
                response = torch.einsum("fmkpj,fkpn->fmnkj", gains, phasors)
                responses.append(response if len(weights) == slots else response @ weights.to(gains))
        if (antennas := responses[0].shape[1]) != link.antennas:
            raise InputError(
                f"Sionna's model has {antennas} receive antennas, but the link has {link.antennas}"
            )
        return torch.cat(responses)

    def _identity(self) -> Any:
        """A model's attributes change as it runs, so it is known by what it draws, coarsely rounded."""
        if has_scenes(self.model):
            return self._scenes[:2], self.subcarrier_spacing
        with _seeded(batch_generator(0, "validation", 0), self.model):
            users = getattr(self.model, "_num_tx", 2)
            gains, delays = self._impulse_responses(2, max(users, 2), 2)
        moments = gains.abs().mean(), gains.diff().abs().mean(), gains.diff(dim=1).abs().sum(), delays.mean()
        return [f"{moment:.2g}" for moment in moments], self.subcarrier_spacing, self.topology
