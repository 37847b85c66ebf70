"""One name for every link: `recommend`, and the label of a study's "auto"."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from unrolled.common.checks import InputError
from unrolled.kinds.choosing import Recommendation, Sample
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.side_information import SideInformation
from unrolled.link.simulation.pieces import PROBE_SEED
from unrolled.saving.catalogue import LOADABLE

SAMPLED_FRAMES, SAMPLED_BYTES = 32, 2**24
A_NAME = f"(?:{'|'.join(map(re.escape, LOADABLE))})"
CHOICES = re.compile(rf" \({A_NAME}(?:, {A_NAME})*\)")  # as they follow a label


def recommend(link: Link) -> Recommendation:
    """Name the shipped detector or receiver to take for a link, and say why.

    It looks at the link's sizes, load, constellation and channels, and weighs errors against cost. Where the
    noise has a likelihood, it names a detector that takes that as `noise`.
    The name "auto" does the same for each point of a study, and for a file in `unrolled detect`.

    Args:
        link: A `Scenario`, a `FadingScenario` or a `FrameSet`.

    Returns:
        A named tuple with the `name` to give to `load`, and the `reason` in one sentence. Where no name is
        built for the link's constellation, the reason says to give `load` that too.

    Example:
        >>> import unrolled
        >>> unrolled.recommend(unrolled.Scenario(modulation="16qam")).name
        'list-16qam'
        >>> unrolled.recommend(unrolled.Scenario(users=1000, chips=250, p_active=0.05)).reason
        'With 1000 users VAMP is about level with the list search, at a small share of its cost.'
    """
    if not isinstance(link, Link):
        raise InputError(f"recommend takes a scenario or a FrameSet, got {type(link).__name__}")
    return recommend_with(link, link.known_noise)


@torch.no_grad()
def recommend_with(link: Link, noise: Any) -> Recommendation:
    """`recommend`, for a detector that is told this noise, or none."""
    count = max(2, min(SAMPLED_FRAMES, SAMPLED_BYTES // link.bytes_per_frame))
    frames = link.whole().draw(count, PROBE_SEED, "validation")
    side = SideInformation.of(link.common_knowledge | {"noise": noise}, frames).arguments()
    if "antenna_gains" in side:
        side.pop("gains", None)
    sample = Sample(frames[0], frames[1], frames.noise_var, side, link.constellation)
    return kind_of(link).recommend(sample.with_activity(frames.symbols, *link.activity_statistics))


def _listing(point: Any, listed: str) -> str:
    """The label of a point of "auto", with this text in place of the choices that it lists."""
    found = [match for match in CHOICES.finditer(point.detector) if point.chosen in match[0]][-1]
    return f"{point.detector[: found.start()]}{listed}{point.detector[found.end() :]}"


def run_of(point: Any) -> str:
    """The name of a point's run: its detector's label, without what "auto" has chosen."""
    return str(point.detector) if point.chosen is None else _listing(point, "")


def with_all_choices(points: Sequence[Any]) -> list[Any]:
    """The points, with the label of "auto" listing the choices at all values, so that it is one curve."""
    choices: dict[str, set[str]] = {}
    for point in points:
        if point.chosen is not None:
            choices.setdefault(run_of(point), set()).add(point.chosen)
    listed = {run: f" ({', '.join(sorted(names))})" for run, names in choices.items()}
    return [
        point if point.chosen is None else replace(point, detector=_listing(point, listed[run_of(point)]))
        for point in points
    ]
