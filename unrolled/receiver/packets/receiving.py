"""Running a receiver's own layers on packets that start in any slot."""

from collections import deque
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_count
from unrolled.common.modules import with_members
from unrolled.common.tensors import constant, without_autocast
from unrolled.detector.chains.markov import MarkovChain
from unrolled.detector.feedback import Feedback
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector, require_no_overflow
from unrolled.link.channels.prior import MixturePrior
from unrolled.link.transmit.packet import Packet
from unrolled.link.transmit.pilots import as_pilots
from unrolled.receiver.inputs import FadingInputs
from unrolled.receiver.packets.blocks import in_blocks
from unrolled.receiver.packets.readout import read_packets
from unrolled.receiver.packets.slab import PacketSlab
from unrolled.receiver.packets.starts import start_odds
from unrolled.receiver.packets.windows import Windows
from unrolled.receiver.slabs.joint import JointSlab


def require_packets(receiver: Any, inputs: FadingInputs) -> None:
    """Refuse what does not go with packets that are shorter than the frame."""
    side, slots, chain = inputs.side, inputs.sizes[3], receiver.layers[0].chain
    require_count("packet_slots", side.packet_slots, least=2)
    if side.packet_slots > slots:
        raise InputError(f"packet_slots is {side.packet_slots}, but y has only {slots} slots")
    if side.packet_slots == slots:
        return
    left_out = {
        f"{type(receiver.slab).__name__}, which is no JointSlab": not isinstance(receiver.slab, JointSlab),
        f"{type(chain).__name__}: packets have a chain of their own": type(chain) is not MarkovChain,
        "a last stage": receiver.last is not None,
        "other pilots than one in a packet's first slot": list(as_pilots(side.pilots, slots)) != [0],
        "a channel prior with components": isinstance(side.channel_prior, MixturePrior),
        "an estimated channel prior: give channel_prior": receiver.estimates_channel_prior
        and side.channel_prior is None,
        "estimate_offsets": side.estimate_offsets,
        "prior_llr": side.prior_llr is not None,
        "a decoder that is no Packet": not isinstance(side.decoder, Packet | None),
        "a prior's p_off, which the length implies": side.prior is not None and side.prior.p_off is not None,
    }
    for words in (words for words, applies in left_out.items() if applies):
        raise InputError(f"packet_slots does not go with {words}")


def receive_block(receiver: Any, inputs: FadingInputs, log_odds: Tensor | None = None) -> Detection:
    """The result for inputs with a packet's grid. `log_odds` take the place of the call's prior."""
    (frames, chips, _, slots), grid, prior = inputs.sizes, inputs.grid, inputs.side.prior
    assert grid is not None
    windows = Windows.of(grid, slots, frames, receiver.constellation)
    if log_odds is None and prior is not None:
        log_odds = start_odds(constant(prior.p_active, inputs.y.real).view(-1, 1, 1), windows.length)
    slab = PacketSlab(receiver.slab, windows, log_odds)
    stack = with_members(
        receiver, layers=nn.ModuleList(with_members(one, slab=slab, chain=None) for one in receiver.layers)
    )

    # The linear stage sees the frame's slots as they come, with no pilots among them.
    in_frame = replace(inputs, grid=grid._replace(order=tuple(range(slots)), symbols=()))
    observation = receiver._on_grid(in_frame)._replace(prior=None)
    feedback = None
    if inputs.side.decoder is not None:
        shape = windows.slots.shape[1] * frames, chips, inputs.antennas * windows.length
        feedback = Feedback(replace(inputs, y=inputs.y.new_zeros(()).expand(shape)))
    last_two = deque(UnrolledDetector.unroll(stack, observation, feedback), maxlen=2)

    state = last_two[-1]
    judged = observation.as_gaussian(state.posterior.mean, state.message.noise_var)
    detection = read_packets(judged, state, last_two[0].posterior, slab, receiver.constellation, feedback)
    require_no_overflow(detection.mean, detection.variance, detection.activity)
    return detection


@torch.no_grad()
def receive_packets(receiver: Any, inputs: FadingInputs) -> Detection:
    def receive(slots: range) -> Detection:
        return receive_block(receiver, replace(inputs.of_slots(slots), side=inputs.side))

    with without_autocast(inputs.y.device):
        return in_blocks(receive, inputs.sizes[3], inputs.side.packet_slots).map(inputs.unfold)
