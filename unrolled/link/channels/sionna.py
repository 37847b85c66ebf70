"""Any of Sionna's channel models as a piece. It needs the `sionna` extra."""

import copy
import hashlib
import math
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_number
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.channels.prior import SLOT_LENGTH
from unrolled.link.seeds import batch_generator, uniform
from unrolled.link.sionna_import import sionna

LINKS_AT_ONCE = 256  # frames times users: Sionna holds every ray of each
MAX_SAMPLES, ROUNDING = 9, 2e-8  # more evenly spaced samples would amplify their own rounding
_ONE_AT_A_TIME = threading.Lock()  # Sionna has one generator for the whole process
IN_A_SECTOR = "umi", "uma", "rma"  # the models whose users Sionna drops by itself

MAX_SCENES, MAX_BYTES = 10_000, 2**29  # that are read, since a generator may never end


class Scenes(NamedTuple):
    gains: Tensor  # [S, transmitters, M, paths, time steps]
    delays: Tensor  # [S, transmitters, paths]
    is_whole: bool  # whether the generator had no other scenes

    @property
    def caveat(self) -> str:
        scenes = f"{len(self.gains)} scenes" if self.is_whole else f"first {len(self.gains)} scenes"
        return f"Training, validation and tests all draw from the CIRDataset's {scenes}."

    def draw(self, frames: int, users: int, slots: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Path gains [F, M, K, paths, J] and delays [F, K, paths]. One time step holds for all slots."""
        count, transmitters, _, _, steps = self.gains.shape
        if 1 < steps < slots:
            raise InputError(
                f"the CIRDataset has {steps} time steps, but the link has {slots} slots. Give it a step for "
                "each slot, or just one for a static scene"
            )
        if count * transmitters < users:
            raise InputError(
                f"the CIRDataset has {count * transmitters} transmitters in all its scenes, but the "
                f"link has {users} users"
            )
        if transmitters < users:  # then a frame takes its users from several scenes
            chosen = uniform((frames, count * transmitters), generator).topk(users).indices
        else:
            own = (
                torch.arange(users)
                if transmitters == users
                else uniform((frames, transmitters), generator).topk(users).indices
            )
            chosen = transmitters * torch.randint(count, (frames, 1), generator=generator) + own
        gains = self.gains.flatten(0, 1)[..., :slots][chosen].transpose(1, 2)
        return gains.expand(*gains.shape[:-1], slots), self.delays.flatten(0, 1)[chosen]


@contextmanager
def _same_every_time() -> Iterator[None]:
    """Seed a generator that picks its transmitters at random."""
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            random.seed(0)
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def _scene(gains: Any, delays: Any) -> tuple[Tensor, Tensor]:
    gains, delays = (
        as_dense_tensor("a CIRDataset's scene", values).detach().cpu() for values in (gains, delays)
    )
    if (
        gains.ndim != 6
        or (len(gains), gains.shape[3]) != (1, 1)
        or delays.shape != (1, gains.shape[2], gains.shape[4])
    ):
        raise InputError(
            "a CIRDataset's scenes must be uplinks to one receiver, from transmitters with one "
            "antenna: gains [1, M, "
            "transmitters, 1, paths, steps] and delays [1, transmitters, paths]. Got "
            f"{list(gains.shape)} and {list(delays.shape)}"
        )
    return gains[0, :, :, 0].transpose(0, 1).to(torch.complex64).clone(), delays[0].float().clone()


_READ: WeakKeyDictionary[Any, Scenes] = WeakKeyDictionary()


def has_scenes(model: Any) -> bool:
    return hasattr(model, "_cir_generator")


def scenes_of(dataset: Any) -> Scenes:
    """Each distinct one, in the generator's order."""
    if dataset in _READ:
        return _READ[dataset]
    distinct: dict[bytes, tuple[Tensor, Tensor]] = {}
    read = size = 0
    with _same_every_time():
        for given in islice(dataset._cir_generator(), MAX_SCENES):
            scene = _scene(*given)
            distinct.setdefault(
                hashlib.sha256(b"".join(tensor.numpy().tobytes() for tensor in scene)).digest(), scene
            )
            read, size = read + 1, size + scene[0].nbytes
            if size > MAX_BYTES:
                break
    if len({gains.shape for gains, _ in distinct.values()}) != 1:
        raise InputError("the CIRDataset must have scenes, all of one shape. Pad the paths with gains of 0")
    is_whole = len(distinct) < read / 2 or (read < MAX_SCENES and size <= MAX_BYTES)
    gains, delays = map(torch.stack, zip(*distinct.values(), strict=True))
    return _READ.setdefault(dataset, Scenes(gains, delays, is_whole))


@contextmanager
def _seeded(generator: torch.Generator, model: Any) -> Iterator[None]:
    """Let Sionna draw our generator's next numbers, and leave its own as the user had them.

    It has a generator for each device. With a GPU its default is there, wherever the model is.
    """
    config = sionna("config").config
    with _ONE_AT_A_TIME:
        devices = {str(getattr(model, "device", config.device)), config.device} - {"cpu"}
        on_cpu, others = config.torch_rng("cpu"), [config.torch_rng(device) for device in devices]
        states, start = {source: source.get_state() for source in (on_cpu, *others)}, generator.get_state()
        on_cpu.set_state(start)
        for other in others:
            other.manual_seed(int(torch.randint(2**62, (), generator=generator)))
        try:
            yield
        finally:
            if not torch.equal(on_cpu.get_state(), start):  # so a model on the CPU draws as without a GPU
                generator.set_state(on_cpu.get_state())
            for other, state in states.items():
                other.set_state(state)


def cdl_caveat(has_line_of_sight: bool) -> str:
    phase = ", and with the same phase of the line of sight" if has_line_of_sight else ""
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

    Args:
        model: Such as `TDL`, `CDL`, `UMa` or a `CIRDataset`, for the uplink, with the link's antennas at the
            base station and one antenna for each user.
        subcarrier_spacing: In Hz.
        topology: For a model that has `set_topology`: from the number of frames and of users to that method's
            arguments. By default users are dropped in one sector, anew for each frame.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from sionna.phy.channel.tr38901 import TDL
        >>> channel = unrolled.SionnaChannel(TDL("C", delay_spread=300e-9, carrier_frequency=4e9))
        >>> unrolled.Scenario(users=64, chips=12, channel=channel, codes="random-phase").draw(1).h.shape
        torch.Size([1, 12, 64])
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
        """The response at the model's own power, [F, M, N, K, J]. For a `Scenario`, J is 1.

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
