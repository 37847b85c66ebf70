"""How often `detect` says that the model does not fit: on right inputs, and on each usual mistake."""

import math
from itertools import product

import torch

import unrolled
from unrolled import Scenario
from unrolled.detect.diagnosis.residual import misfit_warnings
from unrolled.evaluation.tables import markdown_table
from unrolled.saving.catalogue import RECOMMENDED

LINKS = {
    "N=30, K=20": {},
    "N=12, K=8": {"chips": 12, "users": 8, "slots": 4},
    "N=30, K=20, correlated": {"channel": "correlated"},
    "N=16, K=16": {"chips": 16, "users": 16},
    "N=12, K=24": {"chips": 12, "users": 24, "p_active": 0.2, "power_spread_db": 10},
}
RIGHT = list(product(RECOMMENDED, (-5, 0, 6, 15, 40), (1, 20)))  # modulation, SNR and frames
WRONG = list(product((12, 20), (3, 20)))  # SNR and frames
MISTAKES = {
    "QPSK": lambda frames: (frames.h, None),
    "H × √10": lambda frames: (math.sqrt(10) * frames.h, None),
    "H ÷ √10": lambda frames: (frames.h / math.sqrt(10), None),
    "conj(H)": lambda frames: (frames.h.conj().resolve_conj(), None),
    "SNR as σ²": lambda frames: (frames.h, torch.full_like(frames.noise_var, 12)),
}


def warns(y: torch.Tensor, h: torch.Tensor, noise_var: torch.Tensor | None, modulation: str) -> bool:
    detector = unrolled.load(RECOMMENDED[modulation])
    symbols = detector(y, h, noise_var).symbols.numpy()
    given = None if noise_var is None else noise_var.numpy()
    return bool(misfit_warnings(y.numpy(), h.numpy(), given, symbols, detector.constellation))


@torch.no_grad()
def measure(link: dict, stream: str = "test") -> list[str]:
    false = []
    for seed, (modulation, snr_db, count) in enumerate(RIGHT):
        for knows_noise in (True, False):
            frames = Scenario(modulation=modulation, snr_db=snr_db, **link).draw(
                count, seed, stream, knows_noise
            )
            false.append(warns(frames.y, frames.h, frames.noise_var if knows_noise else None, modulation))
    cells = [false]
    for name, mistake in MISTAKES.items():
        modulation = "qpsk" if name == "QPSK" else "bpsk"
        drawn = (
            Scenario(modulation=modulation, snr_db=snr, **link).draw(count, snr + count, stream)
            for snr, count in WRONG
        )
        cells.append([warns(frames.y, *mistake(frames), "bpsk") for frames in drawn])
    return [f"{sum(cell)} of {len(cell)}" for cell in cells]


if __name__ == "__main__":
    print(
        markdown_table(
            ["Link", "Right input", *MISTAKES], ([name, *measure(link)] for name, link in LINKS.items())
        )
    )
