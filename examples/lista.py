"""LISTA from scratch: a plain `nn.Module` with none of our parts. Train it, and draw its error rate."""

import torch
from torch import Tensor, nn

import unrolled


class Lista(nn.Module):
    """Unrolled soft thresholding for BPSK. H changes with the frame, so each layer learns scalars only."""

    def __init__(self, layers: int = 10) -> None:
        super().__init__()
        self.log_step = nn.Parameter(torch.full((layers,), -0.5))
        self.log_threshold = nn.Parameter(torch.full((layers,), -1.0))
        self.log_gain = nn.Parameter(torch.zeros(layers))

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> list[Tensor]:
        """y [F, N, J], h [F or 1, N, K] and noise_var [F] to each layer's estimate of B, [F, K, J]."""
        gram, matched = (h.mH @ h).real, (h.mH @ y).real
        energy = gram.diagonal(dim1=1, dim2=2)[..., None]  # of each column
        energy = energy + 1e-3 * energy.mean(1, keepdim=True)
        deviation = (noise_var.view(-1, 1, 1) / energy).sqrt()
        estimates = [torch.zeros_like(matched)]
        for step, threshold, gain in zip(
            self.log_step.exp(), self.log_threshold.exp(), self.log_gain.exp(), strict=True
        ):
            moved = estimates[-1] + step * (matched - gram @ estimates[-1]) / energy
            shrunk = moved.sign() * (moved.abs() - threshold * deviation).relu()
            estimates.append((gain * shrunk).clamp(-1, 1))
        return estimates[1:]

    def forward(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.layer_outputs(y, h, noise_var)[-1]


def main(steps: int = 600, frames: int = 10_000, folder: str = "runs/lista") -> None:
    unrolled.parts.check(Lista())
    link = unrolled.Scenario(snr_db=(2, 9))
    lista = unrolled.train(
        Lista(), link, steps=steps, output=folder, test_frames=frames, validation_frames=frames // 4
    )

    results = unrolled.evaluate([lista, "paper", "optimal"], values=[0, 2, 4, 6, 8], max_frames=frames)
    results.print()
    results.plot(f"{folder}/ser")


if __name__ == "__main__":
    main()
