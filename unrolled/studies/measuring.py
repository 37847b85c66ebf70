"""Measuring a study's detectors: at one value of its axis, at all of them, and between them for a target."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from unrolled.common.checks import InputError
from unrolled.common.devices import move_module
from unrolled.detector.adapter import Adapter
from unrolled.evaluation.limits import halfway
from unrolled.evaluation.methods import DetectorLike, as_method, reference_method, resolve
from unrolled.evaluation.monte_carlo import run_point, set_thresholds
from unrolled.evaluation.options import BOTH, Options
from unrolled.evaluation.points import WITH_FEEDBACK, Point
from unrolled.kinds.base import Method
from unrolled.link.base import Link
from unrolled.studies.axis import links_along, usual_resolution
from unrolled.studies.priors import Knowledge, full_label, prior_at
from unrolled.studies.results import Results
from unrolled.studies.resuming import AFTER_RUNNING, fingerprints, metric_digests


class Study(NamedTuple):
    labelled: Mapping[str, DetectorLike]
    resolved: Mapping[str, Any]  # for the scenario
    priors: Mapping[str, Knowledge]
    scenario: Link
    options: Options
    folder: Path | None
    marks: Mapping[str, str]  # by label: what follows it, if it is the paper's detector after an edit

    def detector(self, label: str, link: Link) -> Any:
        """A module is loaded once. All else may depend on the link."""
        is_same = (
            isinstance(self.resolved[label], nn.Module) and link.constellation == self.scenario.constellation
        )
        detector = self.resolved[label] if is_same else resolve(self.labelled[label], link)
        if isinstance(detector, nn.Module) and self.options.device is not None:
            move_module(detector, self.options.device)
        return detector

    def runs(self, link: Link) -> dict[str, tuple[str, bool]]:
        """By the name in tables: the detector's label, and whether the decoder is in its loop."""
        feedback, runs = self.options.feedback, {}
        for label in self.labelled:
            is_able = bool(feedback) and Adapter(self.detector(label, link)).uses("decoder")
            for is_fed in (False, True) if is_able and feedback == BOTH else (is_able,):
                name = full_label(label + self.marks[label], self.priors.get(label), link)
                runs[name + WITH_FEEDBACK * is_fed] = label, is_fed
        if feedback and not any(is_fed for _, is_fed in runs.values()):
            raise InputError("none of these detectors takes a decoder, so feedback would change nothing")
        return runs

    def method(self, label: str, is_fed: bool, link: Link, value: float) -> Method | None:
        """None beyond the depth that the detector was trained for."""
        detector, options = self.detector(label, link), self.options
        if isinstance(detector, str):
            return reference_method(detector, link, options.max_frames, options.sweeps)
        layers = int(value) if options.axis == "layers" else None
        given = {
            "prior": prior_at(self.priors.get(label), detector, link, options),
            "decoder": link.packet if is_fed else None,
        }
        return as_method(
            detector,
            link,
            options.max_frames,
            layers,
            options.withheld,
            options.device,
            **given,
            **options.asked,
        )

    def points(self, link: Link, value: float, names: Collection[str]) -> list[Point]:
        """These of its `runs`, on the same frames."""
        options, runs = self.options, self.runs(link).items()
        methods = {
            name: method for name, run in runs if name in names and (method := self.method(*run, link, value))
        }
        if not methods:
            return []
        thresholds = None
        if options.false_alarm_rate is not None:
            thresholds = set_thresholds(
                methods, link, options.false_alarm_rate, options.max_frames, options.seed
            )
        bar = f"{options.axis}={value:g}" if options.progress else None
        tallies = run_point(
            methods,
            link,
            options.budget,
            options.seed,
            progress=bar,
            thresholds=thresholds,
            metrics=options.metrics,
        )
        snr_db = link.nominal_snr_db if isinstance(link.nominal_snr_db, int | float) else None
        return [
            Point.of(
                name, value, link.tested_noise_var(tally.frames), tally, snr_db=snr_db, ebn0_db=link.ebn0_db
            )
            for name, tally in tallies.items()
        ]

    def _add_points(self, results: Results, value: float, link: Link, names: Iterable[str]) -> None:
        done = {point.detector for point in results.points if point.value == value}
        if not (names := set(names) - done):
            return
        try:
            results.points += self.points(link, value, names)
        finally:  # a point that is interrupted has run the detectors too
            if self.folder is not None and results.points:
                results.settings[AFTER_RUNNING] = fingerprints(self.labelled, self.resolved) | metric_digests(
                    self.options.metrics
                )
                results.save(self.folder)
        if not any(point.value == value for point in results.points):
            raise InputError(f"none of the detectors was trained for {value} layers")

    def _search(self, results: Results, values: list[float]) -> None:
        """Halve the gap around each detector's crossing."""
        axis = self.options.axis
        step = self.options.resolution or usual_resolution(axis, values)
        for place in range(len(results.curves())):
            tried = set()
            while (
                middle := halfway(limit := results.limits()[place], step)
            ) is not None and middle not in tried:
                tried.add(middle)
                self._add_points(
                    results, middle, links_along(self.scenario, axis, [middle])[middle], [limit.detector]
                )

    def complete(self, results: Results, links: Mapping[float, Link]) -> None:
        """Add the points that the results lack."""
        if self.scenario.is_recorded:  # earlier releases stated the whole set's σ²
            noise_var_of = self.scenario.tested_noise_var
            results.points = [
                replace(point, noise_var=noise_var_of(point.frames)) for point in results.points
            ]
        for value, link in links.items():
            self._add_points(results, value, link, self.runs(link))
        if self.options.target is not None:
            self._search(results, list(links))
        if self.folder is not None:  # a full disk may have left them behind results.json
            results._save_tables(self.folder)
