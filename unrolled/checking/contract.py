"""Holding each message of a stack to the shapes that `state` documents."""

from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.detector.inputs import Inputs
from unrolled.detector.losses import Target
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import ChainState, Decision, Fit, Message, Posterior, State
from unrolled.receiver.base import FadingSlab

FIELDS: dict[type, dict[str, str]] = {
    Message: {"q": "D, K, J, F", "v_q": "D or 1, K, J, F", "noise_var": "F"},
    Fit: {"evidence": "K, J or 1, F", "mean": "D, K, J, F", "variance": "D or 1, K, J, F"},
    ChainState: {"log_odds": "K, J or 1, F"},
    Posterior: {"mean": "D, K, J, F", "variance": "D or 1, K, J, F", "log_odds": "K, J or 1, F"},
    Decision: {"indices": "K, J, F", "activity": "K, J, F"},
    State: {"evidence": "K, J or 1, F"},
}


def require_contract(detector: UnrolledDetector, frames: Any, inputs: Inputs) -> None:
    """Call each part in turn, so that a wrong shape is caught before it is broadcast into the next."""
    count, users, slots = frames.symbols.shape
    observation, antennas = detector.observe(inputs), getattr(inputs, "antennas", 0)
    dims = 2 * antennas or detector.parts
    sizes = {"D": [dims], "D or 1": [dims, 1], "K": [users], "J": [slots], "F": [count], "J or 1": [slots]}
    if antennas:  # they share one variance, and activity may hold for the frame
        sizes |= {"D or 1": [1], "J or 1": [slots, 1]}

    def held(kind: type, result: Any, source: str) -> Any:
        if not isinstance(result, kind):
            raise InputError(f"{source} must return a {kind.__name__}, not a {type(result).__name__}")
        for field, axes in FIELDS[kind].items():
            values, allowed = getattr(result, field), [sizes[axis] for axis in axes.split(", ")]
            shape = list(values.shape) if isinstance(values, Tensor) else []
            if len(shape) != len(allowed) or any(n not in ns for n, ns in zip(shape, allowed, strict=True)):
                expected = [options[0] for options in allowed]
                named = axes if antennas else axes.replace("J or 1", "J")
                raise InputError(f"{source} gave {field} the shape {shape}, not [{named}] = {expected}")
            if field != "indices" and values.dtype != torch.float32:
                raise InputError(f"{source} gave {field} as {values.dtype}, though its input was float32")
        return result

    system, state = detector.start(observation)
    held(ChainState, state.chain, "the chain's start")
    held(Posterior, state.posterior, "the slab's start")
    held(Message, state.message, "the linear stage's start")
    for layer in detector.layers:
        message = held(Message, layer.linear(system, state.message, state.posterior), "the linear stage")
        fit = held(Fit, layer.slab.fit(message, state.posterior.beliefs), "the slab's fit")
        chain = (
            state.chain
            if layer.chain is None
            else held(ChainState, layer.chain(fit.evidence, state.chain), "the chain")
        )
        held(Posterior, layer.slab.posterior(message, fit, chain.log_odds), "the slab's posterior")
        state = held(State, layer(system, state), "the layer")
        for kind, result in (
            (Message, state.message),
            (ChainState, state.chain),
            (Posterior, state.posterior),
        ):
            held(kind, result, "the layer")
    state = held(State, detector.finish(observation, state), "the last stage")
    held(Posterior, state.posterior, "the last stage")
    if isinstance(layer.slab, FadingSlab):
        held(Decision, layer.slab.read(state.posterior, detector.constellation).decision, "the slab's read")
    else:
        held(Decision, layer.slab.read_out(state.posterior, detector.constellation), "the slab's read_out")
    target = Target.of(frames, detector.constellation, getattr(observation, "unit", None))
    if (loss := layer.slab.loss(state.posterior, target)).ndim:
        raise InputError(f"the slab's loss must be a scalar, but has the shape {list(loss.shape)}")
