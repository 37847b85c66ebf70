"""A new chain: a small network that judges a slot by its neighbours. Put it into ep-bpsk, and train it."""

import torch
from torch import Tensor, nn

import unrolled
from unrolled.parts import Chain, ChainState


class WindowChain(Chain):
    """It sees the `reach` slots on either side of each slot, and never that slot's own evidence."""

    def __init__(self, reach: int = 4, hidden: int = 16) -> None:
        super().__init__()
        self.reach = reach
        self.network = nn.Sequential(nn.Linear(2 * reach, hidden), nn.Tanh(), nn.Linear(hidden, 1))

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        # The evidence is log odds, [K, J, F]. Beyond the frame's edges there is none, which is 0.
        leaning = nn.functional.pad(torch.tanh(evidence / 2), (0, 0, self.reach, self.reach))
        windows = leaning.unfold(1, 2 * self.reach + 1, 1)  # [K, J, F, 2·reach + 1]
        neighbours = torch.cat([windows[..., : self.reach], windows[..., self.reach + 1 :]], dim=-1)
        return last._replace(log_odds=self.network(neighbours).squeeze(-1))


def main(steps: int = 300, frames: int = 10_000, folder: str = "runs/window") -> None:
    torch.manual_seed(0)
    unrolled.parts.check(WindowChain())
    shipped = unrolled.load("ep-bpsk")
    detector = shipped.altered(chain=WindowChain())  # all else keeps its trained values
    link = unrolled.Scenario(activity="burst", snr_db=3)  # bursts of three slots are no two-state chain
    unrolled.train(
        detector, link, steps=steps, output=folder, test_frames=frames, validation_frames=frames // 4
    )

    detectors = {"window": detector, "ep-bpsk": shipped, "optimal": "optimal"}
    results = unrolled.evaluate(detectors, link, max_frames=frames // 5, target_errors=None)
    results.print(reference="ep-bpsk")
    results.plot(f"{folder}/ser")


if __name__ == "__main__":
    main()
