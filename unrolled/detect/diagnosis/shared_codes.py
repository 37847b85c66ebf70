"""Users on one code, whom no detector can tell apart."""

import numpy as np

from unrolled.common.causes import Cause

SAME = 1e-4  # the distance between columns of norm 1: files often hold few digits
MAX_LISTED = 8


def first_on_each_code(matrices: np.ndarray, up_to_a_factor: bool) -> np.ndarray:
    """For each user, the first user who has its column in all frames: [F or 1, N, K] to [K].

    A receiver cannot tell a code from a multiple of it, as fading multiplies it anyway.
    """
    columns = matrices[:: -(-len(matrices) // 4)].astype(complex)
    columns = columns.reshape(len(columns), -1, columns.shape[-1])  # codes by slot, one below the other
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    # Equal columns have equal projections, so after sorting by one, only neighbours need comparing.
    probe = np.exp(1j * np.arange(columns.shape[1]) ** 2)
    columns = columns / np.where(norms > 0, norms if up_to_a_factor else norms.max(), 1)
    if up_to_a_factor:
        columns = columns * np.exp(-1j * np.angle(probe @ columns))[:, None]
    order = np.argsort((probe @ columns[0]).real, kind="stable")
    gaps = np.linalg.norm(np.diff(columns[..., order]), axis=1).max(0)
    sizes = np.linalg.norm(columns[..., order[1:]], axis=1).min(0)
    first = np.empty_like(order)
    for group in np.split(order, 1 + np.flatnonzero(gaps >= SAME * sizes)):
        first[group] = group.min()
    return first


def listed(numbers: np.ndarray) -> str:
    words = [str(number) for number in numbers[:MAX_LISTED]] + ["more"] * (len(numbers) > MAX_LISTED)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def mark_sharing(results: dict[str, np.ndarray], first: np.ndarray) -> None:
    """Make the frames suspect in which an active user shares its code. `first` is `first_on_each_code`'s."""
    is_ambiguous = results["symbols"][:, np.bincount(first)[first] > 1].any(axis=(1, 2))
    if "cause" in results:
        results["cause"][is_ambiguous & ~results["suspect"]] = Cause.SHARED_CODE
        results["suspect"] |= is_ambiguous


def sharing_warning(first: np.ndarray, symbols: np.ndarray) -> str | None:
    """`symbols` [F, K, J] are the decisions."""
    shared = np.flatnonzero(np.bincount(first) > 1)
    if not len(shared):
        return None
    used = np.intersect1d(shared, first[symbols.any(axis=(0, 2))])
    groups = "; ".join(listed(np.flatnonzero(first == code)) for code in (used if len(used) else shared)[:3])
    found = listed(np.searchsorted(np.unique(first), used)) if len(used) else "none"
    return (
        f"users who share a code cannot be told apart, such as users {groups}. "
        f"Shared codes in use: {found}. Both count from 0"
    )
