"""The results of a study, and their files: results.json to resume from, results.csv to analyse."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unrolled.common.checks import InputError, require_choice
from unrolled.common.storage import as_path, write_text
from unrolled.evaluation import tidy
from unrolled.evaluation.joining import conflict, merged
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.points import Measurements, Point
from unrolled.evaluation.report import print_results, title_of
from unrolled.evaluation.roc import Roc
from unrolled.evaluation.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from unrolled.plots.drawing import Curve

FORMAT, VERSION = "unrolled-results", 9  # earlier ones lack some rates, the points' last fields and settings
OTHER_CODE = "The code was edited between them, or an earlier release had a fault"


class Results(Measurements):
    """The error rates of a study: what `evaluate` returns, and `Results.read` reads again.

    Args:
        settings: The axis, the scenario, the seed and the budget.
        points: Every detector at every value. A point has `detector`, `value`, `frames`, `ser` and `rates`. A
            rate has its `estimate`, its 95% interval `low` to `high`, and `errors` of a `total`.

    Example:
        >>> import unrolled
        >>> results = unrolled.evaluate(["paper", "ep-bpsk"], values=[0], max_frames=50, progress=False)
        >>> results.points[0].ser.total
        6000
        >>> (gain,) = results.compare("ep-bpsk", "paper")
        >>> gain.high < 1  # the whole paired interval
        True
    """

    _source: Study | None = None  # the link and the detectors, if this process measured it

    def __getstate__(self) -> dict[str, Any]:
        """The state without the `_source`, since a user's detector may not bear a copy or a pickle."""
        return {"settings": self.settings, "points": self.points}

    def rows(self) -> list[dict[str, Any]]:
        """Tidy rows, one for each point and metric: what results.csv holds, and a DataFrame takes."""
        return tidy.rate_rows(self)

    def roc_rows(self) -> list[dict[str, Any]]:
        """What roc.csv holds: a row for each point and each threshold on the log odds of activity."""
        return tidy.roc_rows(self)

    def print(self, reference: str | None = None) -> None:
        """Print every point as a table, and with a `reference`, each detector's errors over that one's."""
        print_results(self, reference)

    def latex(
        self,
        metric: str | None = None,
        *,
        only: Iterable[str] | None = None,
        names: Mapping[str, str] | None = None,
        reference: str | None = None,
    ) -> str:
        """A booktabs table for a paper, with each rate's 95% interval and its count of errors.

        Args:
            metric: One of `metrics`. By default the one that ended the study's points, such as "ser".
            only: The labels to show, in this order.
            names: From labels to the text in the table. It is escaped, so it is printed as it is.
            reference: A label. A last column then has each detector's errors over this one's.

        Returns:
            A `tabular` environment, with a row for each value of the axis and each detector.

        Example:
            >>> import unrolled
            >>> results = unrolled.evaluate(["paper"], values=[0], max_frames=20, progress=False)
            >>> print(results.latex())  # doctest: +ELLIPSIS
            % Needs ...
            $0$ & GAMP-BG-MC & ...
        """
        from unrolled.evaluation.latex import table_of

        return table_of(self, metric or self.settings.get("metric", "ser"), only, names, reference)

    def draw(
        self,
        axes: "Axes",
        metric: str = "ser",
        *,
        only: Iterable[str] | None = None,
        names: Mapping[str, str] | None = None,
        legend: bool = True,
        reference: str | None = None,
    ) -> None:
        """Draw a metric against the axis on your own Matplotlib axes, on a log scale.

        Args:
            axes: They keep what they hold already, and your fonts and sizes.
            metric: One of `figures`. "roc" needs results with one value on the axis.
            only: The labels to draw, in this order.
            names: From labels to the text in the legend.
            legend: Whether to add a legend. The curves have labels either way.
            reference: A label. Each other detector's errors are then drawn over this one's, as in `compare`.
        """
        from unrolled.plots.drawing import add_legend, draw_rates, draw_roc

        curves, name = self._curves(metric, reference, only=only, names=names)
        values = {point.value for point in self.points}
        if metric != "roc":
            artists = draw_rates(axes, curves, self.axis, metric, name)
            self._mark(axes, metric, reference)
        elif len(values) == 1:
            artists = draw_roc(axes, curves, values.pop())
        else:
            raise InputError(
                f"one pair of axes holds the roc at one value of {self.axis}: pick it with .at()"
            )
        if legend:
            add_legend(axes, artists)

    def at(self, value: float | str) -> "Results":
        """The points at one value of the axis."""
        if not (points := [point for point in self.points if point.value == value]):
            raise InputError(f"nothing was measured at {self.axis}={value!r}")
        return Results(self.settings, points)

    def figure(
        self, metric: str = "ser", *, title: str | None = None, reference: str | None = None, **options: Any
    ) -> "Figure":
        """`draw` on a new figure as wide as one column of a two-column paper, with the legend below.

        `title` replaces the link's sizes, and the `options` are `only` and `names`. "roc"
        draws missed detections against false alarms, in a panel for each value.
        """
        from unrolled.plots.figures import rate_figure, roc_figure

        curves, name = self._curves(metric, reference, **options)
        title = title_of(self) if title is None else title
        if metric == "roc":
            return roc_figure(title, curves, self.axis)
        figure = rate_figure({title: curves}, self.axis, metric, name)
        self._mark(figure.axes[0], metric, reference)
        return figure

    def _curves(self, metric: str, reference: str | None, **options: Any) -> tuple[list["Curve"], str]:
        """The curves, and the name of what they show."""
        from unrolled.evaluation.curves import curves_of, ratio_curves, with_predicted

        require_choice("metric", metric, self.figures)
        if reference is None:
            return with_predicted(curves_of(self, **options), metric), self.metrics.get(metric, metric)
        curves = ratio_curves(self, reference, metric, **options)
        (of_reference,) = curves_of(self, [reference], options.get("names"))
        return curves, f"{self.metrics[metric]} over that of\n{of_reference.name}"

    def _mark(self, axes: "Axes", metric: str, reference: str | None) -> None:
        from unrolled.plots.drawing import mark_ratios

        if reference is not None:
            mark_ratios(axes)
        elif "target" in self.settings and metric == self.settings.get("metric", "ser"):
            axes.axhline(self.settings["target"], color="grey", linewidth=0.8, linestyle=":")

    def plot(self, path: str | os.PathLike[str], metric: str = "ser", **options: Any) -> None:
        """Write `figure(metric, **options)` as `path`.png and `path`.pdf."""
        from unrolled.plots.figures import save_figure

        stem = Path(path)
        stem = stem.with_suffix("") if stem.suffix in (".png", ".pdf") else stem
        save_figure(self.figure(metric, **options), stem)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write results.json, results.csv, roc.csv and, after a search, limits.csv."""
        record = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "points": [*map(vars, self.points)],
        }
        write_text(as_path(folder) / "results.json", json.dumps(record))
        self._save_tables(as_path(folder))

    def _save_tables(self, folder: Path) -> None:
        """Write the CSV files. One that these results do not have is removed, or it would pass for theirs."""
        tables = {
            "results.csv": self.rows(),
            "roc.csv": self.roc_rows() if "roc" in self.figures else None,
            "limits.csv": tidy.limit_rows(self) if "target" in self.settings else None,
        }
        for name, rows in tables.items():
            if rows is not None:
                write_csv(folder / name, rows)
            elif (folder / name).exists():
                (folder / name).unlink()

    @classmethod
    def joined(cls, studies: Sequence["Results"]) -> "Results":
        """Studies on the same link, axis and seed as one. Where a point is in two, the longer counts.

        It refuses studies whose frames differ, and one curve that two versions of the code have measured.
        To tell, it may run a few of their frames again.
        """
        whole, sources = cls(*merged(studies)), [study._source for study in studies if study._source]
        if reason := conflict(studies, sources):
            raise InputError(f"these results cannot share a figure: {reason}. {OTHER_CODE}")
        return whole

    @classmethod
    def _read_parts(cls, folder: Path, parts: Sequence[Path]) -> "Results":
        """Stored results always open, so here a conflict is only a warning."""
        studies = [cls._read_file(part) for part in parts]
        whole = cls(*merged(studies))
        if reason := conflict(studies, []):
            warnings.warn(
                f"the parts of {folder} should not share a figure: {reason}. {OTHER_CODE}", stacklevel=3
            )
        return whole

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a results.json or its folder. A folder of such folders, as `reproduce` writes, is `joined`."""
        path = as_path(path)
        if path.is_file():
            return cls._read_file(path)
        if (path / "results.json").is_file():
            return cls._read_file(path / "results.json")
        if parts := sorted(path.glob("*/results.json")):
            return cls._read_parts(path, parts)
        if panels := sorted({part.parents[1].name for part in path.glob("*/*/results.json")}):
            raise InputError(f"{path} holds several studies; name one of its folders: {', '.join(panels)}")
        raise InputError(f"{path} holds no results.json" if path.is_dir() else f"{path} does not exist")

    @classmethod
    def _read_file(cls, path: Path) -> "Results":
        try:
            record = json.loads(path.read_bytes())
            if record["format"] != FORMAT or record["version"] not in range(1, VERSION + 1):
                raise ValueError(f"format {record['format']!r}, version {record['version']!r}")
            points = [
                Point(
                    **{
                        **point,
                        "rates": {metric: Rate(*rate) for metric, rate in point["rates"].items()},
                        "roc": point.get("roc") and Roc(*point["roc"]),
                    }
                )
                for point in record["points"]
            ]
            if missing := {"axis", "scenario", "detectors", "seed"} - set(record["settings"]):
                raise ValueError(f"its settings have no {missing.pop()}")
            return cls(record["settings"], points)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is no result file that this release can read ({error})") from None
