"""A sweep in the terminal, in summary.csv and in by_setting.csv."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from unrolled.common.console import printable
from unrolled.earlier import stored_ratio
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.report import format_gain
from unrolled.evaluation.tables import (
    FEW_FRAMES_MARK,
    FEW_FRAMES_NOTE,
    format_count,
    format_rate,
    print_table,
    scientific,
    write_csv,
)
from unrolled.training.comparison import ANALYTIC
from unrolled.training.sweep.runs import Run, Spread, Sweep

SUMMARY_VERSION = BY_SETTING_VERSION = 1


def _swept_columns(run: Run) -> dict[str, Any]:
    """The seed has its column already. A swept config group may be named like another."""
    columns = {"detector": "sweep.detector"}
    return {columns.get(key, key): value for key, value in run.values.items() if key != "seed"}


def _summary_rows(sweep: Sweep) -> Iterator[dict[str, Any]]:
    for run in sweep.runs:
        about = {"version": SUMMARY_VERSION, "run": run.name, "settings": run.settings}
        about |= {key: run.comparison[key] for key in ("seed", "frames")}
        for snr_db, point in run.points.items():
            for detector in run.detectors:
                ratio = point.get("ratios", {}).get(detector, ())
                yield {
                    **about,
                    "snr_db": snr_db,
                    "noise_var": point["noise_var"],
                    "detector": detector,
                    **point[detector],
                    "validation_ser": run.validation["trained"].estimate,
                    **_swept_columns(run),
                    **dict(
                        zip(("trained_ratio", "trained_ratio_low", "trained_ratio_high"), ratio, strict=False)
                    ),
                }


def _spread_columns(spread: Spread | None, prefix: str = "") -> dict[str, Any]:
    return {prefix + field: getattr(spread, field, None) for field in Spread._fields}


def _setting_rows(sweep: Sweep) -> Iterator[dict[str, Any]]:
    for setting in sweep.settings:
        first = setting.runs[0]
        for snr_db in setting.snrs:
            for detector in setting.detectors:
                errors = setting.test(snr_db, detector, "errors")
                yield {
                    "version": BY_SETTING_VERSION,
                    "settings": setting.settings,
                    **_swept_columns(first),
                    "seeds": len(setting.runs),
                    "frames": first.comparison["frames"],
                    "snr_db": snr_db,
                    "detector": detector,
                    **_spread_columns(setting.test(snr_db, detector)),
                    "errors": errors and errors.mean,
                    "total": first.points[snr_db][detector]["total"],
                    **_spread_columns(setting.validation(detector), "validation_"),
                }


def write_tables(sweep: Sweep, folder: Path) -> None:
    write_csv(folder / "summary.csv", list(_summary_rows(sweep)))
    write_csv(folder / "by_setting.csv", list(_setting_rows(sweep)))


def _rate_cells(run: Run, detector: str, snrs: list[float | None]) -> tuple[str, ...]:
    def test(point: dict[str, Any]) -> str:
        return format_count(Rate(**point[detector]), detector in point.get("few_frames", ()))

    validation = format_rate(run.validation[detector], "count") if detector in run.validation else ""
    return validation, *(test(run.points[snr]) if snr in run.points else "" for snr in snrs)


def _run_rows(sweep: Sweep) -> Iterator[list[str]]:
    """The trained detectors, and below them each baseline, once for all runs that have it."""
    baselines: dict[tuple[str, ...], list[str]] = {}
    for run in sweep.runs:
        yield [run.name, run.settings, *_rate_cells(run, "trained", sweep.snrs)]
        by_cells: dict[tuple[str, ...], list[str]] = {}  # an untrained detector may be the analytic one
        for detector in (name for name in run.detectors if name != "trained"):
            by_cells.setdefault(_rate_cells(run, detector, sweep.snrs), []).append(detector)
        for cells, names in by_cells.items():
            baselines.setdefault((" = ".join(sorted(names)), *cells), []).append(run.name)
    for cells in sorted(baselines, key=lambda cells: cells[0].startswith(ANALYTIC)):
        yield ["all" if len(baselines[cells]) == len(sweep.runs) else " ".join(baselines[cells]), *cells]


def _format_spread(spread: Spread | None, errors: Spread | None = None) -> str:
    if spread is None:
        return ""
    std = "" if spread.std is None else f" ± {scientific(spread.std, 0) if spread.std else 0}"
    return scientific(spread.mean) + std + (f" ({errors.mean:.0f})" if errors else "")


def _print_settings(sweep: Sweep, tests: list[str]) -> None:
    rows = [
        [
            setting.settings,
            len(setting.runs),
            _format_spread(validation),
            *(
                _format_spread(setting.test(snr, "trained"), setting.test(snr, "trained", "errors"))
                if snr in setting.snrs
                else ""
                for snr in sweep.snrs
            ),
        ]
        for setting, validation in sweep.ranking
    ]
    title = "The trained detectors over the seeds: mean SER ± standard deviation (mean errors)."
    print_table(title, ["settings", "seeds", "validation", *tests], rows)


def _gain(run: Run, snr_db: float | None) -> str:
    """The trained detector's errors over those of its start."""
    if snr_db not in run.points or run.start is None:
        return ""
    row = run.points[snr_db]
    return format_gain(
        stored_ratio(row, run.start), run.start, row["flagged"][run.start], run.comparison["frames"]
    )


def print_sweep(sweep: Sweep) -> None:
    tests = ["test" if snr is None else f"test, {snr:g} dB" for snr in sweep.snrs]
    rows = list(_run_rows(sweep))
    title = "SER (errors)."
    if sweep.is_ranked:
        title += " Choose by the validation column."
    print_table(title, ["run", "settings", "validation", *tests], rows)
    gains = [
        [run.name, run.settings, *(_gain(run, snr) for snr in sweep.snrs)] for run in sweep.runs if run.start
    ]
    if gains:
        title = "Errors over those before training [95%, paired by frame]."
        print_table(title, ["run", "settings", *tests], gains)
    if sweep.has_repeats:
        _print_settings(sweep, tests)
    notes = []
    if any(cell.endswith(FEW_FRAMES_MARK) for row in rows for cell in row[3:]):
        notes.append(FEW_FRAMES_NOTE)
    if sweep.is_on_tested_link:
        notes.append("The runs trained on different links, so validation is on the tested one.")
    print(printable("\n".join([*notes, " ".join(sweep.verdict)])))
