"""Coded packets over unknown channels: `joint-qpsk`, then Sionna's 5G LDPC decoder.

Each active user sends one pilot and a rate-1/2 codeword in 32 QPSK symbols. Needs the `sionna` extra.
"""

from typing import NamedTuple

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import unrolled

MESSAGE_BITS, CODE_BITS = 32, 64


class Counts(NamedTuple):
    packets: int
    wrong_uncoded: int  # packets with a wrong code bit before decoding
    wrong: int
    false_packets: int


@torch.no_grad()
def measure(snr_db: float, frames: int) -> Counts:
    encoder = LDPC5GEncoder(MESSAGE_BITS, CODE_BITS, device="cpu")
    decoder = LDPC5GDecoder(encoder, device="cpu")
    link = unrolled.FadingScenario(
        100, 15, 1 + CODE_BITS // 2, "qpsk", "fixed", 0.2, snr_db=snr_db, payload="data"
    )
    drawn = link.draw(frames)
    active, noise = drawn.symbols[..., 0] != 0, drawn.y - drawn.codes[:, None] @ drawn.sent

    generator = torch.Generator().manual_seed(0)
    messages = torch.randint(2, (*active.shape, MESSAGE_BITS), generator=generator).float()
    codewords = encoder(messages)
    symbols = torch.cat([torch.ones(*active.shape, 1), Mapper("qam", 2, device="cpu")(codewords)], dim=-1)
    y = drawn.codes[:, None] @ (drawn.channel[..., None] * symbols[:, None]) + noise

    output = unrolled.accelerate(unrolled.load("joint-qpsk"))(y, drawn.codes)  # told nothing else
    llr, heard = output.llr[..., 1:, :].flatten(-2), output.symbols[..., 0] != 0
    uncoded, coded = (((llr > 0) != codewords).any(-1), (decoder(llr) != messages).any(-1))
    lost = (int((wrong | ~heard)[active].sum()) for wrong in (uncoded, coded))
    return Counts(int(active.sum()), *lost, int((heard & ~active).sum()))


if __name__ == "__main__":
    for snr_db in (2, 4, 6):
        print(f"{snr_db} dB: {measure(snr_db, frames=50)}")
