"""Pilots whose slots all say the same: the codes, the fading and the activity hold for the frame.

The slots' average then holds all that y knows, with J times less noise. The layers would only come close to
it, since they take the interference in each slot as new.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection
from unrolled.detector.readout.suspicion import EXCESS_SHARE, noise_allowance
from unrolled.receiver.inputs import FadingInputs

BY_SLOT = "mean", "variance", "activity", "symbols", "channel", "_coefficients"
LEAST_NOISE = 1e-10  # of y's power, for slots that are exact copies


def is_static(inputs: FadingInputs) -> bool:
    side = inputs.side
    if inputs.sizes[3] == 1 or side.codes_by_slot or side.prior is None or side.channel_prior is None:
        return False
    p_off = side.prior.p_off
    never_switches = p_off is not None and not any(p_off if isinstance(p_off, tuple) else [p_off])
    return never_switches and side.channel_prior.holds_for_the_frame


def _by_slot(inputs: FadingInputs) -> Tensor:
    return inputs.y.unflatten(2, (inputs.antennas, -1))


def _scatter(inputs: FadingInputs) -> Tensor:
    """σ² as the slots' differences show it, [F]."""
    return _by_slot(inputs).var(3).mean(dim=(1, 2))


def averaged(inputs: FadingInputs) -> FadingInputs:
    """The inputs with one slot in place of J."""
    noise_var, grid = inputs.noise_var, inputs.grid
    assert grid is not None
    grid = grid._replace(time=grid.time[..., :1, :], order=(0,), joins_slots=grid.maps is not None)
    if noise_var is None:
        least = LEAST_NOISE * squared(inputs.y).mean(dim=(1, 2)) + torch.finfo(inputs.y.dtype).tiny ** 0.5
        noise_var = _scatter(inputs).maximum(least)
    return replace(inputs, y=_by_slot(inputs).mean(3), noise_var=noise_var / inputs.sizes[3], grid=grid)


def in_every_slot(inputs: FadingInputs, detection: Detection) -> Detection:
    """Repeat the result of `averaged(inputs)` in every slot.

    Slots that differ by more than the given noise are suspect.
    """
    (_, chips, _, slots), found = inputs.sizes, detection._all_tensors()
    found |= {name: found[name].repeat_interleave(slots, -1) for name in BY_SLOT if name in found}
    found |= {name: slots * found[name] for name in ("noise_var", "expected_errors") if name in found}
    if inputs.noise_var is not None:
        noise = inputs.noise_var * noise_allowance(2 * chips * inputs.antennas * (slots - 1))
        differ = inputs.unfold(_scatter(inputs) > noise + EXCESS_SHARE * squared(inputs.y).mean(dim=(1, 2)))
        found["cause"] = found["cause"].masked_fill(differ & ~found["suspect"], int(Cause.EXCESS))
        found["suspect"] = found["suspect"] | differ
    return Detection(**found)
