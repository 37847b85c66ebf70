"""A baseline for noise that is not Gaussian: a classical front end and a detector, tuned for one link."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import product
from typing import Any

import torch
from torch import Tensor

from unrolled.adapter import Adapter
from unrolled.baselines.front_ends import FrontEnd
from unrolled.common.devices import CPU, moved
from unrolled.evaluation.auto import recommend_with
from unrolled.kernels.accelerate import accelerated
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.side_information import SideInformation
from unrolled.link.simulation.noise import GaussianNoise
from unrolled.link.simulation.pieces import PROBE_SEED
from unrolled.saving.catalogue import load_detector

TUNING_ENTRIES, FEWEST_FRAMES, MOST_FRAMES = 2**22, 4, 1024  # entries are M·N·K·J·frames


class Cured:
    """Of some front ends and two detectors, the pair that errs least on validation frames. It runs on a CPU.

    The detectors are those that `auto` takes for Gaussian noise and for a likelihood.
    """

    def __init__(self, name: str, front_ends: Callable[[Any], Iterable[FrontEnd]], link: Link) -> None:
        self.config, self.front_ends, self.link = name, front_ends, link

    @cached_property
    @torch.no_grad()
    def best(self) -> tuple[FrontEnd, Any]:
        link, kind = self.link, kind_of(self.link)
        count = TUNING_ENTRIES // (link.rows * link.users * link.slots)
        frames = link.draw(min(max(count, FEWEST_FRAMES), MOST_FRAMES), PROBE_SEED, "validation")
        side = SideInformation.of(link.common_knowledge | {"noise": None}, frames)
        names = dict.fromkeys(recommend_with(link, noise).name for noise in (None, GaussianNoise()))
        detectors = [accelerated(load_detector(name, link.modulation)) for name in names]

        def errors(pair: tuple[FrontEnd, Any]) -> tuple[float, float]:
            output = _run(*pair, frames[:3], side)
            counts = kind.count(frames, kind.estimate(output, frames[0], frames[1], link.constellation))
            return counts["ser"][0].sum(), counts["nmse"][0].sum()

        return min(product(self.front_ends(frames), detectors), key=errors)

    def __call__(
        self,
        y: Tensor,
        matrix: Tensor,
        noise_var: Tensor | None,
        *,
        prior: Any = None,
        gains: Any = None,
        antenna_gains: Any = None,
        channel_prior: Any = None,
        pilots: Any = None,
        codes_by_slot: bool = False,
        packet_slots: int | None = None,
    ) -> Any:
        """As the detector's own call. Each argument is named, so that a study knows what to give it."""
        powers = moved((gains, antenna_gains), CPU)
        side = SideInformation(
            prior, *powers, channel_prior, pilots, codes_by_slot, packet_slots=packet_slots
        )
        return _run(*self.best, moved((y, matrix, noise_var), CPU), side)


def _run(front_end: FrontEnd, detector: Any, arguments: Any, side: SideInformation) -> Any:
    y, matrix, noise_var = arguments
    y, noise_var = front_end(y, noise_var)
    return detector(y, matrix, noise_var, **Adapter(detector).arguments(side))
