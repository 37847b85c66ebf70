"""A `ChannelPrior` from a user's file: a saved one, covariances, or measured channels."""

from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.halves import complex_of
from unrolled.files.arrays.variables import format_shape
from unrolled.files.channels import is_covariance
from unrolled.files.reader import list_contents
from unrolled.link.channels.prior import ChannelPrior, MixturePrior
from unrolled.saving.checkpoint import read_prior

COVARIANCES = {
    "frequency": ("frequency", "r_f", "rf", "cov_mat_freq"),
    "time": ("time", "r_t", "rt", "cov_mat_time"),
}
CHANNELS = ("channels", "channel", "h", "csi")


def _covariances(contents: Contents) -> dict[str, str]:
    """The variables that hold them, by argument. A file's `time` may well be time stamps."""
    found = {
        argument: [
            name
            for name in contents.matches(names)
            if len(set(shape := contents.variables[name].shape)) == 1 and len(shape) == 2
        ]
        for argument, names in COVARIANCES.items()
    }
    return {argument: names[0] for argument, names in found.items() if names}


def _arranged(values: np.ndarray, chips: int, slots: int, samples_axis: str) -> tuple[np.ndarray, str]:
    """The channels as [samples, N, J or 1], and how they were read.

    The chips' axis may have empty tones besides.
    """
    is_there = np.nan_to_num(values) != 0
    axes = list(range(values.ndim))[:: -1 if samples_axis == FIRST else 1]  # the likeliest first

    def measured(axis: int) -> int:
        return int(np.moveaxis(is_there, axis, 0).reshape(values.shape[axis], -1).any(1).sum())

    fitting = [axis for axis in axes if chips in (values.shape[axis], measured(axis))]
    if not fitting or values.ndim < 2:
        raise InputError(f"it is {format_shape(values.shape)}, with no samples of y's N={chips} chips")
    pairs = [
        (axis, axis + 1)
        for axis in fitting
        if values.ndim > 2 and values.shape[axis + 1 : axis + 2] == (slots,)
    ]
    if pairs:
        return np.moveaxis(values, pairs[0], (-2, -1)).reshape(
            -1, values.shape[pairs[0][0]], slots
        ), f"N×J, from its axis {pairs[0][0] + 1} on"
    return np.moveaxis(values, fitting[0], -1).reshape(
        -1, values.shape[fitting[0]], 1
    ), f"N along its axis {fitting[0] + 1}, each holding for a frame"


def _with_parts_joined(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Real numbers of both signs with an axis of 2 are real and imaginary parts, most likely the last."""
    axes = [
        axis for axis in (values.ndim - 1, *range(values.ndim)) if values.ndim > 2 and values.shape[axis] == 2
    ]
    if np.iscomplexobj(values) or not axes or not ((values < 0).any() and (values > 0).any()):
        return values, ""
    joined = complex_of(*np.moveaxis(values, axes[0], 0))
    return joined, f", with real and imaginary parts along its axis {axes[0] + 1}"


def _by_antenna(values: np.ndarray, sizes: tuple[int, int, int], samples_axis: str) -> tuple[np.ndarray, str]:
    """The channels as [samples, M, N or 1, J or 1] for frames of these sizes, and how they were read."""
    antennas, chips, slots = sizes
    others = range(1, values.ndim) if samples_axis == FIRST else range(values.ndim - 1)
    axes = [axis for axis in (*others, *range(values.ndim)) if values.shape[axis] == antennas]
    if not axes or values.ndim < 2:
        raise InputError(f"it is {format_shape(values.shape)}, and components need all M={antennas} antennas")
    apart, words = np.moveaxis(values, axes[0], 0), f"the M antennas along its axis {axes[0] + 1}"
    if apart[0].squeeze().ndim < 2:
        return apart.reshape(antennas, -1).T[..., None, None], f"flat fading, with {words}"
    channels = np.stack(
        [_arranged(of_antenna, chips, slots, samples_axis)[0] for of_antenna in apart], axis=1
    )
    return channels, f"{'N×J' if channels.shape[3] > 1 else 'N'}, with {words}"


def _given(path: Path, contents: Contents) -> tuple[ChannelPrior | str, list[str]]:
    """The prior that the file holds, or else the name of its channels. And notes on that."""
    if contents.matches(["version"]) and (saved := read_prior(path)):
        return saved, []
    if named := _covariances(contents):
        prior = ChannelPrior(**{argument: contents.load(name) for argument, name in named.items()})
        return prior, [
            f"{path}: took {name} as the covariance over {argument}" for argument, name in named.items()
        ]
    usual = next((name for name in CHANNELS if contents.matches([name])), CHANNELS[0])
    name, notes = contents.require(usual, None, "a file that holds only it", or_only=True)
    if is_covariance(contents, name):
        notes = [*notes, f"{path}: took it as the covariance over frequency"]
        return ChannelPrior(contents.load(name)), notes
    return name, notes


def read_channel_prior(
    path: Path, chips: int, slots: int, limit_gb: float, antennas: int = 1, components: int = 1
) -> tuple[ChannelPrior, list[str]]:
    """A file's prior for frames with N chips and J slots, with notes on how it was read.

    Components also need their M.
    """
    contents = list_contents(path, limit_gb)
    found, notes = _given(path, contents)
    if isinstance(found, ChannelPrior):
        if components > 1:
            raise InputError(f"components are learned from channels, but {path} holds a finished prior")
        return found, notes
    try:
        values, of_parts = _with_parts_joined(contents.load(found))
        if components > 1:
            channels, words = _by_antenna(values, (antennas, chips, slots), contents.frames_axis)
        else:
            channels, words = _arranged(values, chips, slots, contents.frames_axis)
        prior = ChannelPrior.from_channels(channels, components)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    notes = [*notes, f"{path}: took {len(channels)} channels of {words}{of_parts}"]
    if isinstance(prior, MixturePrior):
        notes.append(f"on held-out channels, {components} components gain {prior.gain_db:.1f} dB over one")
    return prior, notes
