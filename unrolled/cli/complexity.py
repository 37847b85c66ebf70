"""`unrolled complexity`."""

from pathlib import Path
from typing import Any

import torch

from unrolled.cli.config import build_scenario
from unrolled.cli.evaluate import built_detectors
from unrolled.common.checks import require_flag
from unrolled.evaluation.complexity import complexity
from unrolled.evaluation.methods import resolve
from unrolled.evaluation.planning import by_label
from unrolled.evaluation.tables import print_table, scientific, write_csv
from unrolled.kernels.accelerate import accelerate, why_no_kernels
from unrolled.link.base import Link
from unrolled.saving.paper import edit_mark

VERSION = 1
READ = ("output", "seed", "scenario", "detectors", "frames", "accelerated")


def _row(detector: Any, link: Link, frames: int | None, accelerated: bool) -> dict[str, Any]:
    module = resolve(detector, link)
    plain = complexity(module, link, frames)
    fast = (
        complexity(accelerate(module), link, frames) if accelerated and not why_no_kernels(module) else None
    )
    return {
        **plain._asdict(),
        "accelerated_seconds": fast and fast.seconds,
        "threads": torch.get_num_threads(),
    }


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1000 * seconds:.3g}"


def run(settings: dict[str, Any], folder: Path) -> None:
    link = build_scenario(settings["scenario"], seed=settings["seed"])
    require_flag("accelerated", settings["accelerated"])
    detectors = by_label(built_detectors(settings, link))
    rows = [
        {
            "version": VERSION,
            "detector": label + edit_mark(resolve(detector, link)),
            **_row(detector, link, settings["frames"], settings["accelerated"]),
        }
        for label, detector in detectors.items()
    ]
    write_csv(folder / "complexity.csv", rows)
    cells = (
        [
            row["detector"],
            f"{row['parameters']:,}",
            "outside PyTorch" if row["flops"] is None else scientific(row["flops"]),
            *map(_milliseconds, (row["seconds"], row["accelerated_seconds"])),
        ]
        for row in rows
    )
    title = f"For one frame, in a batch of {rows[0]['frames']:,} on {rows[0]['threads']} threads."
    print_table(title, ["detector", "parameters", "FLOPs", "ms", "ms, accelerated"], cells)
    print(f"Wrote {folder / 'complexity.csv'}")
