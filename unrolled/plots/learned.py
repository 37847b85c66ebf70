"""What a detector has learned, by name and against the layer."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unrolled.common.styles import DISTINCT_STYLES
from unrolled.detector.base import small_parameters
from unrolled.detector.stack import UnrolledDetector
from unrolled.plots.drawing import as_text

NUMBER = re.compile(r"/layer_\d+|[._]\d+(?=\.|$)")  # of the layer, in a tag


def learned_values(detector: Any) -> Iterator[tuple[str, float]]:
    """What a stack's parts report, or else the module itself, by tag."""

    def report(module: Any) -> Iterable[tuple[str, float]]:
        return (
            module.learned_values() if hasattr(module, "learned_values") else small_parameters(module)
        ).items()

    if not isinstance(detector, UnrolledDetector) or hasattr(detector, "learned_values"):
        yield from ((f"learned/{name}", value) for name, value in report(detector))
        return
    for number, layer in enumerate(detector.layers, start=1):
        yield from ((f"{name}/layer_{number:02d}", value) for name, value in report(layer.linear))
    for part in filter(None, (detector.layers[0].chain, detector.layers[0].slab, detector.last)):
        yield from ((f"priors/{name}", value) for name, value in report(part))


def by_layer(detector: Any, layers: int) -> dict[str, list[float]]:
    """The values of which each layer has one. A user's module numbers them, as in step_0 or layers.0.step."""
    found: dict[str, list[float]] = {}
    for tag, value in learned_values(detector):
        name = tag.rpartition("/layer_")[0] or NUMBER.sub("", tag.removeprefix("learned/"), count=1)
        if not tag.startswith("priors/") and NUMBER.search(tag):
            found.setdefault(name, []).append(value)
    per_layer = {name: values for name, values in found.items() if len(values) == layers}
    varying = {name: values for name, values in per_layer.items() if len(set(values)) > 1}
    return varying or per_layer  # a shared network's weights would bury the rest


def draw_learned(values: Mapping[str, Sequence[float]], axes: Axes) -> list[Artist]:
    axes.set(xlabel="Layer", ylabel="Learned value")
    axes.grid(alpha=0.35, linewidth=0.5)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    artists: list[Artist] = []
    for (name, own), style in zip(values.items(), cycle(DISTINCT_STYLES)):
        look: dict[str, Any] = {
            "color": style.colour,
            "marker": style.marker,
            "markersize": 3.5,
            "linewidth": 1.1,
        }
        artists += axes.plot(range(1, len(own) + 1), own, label=as_text(name.replace("_", " ")), **look)
    return artists
