"""A `ChannelPrior` from a user's file: a saved one, covariances, or measured channels."""

from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.variables import format_shape
from unrolled.files.channels import is_covariance
from unrolled.files.reader import list_contents
from unrolled.link.channels.prior import ChannelPrior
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
    """As [samples, N, J or 1], and how it was read. The chips' axis may have empty tones besides."""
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


def read_channel_prior(path: Path, chips: int, slots: int, limit_gb: float) -> tuple[ChannelPrior, list[str]]:
    """For frames with N chips and J slots, with notes on how it was read."""
    contents = list_contents(path, limit_gb)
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
        return ChannelPrior(contents.load(name)), [
            *notes,
            f"{path}: took it as the covariance over frequency",
        ]
    try:
        channels, words = _arranged(contents.load(name), chips, slots, contents.frames_axis)
        return ChannelPrior.from_channels(channels), [
            *notes,
            f"{path}: took {len(channels)} channels of {words}",
        ]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
