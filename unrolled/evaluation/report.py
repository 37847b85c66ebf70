"""A study in words: its table for the terminal, and its title."""

from typing import TYPE_CHECKING

from unrolled.common.console import printable
from unrolled.evaluation.tables import (
    FEW_FRAMES_MARK,
    FEW_FRAMES_NOTE,
    format_range,
    format_rate,
    print_table,
    scientific,
)

if TYPE_CHECKING:
    from unrolled.studies.results import Point, Results

TITLE = {
    "users": "K = {}",
    "chips": "N = {}",
    "slots": "J = {}",
    "activity": '"{}"',
    "p_active": "activity {}",
    "snr_db": "{} dB",
}
OWN_MATRICES = (
    "These rates and intervals hold for your test matrices only. They cover the draw of symbols and noise, "
    "not of other channels."
)


def print_results(results: "Results") -> None:
    ranges = {
        (warm.detector, warm.value): format_range(warm.ser, cold.ser) for warm, cold in results.unsettled()
    }

    def cells(point: "Point") -> list[str]:
        others = (format_rate(point.rates[metric], "count") for metric in ("uer", "missed", "false_alarm"))
        nmse = point.rates["nmse"].estimate
        head = f"{point.value:g}", f"{point.noise_var:.3g}", point.detector, f"{point.frames:,}"
        return [
            *head,
            ranges.get((point.detector, point.value))
            or format_rate(point.ser) + FEW_FRAMES_MARK * point.few_frames,
            f"{point.ser.errors}",
            *others,
            "n/a" if nmse is None else scientific(nmse),
            *([format_rate(point.rates["ser_sent"])] if "ser_sent" in point.rates else []),
            "" if point.suspect is None else f"{point.suspect:,}",
            "" if point.expected_errors is None else f"{point.expected_errors:.0f}",
        ]

    first, *others = results.metrics.values()
    header = [
        results.axis,
        "σ²",
        "detector",
        "frames",
        f"{first} [95%]",
        "errors",
        *others,
        "suspect frames",
        "expected errors",
    ]
    print_table(
        "Counts of errors are in parentheses; < marks a 95% upper limit.", header, map(cells, results.points)
    )
    if any(point.few_frames for point in results.points):
        print(printable(FEW_FRAMES_NOTE))
    if "channels" in results.settings:
        print(OWN_MATRICES)


def title_of(results: "Results") -> str:
    link = results.settings["scenario"]
    words = {**TITLE, "antennas": "M = {}"} if results.payload else TITLE
    shown = {key: f"{value:g}" if isinstance(value, float) else value for key, value in link.items()}
    parts = [text.format(shown[key]) for key, text in words.items() if link[key] is not None]
    unknown = {"estimate_noise": "σ² unknown", "estimate_gains": "gains unknown"} if results.payload else {}
    return ", ".join([*parts, *(text for key, text in unknown.items() if results.settings[key])])
