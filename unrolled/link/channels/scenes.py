"""The scenes of a Sionna `CIRDataset`, such as ray-traced ones.

Its own loader has one batch size and one number of time steps, and goes on from wherever it stopped. So its
scenes are read once, and each frame then picks from them with our generator.
"""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.seeds import uniform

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
    """For a generator that picks its transmitters at random."""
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
                hashlib.sha256(b"".join(own.numpy().tobytes() for own in scene)).digest(), scene
            )
            read, size = read + 1, size + scene[0].nbytes
            if size > MAX_BYTES:
                break
    if len({gains.shape for gains, _ in distinct.values()}) != 1:
        raise InputError("the CIRDataset must have scenes, all of one shape. Pad the paths with gains of 0")
    is_whole = len(distinct) < read / 2 or (read < MAX_SCENES and size <= MAX_BYTES)
    gains, delays = map(torch.stack, zip(*distinct.values(), strict=True))
    return _READ.setdefault(dataset, Scenes(gains, delays, is_whole))
