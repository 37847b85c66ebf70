"""`detector.linear.shared_solve` for one frame at a time, which stays in cache. A lane holds one user.

A `LaneMatrix` here has a complex row for each chip, or for each antenna and slot, and the users along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unrolled.kernels.constants import LOADING, MAX_ESTIMATE, MIN_LEVERAGE, MIN_PRECISION
from unrolled.kernels.loading import cached_jit, source_digest
from unrolled.kernels.simd.complex_lanes import Complex, complex_of, conj, get, put, squared
from unrolled.kernels.simd.functions import clamp, maximum, minimum
from unrolled.kernels.simd.lanes import LANES, inlined, kernel, sum_of_lanes
from unrolled.kernels.simd.matrix import LaneMatrix, spread

BLOCK = 4  # rows that share each load. Their number is padded to a multiple of it


class Work(NamedTuple):
    mean: LaneMatrix  # row j·M + m
    shift: LaneMatrix
    weighted: LaneMatrix  # a row for each chip
    users: LaneMatrix  # real: the energy of each code, and a group's variance
    variance: LaneMatrix  # real, a row for each slot
    gain: LaneMatrix
    v_q: LaneMatrix
    square: LaneMatrix  # a row for each chip, and the chips along it
    error: np.ndarray  # [N, J·M]
    solved: np.ndarray  # [J·M, N]
    covariance: np.ndarray  # [N, N]
    whitening: np.ndarray


@inlined
def _number(value: Complex) -> complex:
    return complex(sum_of_lanes(value.real), sum_of_lanes(value.imag))


@inlined
def _plus(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a·b, as four fused operations."""
    real, imag = total.real + a.real * b.real, total.imag + a.real * b.imag
    return complex_of(real - a.imag * b.imag, imag + a.imag * b.real)


@kernel
def sum_over_users(codes: LaneMatrix, top: int, rows: LaneMatrix, out: np.ndarray, is_triangle: bool) -> None:
    """out[n, r] = Σ_k codes[top + n, k]·rows[r, k], or only its lower triangle."""
    for r in range(0, out.shape[1], BLOCK):
        for chip in range(r if is_triangle else 0, len(out)):
            a = b = c = d = complex_of(spread(rows, 0.0), 0.0)
            for k in range(rows.columns):
                code = get(codes, top + chip, k)
                a, b = _plus(a, code, get(rows, r, k)), _plus(b, code, get(rows, r + 1, k))
                c, d = _plus(c, code, get(rows, r + 2, k)), _plus(d, code, get(rows, r + 3, k))
            out[chip, r], out[chip, r + 1] = _number(a), _number(b)
            out[chip, r + 2], out[chip, r + 3] = _number(c), _number(d)


@inlined
def _in_lanes(like: LaneMatrix, number: complex) -> Complex:
    return complex_of(spread(like, number.real), number.imag)


@kernel
def sum_over_chips(
    codes: LaneMatrix, top: int, weights: np.ndarray, out: LaneMatrix, is_triangle: bool
) -> None:
    """out[r, k] = Σ_n weights[r, n]·codes[top + n, k]."""
    for k in range(out.columns):
        for r in range(0, len(weights), BLOCK):
            a = b = c = d = complex_of(spread(out, 0.0), 0.0)
            for chip in range(r + BLOCK if is_triangle else weights.shape[1]):
                code = get(codes, top + chip, k)
                a = _plus(a, code, _in_lanes(out, weights[r, chip]))
                b = _plus(b, code, _in_lanes(out, weights[r + 1, chip]))
                c = _plus(c, code, _in_lanes(out, weights[r + 2, chip]))
                d = _plus(d, code, _in_lanes(out, weights[r + 3, chip]))
            put(a, out, r, k)
            put(b, out, r + 1, k)
            put(c, out, r + 2, k)
            put(d, out, r + 3, k)


@kernel
def whiten(covariance: np.ndarray, noise: float, rows: LaneMatrix, whitening: np.ndarray) -> None:
    """From the lower triangle of SVSᴴ to L⁻¹, where LLᴴ = SVSᴴ + noise·I. No pivot is below the noise.

    It eliminates in place, with the lanes along the `rows`: each emptied column takes one of the inverse.
    """
    chips = len(covariance)
    for row in range(chips):
        for column in range(row + 1):
            entry = covariance[row, column]
            rows[2 * row, 0, column], rows[2 * row + 1, 0, column] = entry.real, entry.imag
            rows[2 * column, 0, row], rows[2 * column + 1, 0, row] = entry.real, -entry.imag
    for step in range(chips):
        scale = 1 / (max(rows[2 * step, 0, step], 0.0) + noise)
        rows[2 * step, 0, step], rows[2 * step + 1, 0, step], root = 1.0, 0.0, np.sqrt(scale)
        for column in range(step + 1):
            whitening[step, column] = complex(
                rows[2 * step, 0, column] * root, rows[2 * step + 1, 0, column] * root
            )
        for row in range(step + 1, chips):
            covariance[row, step] = complex(
                rows[2 * row, 0, step] * -scale, rows[2 * row + 1, 0, step] * -scale
            )
            rows[2 * row, 0, step] = rows[2 * row + 1, 0, step] = 0.0
        for row in range(step + 1, chips):
            multiple = _in_lanes(rows, covariance[row, step])
            for block in range(rows.columns):
                put(_plus(get(rows, row, block), multiple, get(rows, step, block)), rows, row, block)


@kernel
def apply_inverse(work: Work, first: int, last: int, noise: float) -> float:
    """conj(L⁻ᴴL⁻¹·error) for these of the error's columns, which take the lanes.

    Returns the energy of noise·C⁻¹·error, which is what the LMMSE fit leaves of them.
    """
    whitening, values, chips, left = work.whitening, work.square, len(work.whitening), 0.0
    for start in range(first, last, LANES):
        count = min(LANES, last - start)
        for chip in range(chips):
            for lane in range(count):
                entry = work.error[chip, start + lane]
                values[2 * chip, 0, lane], values[2 * chip + 1, 0, lane] = entry.real, entry.imag
        for row in range(chips - 1, -1, -1):  # from the last, so that it can work in place
            white = complex_of(spread(values, 0.0), 0.0)
            for chip in range(row + 1):
                white += get(values, chip, 0) * _in_lanes(values, whitening[row, chip])
            put(conj(white), values, row, 0)
        for chip in range(chips):
            total = complex_of(spread(values, 0.0), 0.0)
            for row in range(chip, chips):
                total += get(values, row, 0) * _in_lanes(values, whitening[row, chip])
            put(total, values, chip, 0)
            for lane in range(count):
                real, imag = values[2 * chip, 0, lane], values[2 * chip + 1, 0, lane]
                work.solved[start + lane, chip] = complex(real, imag)
                left += (noise * real) ** 2 + (noise * imag) ** 2
    return left


@kernel
def solve_group(
    codes: LaneMatrix, top: int, work: Work, first: int, last: int, antennas: int, noise_var: float
) -> float:
    """These slots' gains and cavity variances, and all that `apply_inverse` finds."""
    users, chips, load = work.users, len(work.covariance), spread(codes, 0.0)
    for k in range(users.columns):
        total = spread(codes, 0.0)
        for slot in range(first, last):
            total += work.variance[slot, k]
        users[1, k] = total / (last - first)
        load += users[0, k] * users[1, k]
        for chip in range(chips):
            put(conj(get(codes, top + chip, k)) * users[1, k], work.weighted, chip, k)
    noise = noise_var + LOADING * sum_of_lanes(load)
    sum_over_users(codes, top, work.weighted, work.covariance, True)
    whiten(work.covariance, noise, work.square, work.whitening)
    sum_over_chips(codes, top, work.whitening, work.weighted, True)
    for k in range(users.columns):
        gain, variance = spread(codes, 0.0), users[1, k]
        for chip in range(chips):
            gain += squared(get(work.weighted, chip, k))
        gain = maximum(gain, MIN_LEVERAGE / variance)
        v_q = maximum(1.0 / gain - variance, minimum(noise / maximum(users[0, k], MIN_PRECISION), variance))
        for slot in range(first, last):
            work.gain[slot, k], work.v_q[slot, k] = gain, v_q
    left: float = apply_inverse(work, first * antennas, last * antennas, noise)
    return left


@kernel
def find_error(codes: LaneMatrix, top: int, values: LaneMatrix, y: np.ndarray, error: np.ndarray) -> float:
    """y [M, 2, N, J] less the signal of these values. Returns its energy."""
    sum_over_users(codes, top, values, error, False)
    (antennas, _, chips, slots), energy = y.shape, 0.0
    for chip in range(chips):
        for r in range(slots * antennas):
            slot, antenna = divmod(r, antennas)
            error[chip, r] = complex(y[antenna, 0, chip, slot], y[antenna, 1, chip, slot]) - error[chip, r]
            energy += error[chip, r].real ** 2 + error[chip, r].imag ** 2
    return energy


@kernel
def _load(values: np.ndarray, frame: int, lane_matrix: LaneMatrix) -> None:
    """From [parts, K, J, F] to the row j·parts + part."""
    (parts, users, slots, _), own = values.shape, np.uintp(frame)
    for part in range(parts):
        for k in range(users // LANES):
            for slot in range(slots):
                for lane in range(LANES):
                    lane_matrix[slot * parts + part, k, lane] = values[
                        part, np.uintp(k * LANES + lane), slot, own
                    ]
        for user in range(users - users % LANES, users):
            for slot in range(slots):
                lane_matrix[slot * parts + part, 0, user] = values[part, user, slot, own]


@kernel
def _store(lane_matrix: LaneMatrix, frame: int, values: np.ndarray) -> None:
    (parts, users, slots, _), own = values.shape, np.uintp(frame)
    for part in range(parts):
        for k in range(users // LANES):
            for slot in range(slots):
                for lane in range(LANES):
                    values[part, np.uintp(k * LANES + lane), slot, own] = lane_matrix[
                        slot * parts + part, k, lane
                    ]
        for user in range(users - users % LANES, users):
            for slot in range(slots):
                values[part, user, slot, own] = lane_matrix[slot * parts + part, 0, user]


def _build(digest: int, lanes: int) -> Callable[..., int]:
    @cached_jit
    def run(
        codes: LaneMatrix,
        work: Work,
        groups: np.ndarray,
        given: tuple[np.ndarray, ...],
        y: np.ndarray,
        noise_var: np.ndarray,
        found: tuple[np.ndarray, ...],
        error: np.ndarray,
    ) -> int:
        """From the sites' means and variances to q and v_q, and to the fit's `error` unless that is empty."""
        (antennas, _, _, slots, frames), chips = y.shape, len(work.covariance)
        for frame in range(frames):
            top, first, left = frame * chips % (codes.rows // 2), 0, 0.0
            for row in range(work.mean.rows):  # an earlier frame's overflow must not stay in the padding
                work.mean[row, codes.columns - 1] = 0.0
            _load(given[0], frame, work.mean)
            _load(given[1], frame, work.variance)
            for k in range(codes.columns):
                work.users[0, k] = 0.0
                for chip in range(chips):
                    work.users[0, k] += squared(get(codes, top + chip, k))
            find_error(codes, top, work.mean, y[..., frame], work.error)
            for size in groups:
                left += solve_group(codes, top, work, first, first + size, antennas, noise_var[frame])
                first += size
            sum_over_chips(codes, top, work.solved, work.shift, False)
            for slot in range(slots):
                for k in range(codes.columns):
                    scale, variance = 1.0 / work.gain[slot, k], work.variance[slot, k]
                    leverage = variance / (variance + work.v_q[slot, k])
                    for r in range(slot * antennas, (slot + 1) * antennas):
                        mean, shift = get(work.mean, r, k), conj(get(work.shift, r, k)) * scale
                        q, top_q = mean + shift, MAX_ESTIMATE
                        put(
                            complex_of(clamp(q.real, -top_q, top_q), clamp(q.imag, -top_q, top_q)),
                            work.shift,
                            r,
                            k,
                        )
                        put(mean + shift * leverage, work.mean, r, k)
            _store(work.shift, frame, found[0])
            _store(work.v_q, frame, found[1])
            if len(error) and len(groups) == slots:
                error[frame] = left
            elif len(error):  # each slot's fit has that slot's variances, and not its group's
                error[frame] = find_error(codes, top, work.mean, y[..., frame], work.error)
        return digest + lanes

    return run


run = _build(source_digest(), LANES)
