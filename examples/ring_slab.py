"""A new slab: an active user sends a known magnitude with any phase. Train it, and draw its error rate."""

import torch
from torch import Tensor

import unrolled
from unrolled.parts import Fit, Message, Positive, Slab


class RingSlab(Slab):
    """b is uniform on a circle, whose radius is learned. It serves every PSK."""

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__()
        self.radius = Positive([radius])

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        radius, q = self.radius(message.q), message.q  # q is [2, K, J, F]
        v_q = message.v_q.mean(0)  # of one real part
        size = (q.square().sum(0) + 1e-12).sqrt()  # |q|, with a gradient at 0

        # Given q, the phase has a von Mises distribution with this concentration.
        kappa = radius * size / v_q
        evidence = torch.special.i0e(kappa).log() + kappa - radius**2 / (2 * v_q)
        coherence = torch.special.i1e(kappa) / torch.special.i0e(kappa)
        variance = radius**2 * (1 - coherence**2).clamp_min(1e-6) / 2
        return Fit(evidence, radius * coherence * q / size, variance[None], beliefs)

    def learned_values(self) -> dict[str, float]:
        return {"radius": self.radius(torch.zeros(())).item()}


def main(steps: int = 300, frames: int = 10_000, folder: str = "runs/ring") -> None:
    unrolled.parts.check(RingSlab())
    detector = unrolled.UnrolledDetector(slab=RingSlab(), learn_damping=True, learn_beta=True)
    link = unrolled.Scenario(snr_db=(2, 9))
    unrolled.train(
        detector, link, steps=steps, output=folder, test_frames=frames, validation_frames=frames // 4
    )

    detectors = {
        "ring": unrolled.load(f"{folder}/detector.pt", code=RingSlab()),
        "paper": "paper",
        "optimal": "optimal",
    }
    results = unrolled.evaluate(detectors, values=[0, 2, 4, 6, 8], max_frames=frames)
    results.print()
    results.plot(f"{folder}/ser")


if __name__ == "__main__":
    main()
