"""`unrolled list`: the names that the other commands take."""

import argparse
from collections.abc import Mapping

from unrolled.common.console import printable
from unrolled.common.storage import shipped
from unrolled.saving.names import AUTO, BASELINES, DETECTORS, RECEIVERS, Entry
from unrolled.saving.paper import paper_is_edited

# Of each group, what a newcomer needs.
FIRST_NAMES = (
    (AUTO, "paper", "paper-trained", "ep-bpsk", "list-bpsk", "vamp-bpsk"),
    ("pilot", "joint-qpsk", "ofdm-qpsk"),
    ("sbl", "lmmse", "optimal"),
    ("paper", "pilot", "joint"),
)


def _helps(entries: Mapping[str, Entry]) -> dict[str, str]:
    return {name: entry.help for name, entry in entries.items() if entry.help}


def _configs(group: str) -> dict[str, str]:
    """Each file's first comment."""
    found = {}
    for path in sorted(shipped("conf").glob(f"{group}/*.yaml"), key=lambda path: path.stem):
        lines = path.read_text(encoding="utf-8").splitlines()
        found[path.stem] = next((line[2:] for line in lines if line.startswith("# ") and "@" not in line), "")
    return found


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="unrolled list", description="List the names to start with.")
    parser.add_argument("--all", action="store_true", help="every detector, baseline, scenario and recipe")
    shows_all = parser.parse_args(arguments).all
    detectors = {AUTO: "The one that suits your link or file: unrolled.recommend(link) names it."}
    detectors |= _helps(DETECTORS)
    if paper_is_edited():
        detectors["paper"] = "GAMP-BG-MC as you have edited it."
    groups: Mapping[str, Mapping[str, str]] = {
        "Detectors for known channels: detectors=[NAME], --detector NAME or unrolled.load(NAME)": detectors,
        "Receivers for unknown channels: likewise": _helps(RECEIVERS),
        "Baselines and bounds: detectors=[NAME]": _helps(BASELINES),
        "Scenarios: scenario=NAME": _configs("scenario"),
        "Recipes: unrolled train experiment=NAME": _configs("experiment"),
    }
    if not shows_all:
        groups = {
            title: {name: group[name] for name in first}
            for (title, group), first in zip(groups.items(), FIRST_NAMES, strict=False)
        }
    width = max(len(name) for group in groups.values() for name in group)
    for title, group in groups.items():
        print(
            printable("\n".join([title, *(f"  {name:{width}}  {text}" for name, text in group.items()), ""]))
        )
    if not shows_all:
        print("unrolled list --all adds other constellations, baselines and scenarios, and the recipes.")
