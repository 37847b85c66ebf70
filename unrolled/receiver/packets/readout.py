"""From the windows of the last layer to the packets in a frame."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.detector.feedback import Feedback
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection, Readout, choices_last
from unrolled.detector.state import Posterior, State
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.observation import FadingObservation
from unrolled.receiver.packets.slab import PacketSlab
from unrolled.receiver.readout import copies, read_out
from unrolled.receiver.whiteness import data_leave_structure


def _by_start(values: Tensor, length: int, frames: int) -> Tensor:
    """The windows that start in the frame: [..., K, 1, W·F] to [..., K, J, F]."""
    return values.squeeze(-2).unflatten(-1, (-1, frames))[..., length - 1 :, :]


def read_packets(
    observation: FadingObservation,
    state: State,
    earlier: Posterior,
    slab: PacketSlab,
    constellation: Constellation,
    feedback: Feedback | None,
) -> Detection:
    """The result, with the frames first. A window holds a packet if that is likelier than not.

    A packet that lacks its pilot has an `activity`. Nothing tells its symbols, so they count as silence.
    """
    beliefs, unit, windows = state.posterior.beliefs, observation.unit, slab.windows
    chosen, length, frames, grid = beliefs.chosen, windows.length, len(unit), windows.grid
    reading = slab.read(state.posterior, constellation)
    (indices, chance, probabilities, llr), channel = reading.decision, reading.channel
    assert probabilities is not None
    has_pilot = torch.arange(indices.shape[-1], device=unit.device) >= (length - 1) * frames
    is_pilot = torch.arange(length, device=unit.device)[:, None] == 0
    is_found = (indices[:, :1] > 0) & has_pilot

    # A slot's choices are silence, the points, and the pilot.
    alphabet = constellation.alphabet(channel.dtype, unit.device)
    alphabet = torch.cat([alphabet, alphabet.new_tensor(grid.symbols)])
    of_windows = torch.cat([probabilities[1:] * ~is_pilot, chance[None] * is_pilot]) * has_pilot
    sent = chosen.onto_slots(of_windows)
    choices = torch.cat([(1 - sent.sum(0, keepdim=True)).relu(), sent])
    decided = chosen.onto_slots(indices.masked_fill(is_pilot, len(alphabet) - 1) * is_found)
    mean = (choices * alphabet.view(-1, 1, 1, 1)).sum(0)
    activity = state.posterior.log_odds.sigmoid()
    of_points = sent[:-1] + (activity - sent[:-1].sum(0)).relu() / len(constellation.points)

    fields = {
        "mean": mean,
        "variance": (choices * squared(alphabet.view(-1, 1, 1, 1) - mean)).sum(0),
        "activity": activity,
        "symbols": alphabet[decided],
        "starts": _by_start(chosen.among_all(is_found), length, frames),
        "probabilities": choices_last(torch.cat([torch.sigmoid(-state.posterior.log_odds)[None], of_points])),
        "llr": None if llr is None else choices_last(chosen.onto_slots(llr * is_found)),
        "channel": chosen.onto_slots((channel[:, :, None] * has_pilot).expand(-1, -1, length, -1)) * unit,
        "gains": beliefs.gain[:, 0] * unit * unit,
        "_chip_modes": observation.grid.chips.expand(-1, -1, -1, frames),
        "_doubts": (1 - choices.gather(0, decided[None])[0]).relu(),
    }
    if (coefficients := getattr(reading, "coefficients", None)) is not None:
        by_slot = torch.einsum("mlkrw,jr->mlkjw", coefficients * has_pilot, grid.over_slots[0, -1])
        fields["_coefficients"] = chosen.onto_slots(by_slot) * unit

    of_data = indices[:, 1:] * slab.is_whole(frames)
    alike = copies(of_data, len(grid.chips), len(constellation.points))
    found = {cause: by_window.view(-1, frames).any(0) for cause, by_window in alike.items()}
    found[Cause.STRUCTURE] = data_leave_structure(observation, state.posterior)
    detection = read_out(observation, state, Readout(fields, choices, decided, True, found), earlier)
    if feedback is None:
        return detection

    # To the decoder, the windows are frames of whole packets.
    whole = slab.read_out(state.posterior, constellation)
    assert whole.llr is not None and detection.cause is not None
    symbols = alphabet[whole.indices.where(~is_pilot, (len(alphabet) - 1) * whole.indices.sign())]
    as_frames = replace(
        detection,
        symbols=symbols.movedim(-1, 0),
        llr=whole.llr.transpose(0, -1),
        channel=chosen.among_all(channel[:, :, None])[:, :, 0].movedim(-1, 0),
        cause=detection.cause.tile(len(has_pilot) // frames),
    )
    decoded = feedback.with_packets(as_frames, constellation)
    assert decoded.bits is not None and decoded.crc_passed is not None
    corrected = chosen.onto_slots(chosen.from_all(decoded.symbols.movedim(0, -1))).movedim(-1, 0)
    bits, passed = (
        _by_start(values.transpose(0, -1)[..., None, :], length, frames).transpose(0, -1)
        for values in (decoded.bits, decoded.crc_passed[..., None])
    )
    return replace(
        detection,
        symbols=corrected.where(corrected != 0, detection.symbols),
        bits=bits,
        crc_passed=passed[..., 0],
    )
