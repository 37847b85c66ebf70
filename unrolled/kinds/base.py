"""All that training and evaluation need to know about one kind of link."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.adapter import estimate_of, require_shape
from unrolled.common.checks import InputError
from unrolled.detector.losses import Target, estimate_loss
from unrolled.kinds.choosing import Recommendation, Sample
from unrolled.kinds.estimate import METRICS, Estimate, SelfReport, count_errors
from unrolled.kinds.metric import Metric
from unrolled.link.base import Link
from unrolled.link.transmit.constellation import Constellation
from unrolled.saving.names import ENTRIES

Method = Callable[[Any], Estimate]  # of a link's frames


class Kind:
    """How the detectors of one kind of link are called, scored and trained.

    A link names its kind in `link_kind`: one of `KINDS`, or an instance of a subclass.

    The defaults suit a link whose detector is called as `detector(y, matrix, noise_var)` and estimates the
    symbols. A subclass needs only a `name`, a `purpose` and `analytic`.
    """

    name: str
    purpose: str  # completes "... is for"

    # Studies
    metrics: Mapping[str, Metric] = METRICS  # the first is "ser"
    study_metrics: Mapping[str, Metric] = {}  # further ones, which training does not count
    has_roc = False
    has_packets = False  # whether lost packets and wrong bits can be counted from its symbols
    columns: tuple[str, ...] = ("snr_db", "p_active", "users", "chips", "slots", "modulation", "activity")
    title: Mapping[str, str] = {
        "users": "K = {}",
        "chips": "N = {}",
        "slots": "J = {}",
        "activity": '"{}"',
        "p_active": "activity {}",
        "snr_db": "{} dB",
    }
    side_information: tuple[str, ...] = ("noise_var",)  # what a study may withhold, or ask for
    advice = "Check the detector's inputs, modulation and noise."  # after any detector has diverged

    # Training
    has_symbols = True  # from a constellation
    sizes: Mapping[str, int] = {"batch_size": 128, "validation_frames": 4096, "test_frames": 20_000}
    rival = "the analytic detector"
    usual_activity: Mapping[str, Any] = {}  # on the small link of `parts.check`
    matrix_key = "channel"  # the setting that a user's own matrices fill

    @property
    def takes(self) -> tuple[str, ...]:
        """The kinds whose detectors it can run."""
        return (self.name,)

    @property
    def references(self) -> Mapping[str, Any]:
        """The baselines and bounds that are given the whole frames, like a `Reference`, by name."""
        return {
            name: entry.references[self.name]
            for name, entry in ENTRIES.items()
            if self.name in entry.references
        }

    @cached_property
    def labels(self) -> dict[str, str]:
        """The labels of its metrics, by name."""
        return {name: metric.label for name, metric in self.metrics.items()}

    def with_pilots(self, pilots: Mapping[int, complex]) -> "Kind":
        """This kind, for frames whose pilots lie in these slots."""
        return self

    def default_detectors(self, link: Link) -> list[str] | None:
        """What `unrolled evaluate` runs in place of its `detectors`, which are for known channels."""
        return None

    def recommend(self, sample: Sample) -> Recommendation:
        """The shipped name to take for a link with these frames."""
        raise InputError(f"none of the shipped detectors is for {self.purpose}")

    def advice_for(self, detector: Any, others: Collection[str] = ()) -> str:
        """What to try after this module, or the detector of this name, has diverged.

        The user runs the `others` too.
        """
        return self.advice

    def obstacle(self, name: str, link: Link) -> str | None:
        """Why a reference does not hold on a link."""
        assumed = getattr(self.references.get(name), "assumes", ())
        return next((link.departures[key] for key in assumed if key in link.departures), None)

    def estimate(self, output: Any, y: Any, matrix: Any, constellation: Constellation) -> Estimate:
        """Checks what a detector returned. An output without `symbols` is rounded to the nearest ones."""
        mean, shape = estimate_of(output), (len(y), matrix.shape[-1], y.shape[-1])
        require_shape(mean, shape)
        if hasattr(output, "symbols"):
            symbols = torch.as_tensor(output.symbols)
            require_shape(symbols, shape)
        else:
            symbols = constellation.alphabet()[constellation.nearest(mean.to("cpu", torch.complex64))]
        return Estimate(symbols, mean, SelfReport.of(output))

    def scored(self, symbols: Any) -> Any:
        """What counts of the true or decided symbols [F, K, J], as a tensor or an array."""
        return symbols

    def count(self, frames: Any, estimate: Estimate) -> Mapping[str, np.ndarray]:
        """Each frame's numerator and denominator, [2, F], for those `metrics` that are `of_symbols`."""
        mean = estimate.symbols if estimate.mean is None else estimate.mean
        return count_errors(*map(self.scored, (frames.symbols, estimate.symbols, mean)))

    def roc_scores(self, frames: Any, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """Whether each user is active, and the probability that it is, both [F, ...]. It needs `has_roc`."""
        raise NotImplementedError

    def analytic(self, link: Link, **depth: int) -> nn.Module:
        """The `rival` that a trained detector is compared with, with as many `layers` if it is a stack."""
        raise NotImplementedError

    def loss(self, output: Any, frames: Any, constellation: Constellation) -> Tensor:
        """The loss of what a user's module returned, a scalar."""
        mean = estimate_of(output)
        require_shape(mean, frames.symbols.shape)
        real_and_imaginary = torch.view_as_real(mean.to(frames.symbols.dtype).resolve_conj()).transpose(0, -1)
        return estimate_loss(real_and_imaginary, Target.of(frames, constellation))

    def link(self, **settings: Any) -> Link:
        """A link of this kind, from the keys of a `scenario` config."""
        raise NotImplementedError

    def odd_sizes(self, link: Link) -> list[dict[str, int]]:
        """Changes to the link that `parts.check` tries a stack on."""
        return []
