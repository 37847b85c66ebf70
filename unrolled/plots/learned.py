"""What a detector has learned, by name: its steps against the layer, and its priors as densities."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from unrolled.common.styles import DISTINCT_STYLES
from unrolled.detector.chains.duration import DurationChain
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.summary import SHARED, reported_values
from unrolled.plots import figures
from unrolled.plots.drawing import as_text
from unrolled.plots.figures import Drawing

NUMBER = re.compile(r"/layer_\d+|[._]\d+(?=\.|$)")  # of the layer, in a tag
# What each pair of Beta counts is the prior of.
BETA_PRIORS = {
    ("e", "f"): "P(off→on)",
    ("c", "d"): "P(on→off)",
    ("first_on", "first_off"): "P(starts on)",
    ("on", "off"): "P(active)",
}
GAMMA_PRIORS = {("epsilon", "eta"): "Precision"}
PLACES, EDGE = 400, 8  # at which a density is drawn, and how many at either end may leave the axes
SHOWN_DURATIONS = 12  # slots, at least
BY_LAYER = "learned_by_layer"

Priors = Mapping[str, Sequence[tuple[float, float]]]  # by name: the two parameters before and after


def learned_values(detector: Any) -> Iterator[tuple[str, float]]:
    """What a stack's parts report, or else the module itself, by tag."""
    is_of_the_parts = getattr(type(detector), "learned_values", None) is UnrolledDetector.learned_values
    prefix = "" if is_of_the_parts else "learned/"
    yield from ((prefix + name, value) for name, value in reported_values(detector).items())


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
    for (name, steps), style in zip(values.items(), cycle(DISTINCT_STYLES)):
        look: dict[str, Any] = {
            "color": style.colour,
            "marker": style.marker,
            "markersize": 3.5,
            "linewidth": 1.1,
        }
        artists += axes.plot(range(1, len(steps) + 1), steps, label=as_text(name.replace("_", " ")), **look)
    return artists


def _moved_priors(before: Any, after: Any, names: Mapping[tuple[str, str], str]) -> Priors:
    """The priors of these names that training has moved, with their parameters at its start and its end."""
    stages, found = [dict(learned_values(detector)) for detector in (before, after)], {}
    for (first, second), name in names.items():
        pairs = [(values.get(SHARED + first, 0), values.get(SHARED + second, 0)) for values in stages]
        if min(map(min, pairs)) > 0 and pairs[0] != pairs[1]:
            found[name] = pairs
    return found


def _draw_densities(priors: Priors, family: str, places: np.ndarray, axes: Axes) -> list[Artist]:
    """Each prior's density, dashed before training and solid after it."""
    axes.grid(alpha=0.35, linewidth=0.5)
    artists: list[Artist] = []
    heights = []
    for (name, pairs), style in zip(priors.items(), cycle(DISTINCT_STYLES)):
        for (a, b), stage, line in zip(pairs, ("before", "after"), ("--", "-"), strict=True):
            density = (
                stats.beta.pdf(places, a, b) if family == "Beta" else stats.gamma.pdf(places, a, 0, 1 / b)
            )
            label = f"{name}, {stage}: {family}({a:.3g}, {b:.3g})"
            artists += axes.plot(places, density, line, color=style.colour, linewidth=1.1, label=label)
            heights.append(density[EDGE:-EDGE].max())  # at an end, a density may have no bound
    axes.set(ylabel="Prior density", xlim=(0, places[-1]), ylim=(0, 1.1 * max(heights)))
    return artists


def draw_beta_priors(priors: Priors, axes: Axes) -> list[Artist]:
    axes.set_xlabel("Probability")
    return _draw_densities(priors, "Beta", np.linspace(0, 1, PLACES + 2)[1:-1], axes)


def draw_gamma_priors(priors: Priors, axes: Axes) -> list[Artist]:
    axes.set_xlabel("1/variance of an active symbol")
    end = max(stats.gamma.ppf(0.98, shape, 0, 1 / rate) for pairs in priors.values() for shape, rate in pairs)
    return _draw_densities(priors, "Gamma", np.linspace(0, end, PLACES + 1)[1:], axes)


def draw_durations(chain: DurationChain, axes: Axes) -> list[Artist]:
    """How long the states last. Where the users differ, these are their means."""
    longest = max(SHOWN_DURATIONS, chain.settings["ages"] + 2)
    by_state = chain.durations(longest).mean(-1).tolist()
    axes.set(xlabel="Duration, slots", ylabel="Probability", xlim=(0.5, longest + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    edges = np.arange(longest + 1) + 0.5
    return [
        axes.stairs(chances, edges, fill=True, alpha=0.7, color=style.colour, label=state)
        for chances, state, style in zip(by_state, ("silent", "active"), DISTINCT_STYLES, strict=False)
    ]


def drawings_of(before: Any, after: Any, layers: int) -> dict[str, Drawing]:
    """A drawing for each kind of value that a detector has, by name. Priors are drawn if they have moved."""
    drawings: dict[str, Drawing] = {}
    if steps := by_layer(after, layers):
        drawings[BY_LAYER] = partial(draw_learned, steps)
    if beta := _moved_priors(before, after, BETA_PRIORS):
        drawings["learned_beta_priors"] = partial(draw_beta_priors, beta)
    if gamma := _moved_priors(before, after, GAMMA_PRIORS):
        drawings["learned_gamma_prior"] = partial(draw_gamma_priors, gamma)
    if isinstance(after, UnrolledDetector) and isinstance(chain := after.layers[0].chain, DurationChain):
        drawings["learned_durations"] = partial(draw_durations, chain)
    return drawings


def save_learned(before: Any, after: Any, layers: int, stem: Path, title: str = "") -> None:
    """Save the drawings side by side. Steps that have not moved are left out, if any prior has."""
    drawings = drawings_of(before, after, layers)
    if len(drawings) > 1 and by_layer(before, layers) == by_layer(after, layers):
        drawings.pop(BY_LAYER, None)
    if drawings:
        figures.save_figure(figures.panel_figure(list(drawings.values()), title), stem)
