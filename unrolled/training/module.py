"""The Lightning module: it optimises a detector that knows nothing of Lightning."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from unrolled.checks import InputError
from unrolled.detector import checkpoint
from unrolled.training.data import Batch
from unrolled.training.objective import Objective
from unrolled.training.settings import Recipe

VALIDATION_LOSS = "validation_loss"
FINAL_RATE_SHARE = 0.02


class DetectorTraining(LightningModule):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe, self.detector = recipe, recipe.detector.train()
        self.objective = Objective(self.detector, recipe.optimizer.earlier_layers, recipe.compile)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = self.objective(batch)
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.frames.y))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.recipe.optimizer.max_gradient_norm)
        if not norm.isfinite():
            raise InputError(
                f"the gradient overflowed at step {self.global_step}: lower the optimizer's rates"
            )

    def validation_step(self, batch: Batch, index: int) -> None:
        loss = self.objective(batch)
        self.log(VALIDATION_LOSS, loss, prog_bar=True, batch_size=len(batch.frames.y), sync_dist=True)

    def configure_optimizers(self) -> Any:
        settings = self.recipe.optimizer

        def rate(name: str) -> float:
            if ".correction." in name:
                return settings.correction_rate
            return settings.damping_rate if ".linear." in name else settings.prior_rate

        groups: dict[float, list[Tensor]] = {}
        for name, parameter in self.detector.named_parameters():
            groups.setdefault(rate(name), []).append(parameter)
        optimizer = torch.optim.Adam(
            [{"params": group, "lr": lr} for lr, group in groups.items()], betas=(0.9, 0.99)
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(FINAL_RATE_SHARE, min(1.0, 1.5 * (1 - step / settings.steps)))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        record = {**self.recipe.record, "step": self.global_step}
        saved[checkpoint.LIGHTNING_KEY] = checkpoint.pack(self.detector, record)
