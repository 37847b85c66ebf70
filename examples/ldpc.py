"""Feed a detector's LLRs to Sionna's 5G LDPC decoder, and print the block error rate.

Each active user sends one rate-1/2 codeword in QPSK, spread over a frame. Needs the `sionna` extra.
"""

from typing import NamedTuple

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import unrolled

MESSAGE_BITS, CODE_BITS = 64, 128


class Counts(NamedTuple):
    blocks: int
    wrong_blocks: int
    wrong_bits: int  # of the code bits, before decoding


@torch.no_grad()
def measure(snr_db: float, frames: int) -> Counts:
    encoder = LDPC5GEncoder(MESSAGE_BITS, CODE_BITS, device="cpu")
    scenario = unrolled.Scenario(modulation="qpsk", activity="full", slots=CODE_BITS // 2, snr_db=snr_db)
    drawn = scenario.draw(frames)
    active, noise = drawn.symbols[..., 0] != 0, drawn.y - drawn.h @ drawn.symbols

    messages = torch.randint(
        2, (*active.shape, MESSAGE_BITS), generator=torch.Generator().manual_seed(0)
    ).float()
    codewords = encoder(messages)
    y = drawn.h @ (Mapper("qam", 2, device="cpu")(codewords) * active[..., None]) + noise

    output = unrolled.load("ep-qpsk")(y, drawn.h, drawn.noise_var)
    llr = output.llr.flatten(-2)  # [frames, K, J, 2] to one row of LLRs for each codeword
    decoded = LDPC5GDecoder(encoder, device="cpu")(llr)
    missed = output.activity.mean(-1) < 0.5  # a user who goes unnoticed loses the block too
    wrong = (decoded != messages).any(-1) | missed
    return Counts(int(active.sum()), int(wrong[active].sum()), int(((llr > 0) != codewords)[active].sum()))


if __name__ == "__main__":
    for snr_db in (-5, -4, -3, -2):
        counts = measure(snr_db, frames=40)
        rate = counts.wrong_blocks / counts.blocks
        print(f"{snr_db} dB: block error rate {rate:.3f} ({counts.wrong_blocks} of {counts.blocks} blocks)")
