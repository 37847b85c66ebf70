"""The kernels' memory: a detector's values, and the state of a few frames, which every layer overwrites.

Symbols are laid out [D·K, J], real parts above imaginary parts. Where the modules hold log odds, the
kernels hold an (on, off) pair, which saves a logarithm and an exponential.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike

from unrolled.detector.inputs import Inputs
from unrolled.detector.learned import Correction
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.readout.suspicion import Symptoms
from unrolled.detector.slabs.gaussian import GaussianSlab
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.constants import RAREST
from unrolled.kernels.simd.cholesky import padded
from unrolled.kernels.simd.matrix import LaneMatrix
from unrolled.link.prior import Prior

GAMP, EP, VAMP = range(3)
STAGE_CODES = {"gamp": GAMP, "ep": EP, "vamp": VAMP}
GAUSSIAN, CONSTELLATION, SPARSE_BAYES = range(3)
SLAB_CODES = {"gaussian": GAUSSIAN, "constellation": CONSTELLATION, "sbl": SPARSE_BAYES}


class Model(NamedTuple):
    linear: int
    slab: int
    pooled: bool
    dims: int
    is_cautious: bool
    damping: LaneMatrix  # [layers, 3 or 2], as logits
    damping_power: LaneMatrix  # EP's, [1, layers]; empty where it damps the moments
    calibration: LaneMatrix  # [1, layers]
    chain_prior: LaneMatrix  # [1, 6]
    slab_prior: LaneMatrix  # [1, 2] as (ε, η), or [1, 3] as (a, b, β)
    points: LaneMatrix  # [Q, 2]
    hidden_weight: LaneMatrix  # the correction's; empty without one
    hidden_bias: LaneMatrix  # [layers, hidden]
    output_weight: LaneMatrix


class Observation(NamedTuple):
    y: LaneMatrix  # [2N, J]
    matrix: LaneMatrix  # [2N, DK]
    power: LaneMatrix  # GAMP: [N or 2N, K]. Others: each column's energy, [1, DK]
    gram: LaneMatrix  # EP over symbols: [DK, DK], its lower triangle
    scale: LaneMatrix  # [1, 1]
    noise_is_known: bool


class Spectrum(NamedTuple):
    """VAMP's own. R is the smaller dimension of H."""

    basis: LaneMatrix  # U: [2N, R]
    matrix: LaneMatrix  # UᵀH: [R, DK]
    adjoint: LaneMatrix  # its transpose, since striding through a large matrix misses the cache
    strengths: LaneMatrix  # λ: [1, R]
    y: LaneMatrix  # Uᵀy: [R, J]
    outside: LaneMatrix  # [1, 1]
    filtered: LaneMatrix  # [R, J]
    slots: LaneMatrix  # [3, J]: the sites' variance, and two factors


class Message(NamedTuple):
    q: LaneMatrix
    v_q: LaneMatrix
    input_mean: LaneMatrix
    input_variance: LaneMatrix  # EP: [DK, J]. Others: [K, J]
    residual: LaneMatrix  # [2N, J]
    noise_var: LaneMatrix  # [1, 1]


class ChainState(NamedTuple):
    on: LaneMatrix  # [K, J]: π→
    off: LaneMatrix
    transitions: LaneMatrix  # [K or 1, 5]: what the Beta beliefs expect
    odds: LaneMatrix  # [K, J]: π←
    down: LaneMatrix  # [K, J]
    up: LaneMatrix
    known_odds: float  # of being active, for all users; negative if not known
    known_p_off: float


class Posterior(NamedTuple):
    mean: LaneMatrix
    variance: LaneMatrix
    activity: LaneMatrix  # [K, J]
    silence: LaneMatrix
    beliefs: LaneMatrix  # [2K, J]: ε̂ above η̂, or δ above α


class Scratch(NamedTuple):
    chips: LaneMatrix  # [2N, J]
    v_p: LaneMatrix  # [N or 2N, J]
    users: LaneMatrix  # [K, J]
    symbols: LaneMatrix  # [DK, J]
    calibration: LaneMatrix  # [DK, J]
    points: LaneMatrix  # [2, Q]
    features: LaneMatrix  # EP: the correction's input, [FEATURES, DKJ]
    hidden: LaneMatrix
    adjustments: LaneMatrix
    factor: LaneMatrix  # EP: square, of the smaller dimension padded to whole blocks
    white: LaneMatrix  # EP: one row of that
    filters: LaneMatrix  # EP over chips: [2N, DK]
    earlier: LaneMatrix  # [DK, J]: the mean before the last layer
    symptoms: LaneMatrix  # [1, 6]


class Workspace(NamedTuple):
    observation: Observation
    spectrum: Spectrum
    message: Message
    chain: ChainState
    posterior: Posterior
    scratch: Scratch


@torch.no_grad()
def _layer_bias(stage: Any) -> Any:
    bias = getattr(stage, "layer_bias", None)  # only EP has one
    return 0 if bias is None else bias


def model_of(detector: UnrolledDetector, dtype: DTypeLike) -> Model:
    """The values of a built-in detector."""
    layers: Any = detector.layers
    config, first = detector.config, layers[0]
    like = torch.zeros((), dtype=torch.float64)
    slab_prior: Any = (
        first.slab.prior(like).flatten() if isinstance(first.slab, GaussianSlab) else config.sbl_prior
    )
    network = (isinstance(first.linear, ExpectationPropagation) and first.linear.correction) or Correction(0)
    biases = torch.stack([network.hidden_bias.double() + _layer_bias(layer.linear) for layer in layers])
    tables = (
        torch.stack([layer.linear.damping.logits(like) for layer in layers]),
        [layer.linear.damping_power(like).item() for layer in layers if config.damping_power is not None],
        torch.cat([layer.linear.calibration(like) for layer in layers]),
        torch.ones(6) if first.chain is None else first.chain.prior_counts(like).flatten(),
        slab_prior,
        [(point.real, point.imag) for point in detector.constellation.points],
        *(weights.detach().cpu() for weights in (network.hidden_weight, biases, network.output_weight)),
    )
    kinds = STAGE_CODES[config.linear], SLAB_CODES[config.slab], config.chain == "pooled", detector.parts
    return Model(
        *kinds, config.last == "caution", *(LaneMatrix.of(np.asarray(table), dtype) for table in tables)
    )


def _known(prior: Any) -> tuple[float, float]:
    odds = -1.0 if prior.p_active is None else max(prior.p_active, RAREST) / max(1 - prior.p_active, RAREST)
    return odds, -1.0 if prior.p_off is None else prior.p_off


def allocate(model: Model, inputs: Inputs, dtype: DTypeLike, holds_channel: bool = True) -> Workspace:
    """Without `holds_channel`, the matrices that come from H are left empty."""
    (_, chips, users, slots), prior = inputs.sizes, inputs.side.prior or Prior()
    rows, unknowns = 2 * chips, model.dims * users
    solved, rank = (min(rows, unknowns) if model.linear == stage else 0 for stage in (EP, VAMP))
    over_symbols, sites = solved == unknowns, unknowns * slots if model.linear == EP else 0

    def lane_matrix(rows: int, columns: int = slots) -> LaneMatrix:
        return LaneMatrix(rows, columns, dtype)

    def matrix(rows: int, columns: int) -> LaneMatrix:
        return lane_matrix(rows * holds_channel, columns)

    power = matrix(rows // model.dims, users) if model.linear == GAMP else lane_matrix(1, unknowns)
    gram = lane_matrix(unknowns * over_symbols, unknowns)
    input_variance = lane_matrix(unknowns if model.linear == EP else users)
    transitions = lane_matrix(1 if model.pooled else users, 5)
    return Workspace(
        Observation(
            lane_matrix(rows),
            matrix(rows, unknowns),
            power,
            gram,
            lane_matrix(1, 1),
            inputs.noise_var is not None,
        ),
        Spectrum(
            matrix(rows, rank),
            matrix(rank, unknowns),
            matrix(unknowns, rank),
            lane_matrix(1, rank),
            lane_matrix(rank),
            lane_matrix(1, 1),
            lane_matrix(rank),
            lane_matrix(3),
        ),
        Message(
            lane_matrix(unknowns),
            lane_matrix(unknowns),
            lane_matrix(unknowns),
            input_variance,
            lane_matrix(rows),
            lane_matrix(1, 1),
        ),
        ChainState(
            lane_matrix(users),
            lane_matrix(users),
            transitions,
            lane_matrix(users),
            lane_matrix(users),
            lane_matrix(users),
            *_known(prior),
        ),
        Posterior(
            lane_matrix(unknowns),
            lane_matrix(unknowns),
            lane_matrix(users),
            lane_matrix(users),
            lane_matrix(2 * users),
        ),
        Scratch(
            chips=lane_matrix(rows),
            v_p=lane_matrix(rows // model.dims),
            users=lane_matrix(users),
            symbols=lane_matrix(unknowns),
            calibration=lane_matrix(unknowns),
            points=lane_matrix(2, model.points.rows),
            features=lane_matrix(model.hidden_weight.columns, sites),
            hidden=lane_matrix(model.hidden_weight.rows, sites),
            adjustments=lane_matrix(Correction.OUTPUTS, sites),
            factor=lane_matrix(padded(solved), padded(solved)),
            white=lane_matrix(1, padded(solved)),
            filters=lane_matrix(0 if over_symbols else solved, unknowns),
            earlier=lane_matrix(unknowns),
            symptoms=lane_matrix(1, len(Symptoms._fields)),
        ),
    )
