"""Whatever a detector returns, in the form in which its errors are counted."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.kernels.loading import try_compiled
from unrolled.kinds.metric import Metric, Outcome, SharedMetric
from unrolled.link.transmit.constellation import Constellation

WORTH_COMPILING = 10**5  # symbols in a batch
SAME_SYMBOL = 1e-8  # squared distance: decisions may come in another precision than the truth
CAUSE_NAMES = {int(cause): cause.name.lower() for cause in Cause if cause}
OTHER = "other"  # a user's detector may call a frame suspect and give no cause


class SelfReport(NamedTuple):
    """What a detector says of its own result on a batch. None where it says nothing."""

    flagged: int = 0  # frames that diverged
    suspects: Mapping[str, int] | None = None  # frames, by their cause's name
    expected_errors: float | None = None

    @classmethod
    def of(cls, output: Any) -> "SelfReport":
        diverged, suspect, cause, expected = (
            None
            if (values := getattr(output, name, None)) is None
            else torch.as_tensor(values).detach().cpu()
            for name in ("diverged", "suspect", "cause", "expected_errors")
        )
        if expected is not None and not expected.isfinite().all():
            raise FloatingPointError("its expected_errors hold NaN or infinity")
        suspects = None
        if suspect is not None:
            codes = torch.zeros(suspect.shape) if cause is None else cause
            suspects = Counter(CAUSE_NAMES.get(code, OTHER) for code in codes[suspect.bool()].tolist())
        return cls(
            0 if diverged is None else int(diverged.sum()),
            suspects,
            None if expected is None else expected.double().sum().item(),
        )


class Estimate(NamedTuple):
    """What a detector found, in fields that are named as those of a `Detection`."""

    symbols: Tensor  # [F, K, J]
    mean: Tensor | None = None  # [F, K, J]
    report: SelfReport = SelfReport()
    activity: Tensor | None = None  # [F, K, J]
    channel: Tensor | None = None
    llr: Tensor | None = None  # [F, K, J, log₂Q]
    bits: Tensor | None = None  # [F, K, bits]
    crc_passed: Tensor | None = None  # [F, K]
    cause: Tensor | None = None  # [F]
    output: Any = None  # what a detector returned, as it stands
    whole_channel: Tensor | None = (
        None  # a baseline's [F, M, N or 1, K, J or 1], if `channel` is only its mean
    )
    starts: Tensor | None = None  # [F, K, J]


def without_silence(estimate: Estimate, constellation: Constellation) -> Estimate:
    """An estimate of the symbols, rounded to the points alone. It is for a link on which all are active."""
    if estimate.mean is None:
        return estimate
    indices = constellation.nearest_point(estimate.mean.to("cpu", torch.complex64))
    return estimate._replace(symbols=constellation.alphabet()[indices])


def count_plainly(
    truth: np.ndarray, decisions: np.ndarray, mean: np.ndarray, same_symbol: float
) -> np.ndarray:
    """Each frame's numerator and denominator for each metric, [metrics, 2, F]. The kernel does the same."""
    gap, is_active, decided_active = np.abs(decisions - truth) ** 2, truth != 0, decisions != 0
    wrong = gap > same_symbol
    pairs = (
        (wrong, np.ones_like(wrong)),
        (wrong.any(2, keepdims=True), np.ones_like(wrong[..., :1])),
        (is_active & ~decided_active, is_active),
        (decided_active & ~is_active, ~is_active),
        (np.abs(mean - truth) ** 2 + 0 * gap, np.abs(truth) ** 2),  # NaN in either must show
    )
    return np.array([[values.sum(axis=(1, 2), dtype=np.float64) for values in pair] for pair in pairs])


@cache
def _compiled_counters() -> dict[str, Callable[..., np.ndarray]]:
    def load() -> dict[str, Callable[..., np.ndarray]]:
        from unrolled.kernels.counting import count, roc_moments

        count(*[np.zeros((1, 1, 1), np.complex64)] * 3, SAME_SYMBOL)
        roc_moments(np.zeros((1, 1), np.int64), np.zeros((1, 1), np.float32), np.zeros(1))
        return {"count": count, "roc_moments": roc_moments}

    return try_compiled(load) or {}


def compiled_counter(name: str, symbols: int) -> Callable[..., np.ndarray] | None:
    """A counter from `kernels.counting`, if it runs here and so many symbols repay loading it."""
    return _compiled_counters().get(name) if symbols >= WORTH_COMPILING else None


def count_errors(truth: Tensor, decisions: Tensor, mean: Tensor) -> dict[str, np.ndarray]:
    """Count each frame's numerator and denominator, [2, F], for each of `METRICS`.

    The inputs are [F, K, J].
    """
    arrays = (
        t.detach().to("cpu", torch.complex64).resolve_conj().contiguous().numpy()
        for t in (truth, decisions, mean)
    )
    count: Callable[..., np.ndarray] = compiled_counter("count", truth.numel()) or count_plainly
    return dict(zip(METRICS, count(*arrays, SAME_SYMBOL), strict=True))


def _count_symbols(outcome: Outcome) -> Mapping[str, np.ndarray]:
    counts: Mapping[str, np.ndarray] = outcome.kind.count(outcome.frames, outcome.estimate)
    return counts


def of_symbols(name: str, label: str, interval: str = "share") -> Metric:
    """A metric that a `Kind` counts."""
    return SharedMetric(name, _count_symbols, label, interval)


def by_name(*metrics: Metric) -> dict[str, Metric]:
    return {metric.name: metric for metric in metrics}


METRICS = by_name(  # in the order of the counts
    of_symbols("ser", "SER"),
    of_symbols("uer", "user error rate"),
    of_symbols("missed", "missed detections"),
    of_symbols("false_alarm", "false alarms"),
    of_symbols("nmse", "NMSE", "ratio"),
)
