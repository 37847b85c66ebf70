"""A picture of who was active when."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unrolled.common.storage import atomic_path

MAX_SLOTS = 300  # more would be thinner than a pixel or two


def save_activity_map(activity: np.ndarray, path: Path) -> None:
    """Draw the first frames of `activity` [F, K, J] side by side."""
    frames, users, slots = activity.shape
    shown = min(frames, max(1, MAX_SLOTS // slots))
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(
        np.hstack(list(activity[:shown])),
        vmin=0,
        vmax=1,
        cmap="Blues",
        aspect="auto",
        interpolation="nearest",
    )
    axes.vlines(np.arange(1, shown) * slots - 0.5, -0.5, users - 0.5, color="grey", linewidth=0.6)
    axes.set(
        xlabel="slot, frame after frame", ylabel="user", title=f"Activity in {shown:,} of {frames:,} frames"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(image, label="P(active)")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=150)
