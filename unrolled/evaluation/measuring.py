"""Measuring a study's detectors at one value of its axis."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torch import nn

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.common.console import shown
from unrolled.common.devices import move_module
from unrolled.evaluation.auto import recommend_with
from unrolled.evaluation.axis import link_record
from unrolled.evaluation.methods import DetectorLike, as_method, reference_method, resolve
from unrolled.evaluation.monte_carlo import run_point, set_thresholds
from unrolled.evaluation.noises import Told, noise_at, noise_label
from unrolled.evaluation.options import BOTH, Options
from unrolled.evaluation.points import WITH_FEEDBACK, Point
from unrolled.evaluation.priors import FITTED, Knowledge, full_label, prior_at, record
from unrolled.kinds.base import Method
from unrolled.link.base import Link
from unrolled.link.prior import Prior
from unrolled.link.simulation.noise import Likelihood
from unrolled.saving.catalogue import load_detector
from unrolled.saving.digests import digest
from unrolled.saving.names import AUTO


class Study(NamedTuple):
    """What a study measures: its detectors by label, what each is told, the link, and the options."""

    labelled: Mapping[str, DetectorLike]
    resolved: Mapping[str, Any]  # for the scenario
    priors: Mapping[str, Knowledge]
    scenario: Link
    options: Options
    marks: Mapping[str, str]  # by label: what follows it, if it is the paper's detector after an edit
    choices: dict[tuple[str, str], str]  # by label and a link's digest: what "auto" stands for there
    noises: Mapping[str, Told]

    def choice(self, label: str, link: Link, stored: str | None = None) -> str:
        """The name that "auto" stands for on a link. One that is `stored` with a point there holds."""
        key = label, digest(link_record(link))
        if stored is not None or key not in self.choices:
            self.choices[key] = stored or recommend_with(link, self.noise(label, link)).name
        return self.choices[key]

    def detector(self, label: str, link: Link) -> Any:
        """The detector to run on this link. A module is loaded once, and all else may depend on the link."""
        is_same = (
            isinstance(self.resolved[label], nn.Module) and link.constellation == self.scenario.constellation
        )
        if self.labelled[label] == AUTO:
            detector = load_detector(self.choice(label, link), link.modulation)
        else:
            detector = self.resolved[label] if is_same else resolve(self.labelled[label], link)
        if isinstance(detector, nn.Module) and self.options.device is not None:
            move_module(detector, self.options.device)
        return detector

    def runs(self, link: Link) -> dict[str, tuple[str, bool]]:
        """Each run's detector and whether the decoder is in its loop, by the run's name in tables."""
        feedback, runs = self.options.feedback, {}
        for label in self.labelled:
            name = full_label(label + self.marks[label], self.priors.get(label), link)
            name += noise_label(self.noises.get(label))
            takes_decoder = bool(feedback) and Adapter(self.detector(label, link)).uses("decoder")
            if feedback == BOTH or not takes_decoder:
                runs[name] = label, False
            if takes_decoder:
                runs[name + WITH_FEEDBACK] = label, True
        if feedback and not any(is_fed for _, is_fed in runs.values()):
            raise InputError("none of these detectors takes a decoder, so feedback would change nothing")
        return runs

    def prior(self, label: str, link: Link) -> Prior | None:
        """What a detector is told of the users' activity on this link."""
        detector, noise = self.detector(label, link), self.noise(label, link)
        return prior_at(self.priors.get(label), detector, link, self.options, noise)

    def noise(self, label: str, link: Link) -> Likelihood | None:
        """What a detector is told of the noise on this link."""
        return noise_at(self.noises.get(label), link)

    def method(
        self, label: str, is_fed: bool, link: Link, value: float, frames: int, prior: Prior | None
    ) -> Method | None:
        """A detector, ready to run so many frames. None beyond the depth that it was trained for."""
        detector, options = self.detector(label, link), self.options
        if isinstance(detector, str):
            return reference_method(detector, link, frames, options.sweeps)
        layers = int(value) if options.axis == "layers" else None
        given: dict[str, Any] = {"prior": prior, "decoder": link.packet if is_fed else None}
        given["noise"] = self.noise(label, link)
        if link.activity_statistics[0] is None:  # then the baselines learn it from what the others are told
            given["all_active"] = any(getattr(known, "p_active", None) == 1 for known in self.priors.values())
        return as_method(
            detector, link, frames, layers, options.withheld, options.device, **given, **options.asked
        )

    def measure(self, methods: Mapping[str, Method], link: Link, value: float, frames: int) -> list[Point]:
        """The methods' points on the same frames, of which there are at most so many."""
        options, thresholds = self.options, None
        if not methods:
            return []
        if options.false_alarm_rate is not None:
            thresholds = set_thresholds(
                methods, link, options.false_alarm_rate, options.max_frames, options.seed
            )
        bar = f"{options.axis}={shown(value)}" if options.progress else None
        budget = replace(options.budget, max_frames=frames)
        tallies = run_point(
            methods, link, budget, options.seed, progress=bar, thresholds=thresholds, metrics=options.metrics
        )
        snr_db = link.nominal_snr_db if isinstance(link.nominal_snr_db, int | float) else None
        return [
            Point.of(
                name, value, link.tested_noise_var(tally.frames), tally, snr_db=snr_db, ebn0_db=link.ebn0_db
            )
            for name, tally in tallies.items()
        ]

    def points(self, link: Link, value: float, names: Collection[str]) -> list[Point]:
        """Measure the `runs` of these names at one value, on the same frames."""
        methods, fitted, frames, runs = {}, {}, self.options.max_frames, self.runs(link)
        for name, (label, is_fed) in runs.items():
            if name not in names:
                continue
            prior = self.prior(label, link)
            if method := self.method(label, is_fed, link, value, frames, prior):
                methods[name] = method
            if prior is not None and self.priors[label] == FITTED:
                fitted[name] = list(record(prior).values())
        return [
            self._with_choice(
                replace(point, fitted_prior=fitted.get(point.detector)), runs[point.detector][0], link
            )
            for point in self.measure(methods, link, value, frames)
        ]

    def _with_choice(self, point: Point, label: str, link: Link) -> Point:
        """A point of "auto" with the name that it ran, also in its label."""
        if self.labelled[label] != AUTO:
            return point
        chosen = self.choice(label, link)
        return replace(
            point, detector=f"{label} ({chosen}){point.detector.removeprefix(label)}", chosen=chosen
        )
