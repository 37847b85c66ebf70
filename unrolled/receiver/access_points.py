"""Antennas with gains of their own, as in a cell-free network.

Each antenna becomes a frame, whose codes hold its gains. So each gets its own solve, at its own scale,
and only the evidence of activity is shared.
"""

from dataclasses import replace
from typing import Any

import torch

from unrolled.detector.readout.detection import Detection
from unrolled.receiver.inputs import FadingInputs

MANY = 0.25  # of the antennas. Each is tested on few samples, so a few may fail by chance


def as_frames(inputs: FadingInputs) -> FadingInputs:
    """Antenna m of frame f is frame m·F + f."""
    assert inputs.side.antenna_gains is not None and inputs.grid is not None
    antennas, frames = inputs.antennas, len(inputs.y)
    amplitudes = inputs.side.antenna_gains.transpose(0, 1).flatten(0, 1).sqrt()
    h, by_slot = (
        None
        if codes is None
        else codes.repeat(antennas * frames // len(codes), 1, 1, 1) * amplitudes[:, None, None]
        for codes in (inputs.h[:, None], inputs.slot_codes)
    )
    assert h is not None
    return replace(
        inputs,
        y=inputs.y.unflatten(2, (antennas, -1)).movedim(2, 0).flatten(0, 1),
        h=h[:, 0],
        slot_codes=by_slot,
        noise_var=None if inputs.noise_var is None else inputs.noise_var.repeat(antennas),
        antennas=1,
        side=replace(inputs.side, gains=torch.ones_like(amplitudes)),
        grid=inputs.grid._replace(access_points=antennas),
    )


def truth_by_antenna(frames: Any) -> Any:
    """What the layers estimate on `as_frames`, for a loss. The frames must have `antenna_gains`."""
    antennas, fading = frames.y.shape[1], frames.fading / frames.antenna_gains.sqrt()[..., None]
    return frames._replace(
        fading=fading.transpose(0, 1).flatten(0, 1)[:, None],
        noise_var=frames.noise_var.repeat(antennas),
        symbols=frames.symbols.repeat(antennas, 1, 1),
        indices=frames.indices.repeat(antennas, 1, 1),
    )


def as_antennas(inputs: FadingInputs, detection: Detection) -> Detection:
    """The result on `as_frames(inputs)`, as that on the inputs."""
    gains, each = (
        inputs.side.antenna_gains,
        detection.map(lambda values: values.unflatten(0, (inputs.antennas, -1)).movedim(0, 1)),
    )
    assert gains is not None and each.cause is not None and each.expected_errors is not None
    channel, is_unblocked = each.mean[:, :, 0] * gains.sqrt()[..., None], gains.any(1)[..., None]
    # The cause that a quarter of the antennas show, or a graver one.
    ranked = each.cause.masked_fill(each.cause == 0, 255).sort(1).values[:, int(MANY * inputs.antennas)]
    cause = ranked.masked_fill(ranked == 255, 0)
    return Detection(
        mean=channel,
        variance=(each.variance * gains[..., None]).mean(1),
        activity=each.activity[:, 0] * is_unblocked,
        symbols=each.symbols[:, 0] * is_unblocked,
        diverged=each.diverged.float().mean(1) > MANY,
        noise_var=each.noise_var.mean(1),
        channel=channel,
        gains=gains.mean(1),
        suspect=cause > 0,
        expected_errors=each.expected_errors[:, 0],
        cause=cause,
        _coefficients=None
        if each._coefficients is None
        else each._coefficients[:, :, 0] * gains.sqrt()[:, :, None, :, None],
        _chip_modes=None if each._chip_modes is None else each._chip_modes[:, 0],
    )
