"""All layers for `LANES` frames at a time, so that their state stays in cache from first to last."""

from collections.abc import Callable

import numpy as np

from unrolled.kernels.constants import BASE, MAX_WIDTH, ONSET, PER_MISFIT, PER_SPARE
from unrolled.kernels.known import chain, ep, gamp, slabs, vamp
from unrolled.kernels.known.detection import Output, read_out
from unrolled.kernels.known.learned import misfit_of_slot
from unrolled.kernels.known.lmmse import linear_system
from unrolled.kernels.known.observation import load_channel, load_received, unexplained
from unrolled.kernels.known.state import CONSTELLATION, EP, GAUSSIAN, VAMP, Model, Workspace
from unrolled.kernels.loading import cached_jit, source_digest
from unrolled.kernels.simd.functions import clamp, exp, log, maximum
from unrolled.kernels.simd.lanes import LANES, kernel
from unrolled.kernels.simd.matrix import copy


@kernel
def start(model: Model, work: Workspace) -> None:
    chain.start(model, work.chain)
    slabs.start(model, work.chain, work.posterior)
    if model.linear == EP:
        ep.start(work.message, work.posterior)
    elif model.linear == VAMP:
        vamp.start(work.observation, work.spectrum, work.message, work.posterior, work.scratch)
    else:
        gamp.start(work.message, work.posterior)


@kernel
def run_layer(model: Model, layer: int, work: Workspace) -> None:
    observation, spectrum, message, activity_chain, posterior, scratch = work
    if model.linear == EP:
        ep.forward(model, layer, observation, message, posterior, scratch)
    elif model.linear == VAMP:
        vamp.forward(model, layer, observation, spectrum, message, posterior, scratch)
    else:
        gamp.forward(model, layer, observation, message, posterior, scratch)
    if model.slab == GAUSSIAN:
        slabs.gaussian_fit(message, posterior, activity_chain)
        chain.forward(model, activity_chain)
        slabs.gaussian_posterior(model, message, activity_chain, posterior)
    elif model.slab == CONSTELLATION:
        slabs.constellation_fit(model, message, posterior, activity_chain, scratch.points)
        chain.forward(model, activity_chain)
        slabs.mix(model, activity_chain, posterior)
    else:
        slabs.sparse_bayes_posterior(model, message, posterior)


@kernel
def caution(model: Model, work: Workspace) -> None:
    observation, _, message, activity_chain, posterior, scratch = work
    noise_var, spare = message.noise_var[0, 0], max(0.0, 1 - message.q.rows / observation.y.rows)
    unexplained(observation, posterior.mean, scratch.chips)
    for slot in range(message.q.columns):
        excess = maximum(misfit_of_slot(scratch.chips, slot, noise_var) - ONSET, 0.0)
        for row in range(message.v_q.rows):
            v_q = message.v_q[row, slot]
            width = clamp(v_q * observation.power[0, row] / noise_var, 1.0, MAX_WIDTH)
            message.v_q[row, slot] = v_q * exp(BASE + PER_SPARE * spare * log(width) + PER_MISFIT * excess)
    slabs.constellation_fit(model, message, posterior, activity_chain, scratch.points)
    for user in range(activity_chain.on.rows):  # the evidence of activity as it was
        for slot in range(activity_chain.on.columns):
            activity_chain.on[user, slot] = posterior.activity[user, slot] / activity_chain.odds[user, slot]
            activity_chain.off[user, slot] = posterior.silence[user, slot]
    slabs.mix(model, activity_chain, posterior)
    copy(posterior.mean, scratch.earlier)


def _build(digest: int, lanes: int) -> Callable[..., bool]:
    @cached_jit
    def detect(
        model: Model,
        work: Workspace,
        alphabet: np.ndarray,
        y: np.ndarray,
        h: np.ndarray,
        bases: np.ndarray,
        noise_var: np.ndarray,
        output: Output,
        begin: int,
        end: int,
    ) -> bool:
        """Detect the frames from `begin` to `end`. Returns whether all inputs and results were finite."""
        poison = 0.0 * digest
        for first in range(begin, end, lanes):
            if (first == begin or len(h) > 1) and not work.observation.matrix.gemm:
                poison += load_channel(h, first, len(y), work.observation)
                if model.linear == EP:
                    linear_system(work.observation)
                elif model.linear == VAMP:
                    vamp.decompose(bases, first, len(y), work.observation, work.spectrum)
                else:
                    gamp.prepare(work.observation)
            poison += load_received(y, noise_var, first, work.observation, work.message.noise_var)
            start(model, work)
            for layer in range(model.damping.rows):
                if layer == model.damping.rows - 1:
                    copy(work.posterior.mean, work.scratch.earlier)
                run_layer(model, layer, work)
            if model.is_cautious:
                caution(model, work)
            poison += read_out(model, work, alphabet, first, min(lanes, end - first), output)
        work.scratch.points[0, 0] = poison
        total = 0.0
        for lane in range(lanes):
            total += work.scratch.points[0, 0, lane]
        return total == 0

    return detect


detect = _build(source_digest(), LANES)
