"""Iterate between a detector and Sionna's 5G LDPC decoder, and print the block error rate of each round.

Each active user sends one rate-1/2 codeword in QPSK, spread over a frame. Needs the `sionna` extra.
"""

from typing import NamedTuple

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import unrolled

MESSAGE_BITS, CODE_BITS = 64, 128
MAX_LLR = 10.0  # the decoder clips at 20, and must have room to add to what it is given


class Counts(NamedTuple):
    blocks: int
    wrong_blocks: list[int]  # after each round; the first has no feedback
    wrong_bits: int  # of the code bits, before any decoding


@torch.no_grad()
def measure(snr_db: float, frames: int, rounds: int = 4) -> Counts:
    encoder = LDPC5GEncoder(MESSAGE_BITS, CODE_BITS, device="cpu")
    decoder = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, device="cpu")
    scenario = unrolled.Scenario(
        chips=10, modulation="qpsk", activity="fixed", p_active=0.4, slots=CODE_BITS // 2, snr_db=snr_db
    )
    drawn = scenario.draw(frames)
    active, noise = drawn.symbols[..., 0] != 0, drawn.y - drawn.h @ drawn.symbols

    messages = torch.randint(
        2, (*active.shape, MESSAGE_BITS), generator=torch.Generator().manual_seed(0)
    ).float()
    codewords = encoder(messages)
    y = drawn.h @ (Mapper("qam", 2, device="cpu")(codewords) * active[..., None]) + noise

    detector, prior = unrolled.load("ep-qpsk"), unrolled.Prior(p_off=0)
    feedback, wrong_blocks, wrong_bits = None, [], []
    for _ in range(rounds):
        output = detector(y, drawn.h, drawn.noise_var, prior=prior, prior_llr=feedback)
        llr = output.llr.flatten(-2).clamp(-MAX_LLR, MAX_LLR)  # [frames, K, J, 2] to a row for each codeword
        decoded = decoder(llr)
        feedback = (decoded - llr).view_as(output.llr)  # only what the code adds
        missed = output.activity.mean(-1) < 0.5  # a user who goes unnoticed loses the block too
        wrong = ((decoded > 0) != codewords).any(-1) | missed
        wrong_blocks.append(int(wrong[active].sum()))
        wrong_bits.append(int(((llr > 0) != codewords)[active].sum()))
    return Counts(int(active.sum()), wrong_blocks, wrong_bits[0])


if __name__ == "__main__":
    for snr_db in (1, 2, 3, 4):
        counts = measure(snr_db, frames=50)
        rates = ", ".join(f"{wrong / counts.blocks:.3f} ({wrong})" for wrong in counts.wrong_blocks)
        print(f"{snr_db} dB, {counts.blocks} blocks: block error rate after each round {rates}")
