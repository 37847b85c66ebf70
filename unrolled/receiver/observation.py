"""What a receiver's layers work on: the detector's real-valued model, at M antennas.

A user has two parts for each antenna, so D is 2M, and y has 2N rows for each antenna.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.detector.observation import (
    FIRST_NOISE_SHARE,
    MIN_NOISE,
    Observation,
    Samples,
    at_scale,
    for_each_frame,
    multiply,
    real_form,
)
from unrolled.link.prior import Prior
from unrolled.receiver.grid import Grid
from unrolled.receiver.inputs import FadingInputs

BLOCKED = 1e-12  # of the mean gain: it stands for a gain of 0
TYPICAL_ACTIVITY = 0.15  # the share of active users at which unknown gains come out near 1
CLEAR_EXCESS = 4.0  # over √freedom: about three standard deviations of an estimate of σ²
MIN_SIGNAL_SHARE = 0.02  # of the received power, however much of it σ² explains


class _Fields(NamedTuple):
    """A named tuple cannot inherit fields, so this one repeats those of `Observation` first."""

    y: Tensor
    matrix: Tensor
    noise_var: Tensor
    scale: Tensor
    noise_is_known: bool
    prior: Prior | None
    prior_llr: Tensor | None
    samples: Samples | None
    antennas: int
    unit: Tensor
    gains: Tensor | None
    noise_is_floor: bool
    grid: Grid
    by_slot: Tensor | None
    least_noise: Tensor | float = 0.0
    slot_groups: Sequence[int] | None = None
    ep_system: Any = None


class FadingObservation(_Fields, Observation):  # type: ignore[misc]
    """An `Observation` whose matrix holds the codes, and whose y is [M·2N, J, F].

    Attributes:
        antennas: M.
        unit: [F]: what the channels are counted in, a typical amplitude.
        gains: [K, F]: the users' mean powers in that unit, if they are known.
        noise_is_floor: Whether a stage may raise the given σ² where its residual calls for more.
        grid: The channel's modes, and where the pilots are.
        by_slot: [G, J, 2N, 2K]: each slot's matrix, where they differ. `matrix` is then the first slot's.
        least_noise: [F]: below which no estimate of σ² may fall.
        slot_groups: How many slots in a row share each of EP's solves, if any do.
        ep_system: The subclass of `EpSystem` that EP works on.
    """

    _replace: Callable[..., "FadingObservation"]  # type: ignore[assignment]

    @property
    def codes(self) -> Tensor:
        """The matrix as complex numbers, [G, J or 1, N, K]."""
        matrices = self.matrix[:, None] if self.by_slot is None else self.by_slot
        return torch.complex(*matrices.chunk(2, dim=3)[0].chunk(2, dim=2))

    def signal(self, values: Tensor) -> Tensor:
        if self.by_slot is None:
            return multiply(self.matrix, values)
        return _multiply_by_slot(self.by_slot, values)

    def matched(self, values: Tensor) -> Tensor:
        if self.by_slot is None:
            return multiply(self.matrix.mT, values)
        return _multiply_by_slot(self.by_slot.mT, values)

    def score(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood holds at the antennas, while the layers may work in a mixture's beams."""
        grid = self.grid
        if grid.maps is None:
            return Observation.score(self, mean, variance, noise_var)

        def turned(turn: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
            return from_antennas(turn(by_antenna(values.unflatten(0, (2 * self.antennas, -1))))).flatten(0, 1)

        gain = grid.noise_gain
        slope, curvature = Observation.score(
            self, turned(grid.at_antennas, mean), variance / gain, noise_var / gain
        )
        return turned(grid.in_beams, slope) / gain, curvature / gain

    @property
    def tracks_noise(self) -> bool:
        return self.noise_is_floor or not self.noise_is_known

    def noise_to_use(self, estimate: Tensor, freedom: Tensor | float) -> Tensor:
        """σ² for the next layer. A given one yields only to clear evidence.

        With unknown channels, silent users can explain anything. Whatever σ² leaves over switches them on,
        be it noise or the error of sites that are too sure, and they then drive each other to infinity.
        """
        if not self.noise_is_known:
            return estimate.clamp_min(self.least_noise)
        excess = estimate - self.noise_var * (1 + CLEAR_EXCESS / freedom**0.5)
        return torch.minimum(self.noise_var + 2 * excess, estimate).maximum(self.noise_var)


def _multiply_by_slot(matrices: Tensor, values: Tensor) -> Tensor:
    """`multiply`, for a matrix in each slot, [G, J, R, C]."""
    (groups, slots, _, columns), frames = matrices.shape, values.shape[-1]
    by_slot = values.reshape(-1, columns, slots, frames // groups, groups).permute(4, 2, 0, 3, 1)
    product = (by_slot.flatten(2, 3).contiguous() @ matrices.mT).unflatten(2, by_slot.shape[2:4])
    return product.permute(2, 4, 1, 3, 0).reshape(-1, slots, frames).contiguous()


def _unit_of_channels(inputs: FadingInputs, matrix: Tensor, peak: Tensor) -> Tensor:
    """The root of the mean gain: as given, or such that typical activity explains y's power. [F]"""
    if inputs.side.gains is not None:
        return inputs.side.gains.mean(1).sqrt()
    y = torch.view_as_real(inputs.y)
    top = y.detach().abs().amax(dim=(1, 2, 3))
    if inputs.noise_var is not None:
        top = torch.maximum(top, inputs.noise_var.detach().sqrt())
    top = torch.where(top > 0, top, peak)
    power = 2 * (y / top.view(-1, 1, 1, 1)).square().mean(dim=(1, 2, 3)) + MIN_NOISE
    noise = FIRST_NOISE_SHARE * power if inputs.noise_var is None else inputs.noise_var / top / top
    signal = torch.maximum(power - noise, MIN_SIGNAL_SHARE * noise)
    full_power = for_each_frame(matrix.square().sum(2).mean(1).clamp_min(MIN_NOISE), len(y))
    return top / peak * (signal / (TYPICAL_ACTIVITY * full_power)).sqrt()


def observe_at_antennas(inputs: FadingInputs) -> FadingObservation:
    """Y = SX + W in real form, with the codes and the channels at unit scale."""
    assert inputs.grid is not None
    (matrix, peak), by_slot = real_form(inputs.h, parts=2), None
    if inputs.slot_codes is not None:
        by_slot, peak = real_form(inputs.slot_codes.flatten(1, 2), parts=2)
        by_slot = by_slot.unflatten(1, (2, inputs.slot_codes.shape[1], -1)).transpose(1, 2).flatten(2, 3)
        matrix = by_slot[:, 0]
    peak = for_each_frame(peak, inputs.y.shape[0])
    unit, gains = _unit_of_channels(inputs, matrix, peak), inputs.side.gains
    if gains is not None:
        gains = (gains.T / unit / unit).clamp_min(BLOCKED)
    frame, chip, antenna, slot, real_or_imaginary = range(5)
    y = torch.view_as_real(inputs.y).unflatten(2, (inputs.antennas, -1))
    y = y.permute(antenna, real_or_imaginary, chip, slot, frame).flatten(0, 2)
    scaled = at_scale(inputs, y, matrix, peak * unit)
    return FadingObservation(
        *scaled, inputs.antennas, unit, gains, scaled.noise_is_known, inputs.grid, by_slot
    )


def by_antenna(reals: Tensor) -> Tensor:
    """Join real parts [2M, ...] into a complex number for each antenna, [M, ...]."""
    return torch.complex(*reals.unflatten(0, (-1, 2)).unbind(1))


def from_antennas(values: Tensor) -> Tensor:
    """Complex [M, ...] to [2M, ...]."""
    return torch.view_as_real(values).movedim(-1, 1).flatten(0, 1).contiguous()
