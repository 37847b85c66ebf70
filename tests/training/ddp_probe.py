"""`unrolled`, with each rank saving the frames it trained on and its final weights."""

import torch

from unrolled.cli.main import main
from unrolled.training.module import DetectorTraining

seen = []


def note_batch(self, batch, index):
    seen.append(batch.frames.y.flatten()[0].item())


def save_rank(self):
    torch.save({"seen": seen, "weights": self.detector.state_dict()}, f"rank{self.global_rank}.pt")


if __name__ == "__main__":
    DetectorTraining.on_train_batch_start, DetectorTraining.on_train_end = note_batch, save_rank
    main()
