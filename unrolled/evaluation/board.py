"""A study in TensorBoard: one run for each detector, with the axis as the step."""

import re
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from unrolled.evaluation.results import Results


def write_board(results: Results, folder: Path) -> None:
    values = {point.value for point in results.points}
    # Steps are whole numbers, so a fractional axis is scaled, and the tag says by how much.
    scale = next(
        (s for s in (1, 10, 100, 1000) if all(abs(v * s - round(v * s)) < 1e-6 for v in values)), 10_000
    )
    axis = results.axis if scale == 1 else f"{results.axis}_x{scale}"
    for number, (label, points) in enumerate(results.curves().items()):
        run = folder / f"{number}-{re.sub(r'[^A-Za-z0-9_-]+', '_', label)[-80:]}"
        outdated = list(run.glob("events.out.tfevents.*"))
        with SummaryWriter(str(run)) as writer:
            for point in points:
                for metric, rate in point.rates.items():
                    if rate.estimate is not None:
                        writer.add_scalar(f"by_{axis}/{metric}", rate.estimate, round(point.value * scale))
        for path in outdated:
            path.unlink()
