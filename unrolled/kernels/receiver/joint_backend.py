"""The joint slab's work on each user, as a kernel. It has no gradients."""

from collections.abc import Sequence
from functools import lru_cache
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.detector.state import Message, Posterior
from unrolled.kernels.loading import announcing
from unrolled.kernels.receiver.channel_belief import Work
from unrolled.kernels.receiver.joint import Ambiguity, Fits, run
from unrolled.kernels.simd.matrix import LaneMatrix
from unrolled.receiver.observation import by_antenna
from unrolled.receiver.slabs.channel_belief import Site, rings_of
from unrolled.receiver.slabs.joint import JointBeliefs, JointSlab, Slots, UserFits, before_sites


def _as_rows(values: tuple[complex, ...], dtype: np.dtype) -> LaneMatrix:
    """As `Work.points`."""
    rings, rows = (None, *rings_of(values)[1]), []
    for place, value in enumerate(values):
        rows += [[value.real, abs(value) ** 2], [value.imag, rings[place + 1] == rings[place]]]
    return LaneMatrix.of(rows, dtype)


class Sizes(NamedTuple):
    antennas: int
    modes: int
    ranks: int  # R
    slots: int
    pilots: int
    has_prior: bool


def kernel_inputs(message: Message, beliefs: JointBeliefs) -> tuple[Sequence[Tensor], Sizes]:
    """q, v, T, the prior and the floor."""
    grid = beliefs.grid
    q, v = grid.by_mode(message.q).flatten(0, 1), grid.by_mode(2 * message.v_q.mean(0))
    time = torch.view_as_real(grid.time[:, 0].resolve_conj()).movedim(-1, 1).flatten(0, 1)
    prior = q.new_empty(0, 1, 1, 1) if beliefs.prior is None else beliefs.prior
    sizes = Sizes(len(message.q) // 2, grid.modes, len(grid.time), q.shape[2], grid.pilots, len(prior) > 0)
    return (q, v, time, prior, 1 / beliefs.gain[None]), sizes


def as_arrays(tensors: Sequence[Tensor]) -> tuple[np.ndarray, ...]:
    return tuple(values.detach().contiguous().numpy() for values in tensors)


def with_sites(message: Message, beliefs: JointBeliefs, information: Tensor, precision: Tensor) -> Slots:
    """From the kernel's sites."""
    grid, (received, time, from_pilots, floor) = beliefs.grid, before_sites(message, beliefs)
    information = by_antenna(grid.of_data(information.unflatten(0, (-1, grid.modes))))
    return Slots(received, time, Site(information, grid.of_data(precision)), from_pilots, floor)


class JointKernel:
    """The kernel's versions of the slab's `METHODS`.

    They keep no sites, only what those follow from. The few layers that are read out find them again.
    """

    METHODS = ("_find_sites", "_each_user", "_slots_of")

    def __init__(self, slab: JointSlab, dtype: torch.dtype) -> None:
        """Making one compiles the kernel, or loads it."""
        self.slab, nothing = slab, torch.empty(0, 0, 0, 0, dtype=dtype).numpy()
        work = workspace(slab, Sizes(1, 1, 1, 2, 1, False), nothing.dtype, get_ident())
        with announcing("the receivers' fast path", seconds=10):
            run(*work, (nothing,) * 5, (nothing,) * 6, 0, False)

    def _find_sites(self, message: Message, beliefs: JointBeliefs) -> tuple[Message, JointBeliefs]:
        return message, beliefs._replace(slots=None)

    def run(self, given: Sequence[Tensor], sizes: Sizes, sites_only: bool) -> list[Tensor]:
        """The `Fits`, or the sites in place of their mean and variance."""
        (_, users, _, frames), arrays = given[0].shape, as_arrays(given)
        work, ambiguity, fits = workspace(self.slab, sizes, arrays[0].dtype, get_ident())
        found = [given[0].new_empty(field.rows, users, field.columns, frames) for field in fits]
        run(work, ambiguity, fits, arrays, as_arrays(found), self.slab.REFINEMENTS, sites_only)
        return found

    def _each_user(self, message: Message, beliefs: JointBeliefs, slots: Any) -> UserFits:
        evidence, mean, variance, channel_variance, symbols, observed = self.run(
            *kernel_inputs(message, beliefs), sites_only=False
        )
        by_mode = observed.unflatten(0, (2, -1, beliefs.grid.modes)) if beliefs.weighs_priors else None
        return UserFits(
            evidence[0], mean.view_as(message.q), variance, channel_variance, torch.complex(*symbols), by_mode
        )

    def _slots_of(self, posterior: Posterior) -> Slots:
        message, beliefs = posterior.beliefs.slots
        _, information, precision, *_ = self.run(*kernel_inputs(message, beliefs), sites_only=True)
        return with_sites(message, beliefs, information, precision)


@lru_cache(maxsize=32)
def workspace(slab: JointSlab, sizes: Sizes, dtype: np.dtype, thread: int) -> tuple[Work, Ambiguity, Fits]:
    """Each thread has its own."""
    (antennas, modes, ranks, slots, pilots, has_prior), points = sizes, slab.constellation.points
    rows, choices = 2 * antennas * modes, len(points)

    def zeros(rows: int, columns: int = slots) -> LaneMatrix:
        return LaneMatrix(rows, columns, dtype)

    work = Work(
        antennas,
        modes,
        pilots,
        _as_rows(points, dtype),
        q=zeros(rows),
        v=zeros(modes),
        time=zeros(2 * ranks),
        prior=zeros(choices * has_prior, slots - pilots),
        floor=zeros(1, 1),
        site=zeros(rows),
        site_precision=zeros(modes),
        information=zeros(rows, ranks),
        precision=zeros(2 * ranks * modes, ranks),
        covariance=zeros(2 * ranks * modes, ranks),
        g=zeros(rows, ranks),
        mu=zeros(rows, 1),
        products=zeros(modes, 6),
        keep=zeros(choices, modes),
        scores=zeros(choices, 2),
    )
    ambiguity = Ambiguity(
        _as_rows(slab.rotations, dtype),
        LaneMatrix.of(slab.rotated_places(), dtype),
        zeros(len(slab.rotations), 2),
        zeros(choices, 2),
        *(zeros(rows, ranks) for _ in range(3)),
    )
    return (
        work,
        ambiguity,
        Fits(zeros(1, 1), zeros(rows), zeros(modes), zeros(modes), zeros(2), zeros(2 * ranks * modes, 1)),
    )
