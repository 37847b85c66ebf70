"""A GRU after each of ep-bpsk's linear stages, which remembers each symbol's messages from layer to layer."""

from pathlib import Path

import torch
from torch import Tensor, nn

import unrolled
from unrolled.parts import LinearStage, Message, Posterior, Refinement


class GruStage(Refinement):
    """Scales each message's variance. It starts as no change."""

    def __init__(self, stage: LinearStage, width: int = 8) -> None:
        super().__init__(stage)
        self.cell, self.read = nn.GRUCell(3, width), nn.Linear(width, 1)
        nn.init.zeros_(self.read.weight)
        nn.init.zeros_(self.read.bias)

    def refine(
        self, message: Message, posterior: Posterior, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        q, v_q = message.q, message.v_q.expand_as(message.q)
        surprise = torch.log1p((q - posterior.mean).square() / v_q)
        features = torch.stack([q.abs().tanh(), v_q.log().tanh(), surprise], dim=-1)
        memory = self.cell(features.flatten(0, -2), memory)
        return q, v_q * self.read(memory).view_as(q).exp(), memory


def build() -> unrolled.UnrolledDetector:
    shipped = unrolled.load("ep-bpsk")
    return shipped.altered(linear=GruStage(shipped.layers[0].linear)).take_weights(shipped)


def train(folder: Path, steps: int = 200, frames: int = 4000) -> nn.Module:
    torch.manual_seed(0)  # for the GRU's first weights
    link = unrolled.Scenario(channel="correlated", snr_db=(6, 10))
    rates = {"damping_rate": 0.003, "prior_rate": 0.03, "correction_rate": 0.004}
    sizes = {"batch_size": 64, "validation_frames": frames // 2, "test_frames": frames}
    return unrolled.train(build(), link, steps=steps, output=folder, **rates, **sizes)


if __name__ == "__main__":
    train(Path("runs/gru"))
