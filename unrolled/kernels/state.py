"""The kernels' memory: a detector's values, and the state of a few frames, which every layer overwrites.

Symbols are laid out [D·K, J], real parts above imaginary parts. Where the modules hold log odds, the
kernels hold an (on, off) pair, which saves a logarithm and an exponential.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike

from unrolled.detector.chains.markov import RAREST
from unrolled.detector.inputs import Inputs
from unrolled.detector.learned import Correction
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.readout.suspicion import Symptoms
from unrolled.detector.slabs.gaussian import GaussianSlab
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.cholesky import padded
from unrolled.kernels.grid import Grid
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
    damping: Grid  # [layers, 3 or 2], as logits
    calibration: Grid  # [1, layers]
    chain_prior: Grid  # [1, 6]
    slab_prior: Grid  # [1, 2] as (ε, η), or [1, 3] as (a, b, β)
    points: Grid  # [Q, 2]
    hidden_weight: Grid  # the correction's; empty without one
    hidden_bias: Grid
    output_weight: Grid


class Observation(NamedTuple):
    y: Grid  # [2N, J]
    matrix: Grid  # [2N, DK]
    power: Grid  # GAMP: [N or 2N, K]. Others: each column's energy, [1, DK]
    gram: Grid  # EP over symbols: [DK, DK], its lower triangle
    scale: Grid  # [1, 1]
    noise_is_known: bool


class Spectrum(NamedTuple):
    """VAMP's own. R is the smaller dimension of H."""

    basis: Grid  # U: [2N, R]
    matrix: Grid  # UᵀH: [R, DK]
    adjoint: Grid  # its transpose, since striding through a large matrix misses the cache
    strengths: Grid  # λ: [1, R]
    y: Grid  # Uᵀy: [R, J]
    outside: Grid  # [1, 1]
    filtered: Grid  # [R, J]
    slots: Grid  # [3, J]: the sites' variance, and two factors


class Message(NamedTuple):
    q: Grid
    v_q: Grid
    input_mean: Grid
    input_variance: Grid  # EP: [DK, J]. Others: [K, J]
    residual: Grid  # [2N, J]
    noise_var: Grid  # [1, 1]


class ChainState(NamedTuple):
    on: Grid  # [K, J]: π→
    off: Grid
    transitions: Grid  # [K or 1, 5]: what the Beta beliefs expect
    odds: Grid  # [K, J]: π←
    down: Grid  # [K, J]
    up: Grid
    known_odds: float  # of being active, for all users; negative if not known
    known_p_off: float


class Posterior(NamedTuple):
    mean: Grid
    variance: Grid
    activity: Grid  # [K, J]
    silence: Grid
    beliefs: Grid  # [2K, J]: ε̂ above η̂, or δ above α


class Scratch(NamedTuple):
    chips: Grid  # [2N, J]
    v_p: Grid  # [N or 2N, J]
    users: Grid  # [K, J]
    symbols: Grid  # [DK, J]
    calibration: Grid  # [DK, J]
    points: Grid  # [2, Q]
    features: Grid  # EP: the correction's input, [FEATURES, DKJ]
    hidden: Grid
    adjustments: Grid
    factor: Grid  # EP: square, of the smaller dimension padded to whole blocks
    white: Grid  # EP: one row of that
    filters: Grid  # EP over chips: [2N, DK]
    earlier: Grid  # [DK, J]: the mean before the last layer
    symptoms: Grid  # [1, 6]


class Workspace(NamedTuple):
    observation: Observation
    spectrum: Spectrum
    message: Message
    chain: ChainState
    posterior: Posterior
    scratch: Scratch


@torch.no_grad()
def model_of(detector: UnrolledDetector, dtype: DTypeLike) -> Model:
    """The values of a stock detector."""
    layers: Any = detector.layers
    config, first = detector.config, layers[0]
    like = torch.zeros((), dtype=torch.float64)
    slab_prior: Any = (
        first.slab.prior(like).flatten() if isinstance(first.slab, GaussianSlab) else config.sbl_prior
    )
    network = (isinstance(first.linear, ExpectationPropagation) and first.linear.correction) or Correction(0)
    tables = (
        torch.stack([layer.linear.damping.logits(like) for layer in layers]),
        torch.cat([layer.linear.calibration(like) for layer in layers]),
        torch.ones(6) if first.chain is None else first.chain.prior_counts(like).flatten(),
        slab_prior,
        [(point.real, point.imag) for point in detector.constellation.points],
        *(
            weights.detach().cpu()
            for weights in (network.hidden_weight, network.hidden_bias, network.output_weight)
        ),
    )
    kinds = STAGE_CODES[config.linear], SLAB_CODES[config.slab], config.chain == "pooled", detector.parts
    return Model(*kinds, *(Grid.of(np.asarray(table), dtype) for table in tables))


def _known(prior: Any) -> tuple[float, float]:
    odds = -1.0 if prior.p_active is None else max(prior.p_active, RAREST) / max(1 - prior.p_active, RAREST)
    return odds, -1.0 if prior.p_off is None else prior.p_off


def allocate(model: Model, inputs: Inputs, dtype: DTypeLike, holds_channel: bool = True) -> Workspace:
    """Without `holds_channel`, the matrices that come from H are left empty."""
    (_, chips, users, slots), prior = inputs.sizes, inputs.side.prior or Prior()
    rows, unknowns = 2 * chips, model.dims * users
    solved, rank = (min(rows, unknowns) if model.linear == stage else 0 for stage in (EP, VAMP))
    over_symbols, sites = solved == unknowns, unknowns * slots if model.linear == EP else 0

    def grid(rows: int, columns: int = slots) -> Grid:
        return Grid(rows, columns, dtype)

    def matrix(rows: int, columns: int) -> Grid:
        return grid(rows * holds_channel, columns)

    power = matrix(rows // model.dims, users) if model.linear == GAMP else grid(1, unknowns)
    gram = grid(unknowns * over_symbols, unknowns)
    input_variance = grid(unknowns if model.linear == EP else users)
    transitions = grid(1 if model.pooled else users, 5)
    return Workspace(
        Observation(
            grid(rows), matrix(rows, unknowns), power, gram, grid(1, 1), inputs.noise_var is not None
        ),
        Spectrum(
            matrix(rows, rank),
            matrix(rank, unknowns),
            matrix(unknowns, rank),
            grid(1, rank),
            grid(rank),
            grid(1, 1),
            grid(rank),
            grid(3),
        ),
        Message(grid(unknowns), grid(unknowns), grid(unknowns), input_variance, grid(rows), grid(1, 1)),
        ChainState(
            grid(users), grid(users), transitions, grid(users), grid(users), grid(users), *_known(prior)
        ),
        Posterior(grid(unknowns), grid(unknowns), grid(users), grid(users), grid(2 * users)),
        Scratch(
            chips=grid(rows),
            v_p=grid(rows // model.dims),
            users=grid(users),
            symbols=grid(unknowns),
            calibration=grid(unknowns),
            points=grid(2, model.points.rows),
            features=grid(Correction.FEATURES, sites),
            hidden=grid(model.hidden_weight.rows, sites),
            adjustments=grid(Correction.OUTPUTS, sites),
            factor=grid(padded(solved), padded(solved)),
            white=grid(1, padded(solved)),
            filters=grid(0 if over_symbols else solved, unknowns),
            earlier=grid(unknowns),
            symptoms=grid(1, len(Symptoms._fields)),
        ),
    )
