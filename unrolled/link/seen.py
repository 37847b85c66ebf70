"""Which recorded frames a detector was trained or chosen on, kept small enough for its checkpoint."""

from collections.abc import Iterable, Mapping
from typing import Any

from unrolled.earlier import count_seen_of_whole_set
from unrolled.link.base import Link

SEEN = "seen"  # in a training record
MAX_MARKS = 4096  # of more, the smallest are kept, which are a random sample


def seen_record(links: Iterable[Link], earlier: Mapping[str, Any]) -> dict[str, Any]:
    """The record for training on these links, after the run with the `earlier` record."""
    marks = sorted({mark for link in links for mark in link.marks("train", "validation")})
    this_run = [{"frames": len(marks), "marks": marks[:MAX_MARKS]}] if marks else []
    runs = [*(run for run in earlier.get(SEEN, []) if run not in this_run), *this_run]
    return {SEEN: runs} if runs else {}


def count_seen(trained: Mapping[str, Any], link: Link) -> int:
    """How many of the link's test frames. Beyond `MAX_MARKS` training frames, it is an estimate."""
    if SEEN not in trained:
        return count_seen_of_whole_set(trained, link)
    marks = set(link.marks("test"))
    shares = ((marks.intersection(run["marks"]), run["frames"] / len(run["marks"])) for run in trained[SEEN])
    return min(len(marks), max(round(len(found) * scale) for found, scale in shares))
