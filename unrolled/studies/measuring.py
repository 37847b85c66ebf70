"""Measuring a study's detectors at one value of its axis."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from unrolled.common.checks import InputError
from unrolled.evaluation.methods import (
    DetectorLike,
    as_method,
    cut_to_depth,
    has_depth,
    reference_method,
    resolve,
    takes_decoder,
)
from unrolled.evaluation.monte_carlo import Budget, run_point, set_thresholds
from unrolled.evaluation.points import WITH_FEEDBACK, Point
from unrolled.kinds.base import Method
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.studies.priors import Knowledge, full_label, prior_at

BOTH = "both"


class Study(NamedTuple):
    labelled: Mapping[str, DetectorLike]
    told: Mapping[str, Knowledge]
    settings: Mapping[str, Any]

    def runs(self, link: Link) -> dict[str, tuple[str, bool]]:
        """By the name in tables: the detector's label, and whether the decoder is in its loop."""
        feedback, runs = self.settings.get("feedback", False), {}
        for label, given in self.labelled.items():
            is_able = bool(feedback) and takes_decoder(resolve(given, link))
            for is_fed in (False, True) if is_able and feedback == BOTH else (is_able,):
                runs[full_label(label, self.told.get(label), link) + WITH_FEEDBACK * is_fed] = label, is_fed
        if feedback and not any(is_fed for _, is_fed in runs.values()):
            raise InputError("none of these detectors takes a decoder, so feedback would change nothing")
        return runs

    def method(self, label: str, is_fed: bool, link: Link, layers: int | None) -> Method | None:
        """None beyond the depth that the detector was trained for."""
        detector, settings = resolve(self.labelled[label], link), self.settings
        if isinstance(detector, str):
            return reference_method(detector, link, settings["max_frames"], settings["sweeps"])
        cut = cut_to_depth(detector, layers, link) if layers is not None and has_depth(detector) else detector
        if cut is None:
            return None
        prior = prior_at(self.told.get(label), detector, link, settings)
        flags = {name: settings.get(name, False) for name in ("estimate_gains", *kind_of(link).options)}
        return as_method(
            cut, link, settings["max_frames"], settings["estimate_noise"], prior, **flags, feedback=is_fed
        )

    def measure(self, link: Link, value: float, progress: bool, names: Collection[str]) -> list[Point]:
        """These of its `runs`, on the same frames."""
        axis, settings = self.settings["axis"], self.settings
        methods = {
            name: method
            for name, run in self.runs(link).items()
            if name in names and (method := self.method(*run, link, int(value) if axis == "layers" else None))
        }
        if not methods:
            return []
        budget = Budget(
            **{
                key: settings[key]
                for key in ("target_errors", "max_frames", "metric", "target")
                if key in settings
            }
        )
        thresholds = None
        if "false_alarm_rate" in settings:
            thresholds = set_thresholds(
                methods, link, settings["false_alarm_rate"], budget.max_frames, settings["seed"]
            )
        bar = f"{axis}={value:g}" if progress else None
        tallies = run_point(methods, link, budget, settings["seed"], progress=bar, thresholds=thresholds)
        snr_db = link.nominal_snr_db if isinstance(link.nominal_snr_db, int | float) else None
        return [
            Point.of(
                name, value, link.tested_noise_var(tally.frames), tally, snr_db=snr_db, ebn0_db=link.ebn0_db
            )
            for name, tally in tallies.items()
        ]
