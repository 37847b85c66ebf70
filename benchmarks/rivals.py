"""Every rival beside our detectors: errors with paired intervals, parameters, FLOPs and time.

It trains the learned rivals on each link and tunes the classical ones on validation frames. All resumes from
runs/rivals. With no arguments it writes the tables into docs/results/rivals.md. With some, it does only what
they name, such as `mimo:gepnet` or `paper`, and times nothing.
"""

import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import unrolled
from unrolled import Prior, Results, UnrolledDetector
from unrolled.adapter import Adapter
from unrolled.baselines.somp import Somp
from unrolled.cli.config import build_scenario
from unrolled.common.storage import shipped, write_text
from unrolled.evaluation.methods import as_method, resolve
from unrolled.evaluation.monte_carlo import Budget, run_point
from unrolled.evaluation.tables import FEW_FRAMES_MARK, format_ratio, markdown_table, scientific
from unrolled.kernels.accelerate import why_no_kernels
from unrolled.link.base import Link

FOLDER, PAGE = Path("runs/rivals"), Path(__file__).parents[1] / "docs/results/rivals.md"
CLASSICAL = ["lmmse", "lmmse-real", "somp, tuned", "cespedes-ep", "cespedes-ep, tuned"]
LEARNED = ["oamp-net-analytic", "oamp-net", "gepnet"]
WITH_CHAIN = ["cespedes-ep, tuned, with our chain", "oamp-net, with our chain"]
OURS = [
    "paper",
    "paper-trained",
    "gamp-bpsk",
    "vamp-bpsk",
    "ep-bpsk-analytic",
    "ep-bpsk",
    "list-bpsk-analytic",
    "list-bpsk",
]
SPARSE = [*CLASSICAL, "sbl", "pcsbl", "kbest", *LEARNED, *WITH_CHAIN, *OURS]
OURS_FOR_MIMO = ["ep-16qam", "mimo-16qam-analytic", "mimo-16qam", "list-16qam-analytic", "list-16qam"]
TUNING_FRAMES, SLOW_SHARE = 2048, 5  # gepnet runs on a fifth of the frames


class Table(NamedTuple):
    scenario: str
    snrs: list[float]
    frames: int
    detectors: list[str]
    reference: str
    trained_at: str
    recipes: dict[str, str]  # what each learned rival's recipe gets on this link, beside the SNRs
    sweeps: int = 100
    shows_costs: bool = True


def short(steps: int, batch_size: int) -> str:
    validation = f"optimizer.validate_every={steps // 4} data.validation_frames={16 * batch_size}"
    return f"optimizer.steps={steps} data.batch_size={batch_size} {validation}"


TABLES = [
    Table("paper", [6], 30_000, SPARSE, "optimal", "[2,9]", {"gepnet": short(400, 8)}),
    Table(
        "overloaded",
        [9],
        4_000,
        SPARSE,
        "optimal",
        "[7,12]",
        {"oamp-net": short(600, 64), "gepnet": short(400, 2)},
        400,
    ),
    Table(
        "correlated",
        [9],
        20_000,
        SPARSE,
        "optimal",
        "[6,11]",
        {"oamp-net": short(600, 64), "gepnet": short(400, 8)},
        shows_costs=False,  # the link has the paper's sizes
    ),
    Table(
        "mimo",
        [20, 25],
        100_000,
        ["lmmse", "somp, tuned", "cespedes-ep, tuned", "kbest", *LEARNED, *OURS_FOR_MIMO],
        "cespedes-ep",
        "[16,26]",
        {"oamp-net": "data.tell_prior_every=1", "gepnet": "data.tell_prior_every=1"},
    ),
    Table(
        "fixed-codes",
        [6],
        10_000,
        ["lista", "lamp", "paper", "ep-bpsk-analytic"],
        "ep-bpsk",
        "[2,9]",
        {"lista": "", "lamp": ""},
    ),
    Table(
        "pilot-fixed",
        [10],
        200,
        ["lista", "lamp", "mmv-amp", "pilot-analytic"],
        "pilot",
        "[5,15]",
        {"lista": "", "lamp": ""},
    ),
]


def link_of(table: Table) -> Link:
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        settings = OmegaConf.to_container(compose("evaluate", [f"scenario={table.scenario}"]).scenario)
    return build_scenario(settings, {"snr_db": table.snrs[0]})


def prior_for(detector: Any, link: Link) -> Prior | None:
    """Only that everybody is active, where that is so."""
    return Prior(1) if link.activity_statistics[0] == 1 and Adapter(detector).uses("prior") else None


def trained(recipe: str, table: Table) -> Any:
    if recipe not in table.recipes:
        return unrolled.load(recipe)
    folder = FOLDER / table.scenario / f"training-{recipe}"
    if not (folder / "detector.pt").exists():
        link = [
            f"scenario={table.scenario}",
            f"scenario.snr_db={table.trained_at}",
            f"test.snr_db={table.snrs}",
        ]
        settings = [f"experiment={recipe}", *link, "test.frames=64", *table.recipes[recipe].split()]
        subprocess.run([sys.executable, "-m", "unrolled", "train", *settings, f"output={folder}"], check=True)
    return unrolled.load(folder / "detector.pt")


def tuned(build: Callable[[float], Any], values: list[float], link: Link) -> Any:
    candidates = {str(value): build(value) for value in values}
    methods = {
        key: as_method(own, link, TUNING_FRAMES, prior=prior_for(own, link))
        for key, own in candidates.items()
    }
    tallies = run_point(methods, link, Budget(None, TUNING_FRAMES), 0, "validation")
    return candidates[min(tallies, key=lambda key: tallies[key].errors)]


def detector_of(name: str, table: Table, link: Link) -> Any:
    stem, *changes = name.split(", ")
    chain = "pooled" if "with our chain" in changes else "independent"
    if stem == "somp":
        return tuned(partial(Somp, link.modulation), [0.5, 0.7, 0.85, 1, 1.2, 1.5], link)
    if stem == "cespedes-ep" and changes:
        textbook = {
            "linear": "cespedes",
            "slab": "constellation",
            "chain": chain,
            "constellation": link.modulation,
        }
        return tuned(lambda step: UnrolledDetector(16, damping=step, **textbook), [0.05, 0.1, 0.2, 0.4], link)
    if stem in ("oamp-net", "gepnet", "lista", "lamp"):
        return trained(stem, table).altered(chain=chain) if changes else trained(stem, table)
    return resolve(name, link)


def measured(name: str, detector: Any, table: Table, link: Link) -> Results:
    budget = {"target_errors": None, "max_frames": table.frames // (SLOW_SHARE if name == "gepnet" else 1)}
    folder, prior = FOLDER / table.scenario / re.sub(r"\W+", "-", name), prior_for(detector, link)
    return unrolled.evaluate(
        {name: detector}, link, values=table.snrs, prior=prior, sweeps=table.sweeps, output=folder, **budget
    )


def error_cells(name: str, results: Results, reference: str) -> Iterator[str]:
    points = results.curves()[results.full_label(name)]
    for point, found in zip(points, results.compare(name, reference), strict=True):
        yield f"{point.ser.errors:,}" + (
            "" if point.frames == results.points[0].frames else f" in {point.frames:,} frames"
        )
        ratio = format_ratio(found.ratio, found.low, found.high) + FEW_FRAMES_MARK * point.few_frames
        yield "Diverges" if point.flagged > point.frames / 10 else "" if name == reference else ratio


def cost_cells(detector: Any, link: Link) -> list[str]:
    if detector == "optimal":
        return [""] * 4
    plain = unrolled.complexity(detector, link)
    fast = None if why_no_kernels(detector) else unrolled.accelerate(detector)
    times = [
        plain.seconds,
        *([unrolled.complexity(fast, link).seconds] if getattr(fast, "fused", False) else []),
    ]
    cells = [
        f"{plain.parameters:,}",
        scientific(plain.flops, 1),
        *(f"{float(f'{1e6 * one:.2g}'):,.0f}" for one in times),
    ]
    return cells + [""] * (4 - len(cells))


def markdown(table: Table) -> str:
    link = link_of(table)
    detectors = {name: detector_of(name, table, link) for name in (table.reference, *table.detectors)}
    results = Results.joined([measured(*pair, table, link) for pair in detectors.items()])
    assert not results.unsettled(), "the sampler's two starts disagree"
    rows = [
        [name, *error_cells(name, results, table.reference)] for name in (*table.detectors, table.reference)
    ]
    errors = (title for snr in table.snrs for title in (f"Errors, {snr} dB", f"Over {table.reference} [95%]"))
    header = ["Detector", *errors]
    if table.shows_costs:
        header += ["Parameters", "FLOPs", "µs", "µs, accelerated"]
        rows = [[*row, *cost_cells(detectors[row[0]], link)] for row in rows]
    total = f"{table.frames:,} frames, with {results.points[0].ser.total:,} decisions."
    return f"{total}\n\n{markdown_table(header, rows)}".replace("\\[", "[")


def run_parts(parts: list[str]) -> None:
    for scenario, _, only in (part.partition(":") for part in parts):
        (table,) = (table for table in TABLES if table.scenario == scenario)
        link = link_of(table)
        for name in only.split("+") if only else (table.reference, *table.detectors):
            for point in measured(name, detector_of(name, table, link), table, link).points:
                print(
                    f"{scenario}, {point.value} dB, {point.detector}: {point.ser.errors:,} errors", flush=True
                )


if __name__ == "__main__":
    run_parts(sys.argv[1:])
    for table in [] if sys.argv[1:] else TABLES:
        marks, text = (f"<!-- {table.scenario} -->\n", "<!-- end -->"), markdown(table)
        before, _, rest = PAGE.read_text(encoding="utf-8").partition(marks[0])
        write_text(PAGE, before + marks[0] + text + "\n" + rest[rest.index(marks[1]) :])
        print(table.scenario, text, flush=True)
