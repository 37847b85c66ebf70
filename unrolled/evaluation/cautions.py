"""Putting into words what detectors say of their own results."""

from collections.abc import Iterator, Mapping

LIKELY_CAUSES = {
    "structure": (
        "What the result leaves of y is not white, so the model does not fit. Likely cause: fading that "
        "differs between chips or slots, a timing or frequency offset (the ofdm receivers follow these), "
        "other codes or another constellation"
    ),
    "doubt": (
        "The detector expects many errors itself. Likely cause: too many active users, too low an SNR, "
        "or a model that does not fit"
    ),
    "unsettled": "The layers had not settled. Likely cause: too few layers, a heavy load or correlated chips",
    "excess": (
        "The result leaves more of y than the given σ² accounts for. Likely cause: too low a σ², an error in "
        "the channel, another constellation, or too many active users"
    ),
    "copies": "Several users have the same data. Likely cause: a small link at a very high SNR",
    "shared_code": "A user who was found active shares its code, and may be another",
    "crowded": "A slot has nearly as many active users as chips, so others would explain it as well",
    "other": "The detector gives no cause",
}
CHANCE_SHARE = 0.01  # of the frames: as many may be suspect on a link that fits
OVERCONFIDENT, ENOUGH_ERRORS = 1.5, 100  # real errors over expected ones, and how many it takes to say so


def divergence_warning(who: str, flagged: int, frames: int, advice: str) -> str:
    fault = f"{who} diverged on {flagged:,} of {frames:,} frames: its result does not explain y"
    return f"warning: {fault}. {advice}"


def suspicion_warnings(runs: Mapping[str, tuple[Mapping[str, int], int]]) -> Iterator[str]:
    """One line for each cause but divergence. `runs` has each one's suspects by cause, and its frames."""
    for cause, words in LIKELY_CAUSES.items():
        counts = [
            f"{suspects[cause]:,} of {frames:,} from {who}"
            for who, (suspects, frames) in runs.items()
            if suspects.get(cause, 0) > CHANCE_SHARE * frames
        ]
        if counts:
            yield f"warning: suspect frames: {'; '.join(counts)}. {words}."


def is_overconfident(errors: float, expected_errors: float | None) -> bool:
    return expected_errors is not None and errors >= max(ENOUGH_ERRORS, OVERCONFIDENT * expected_errors)
