"""The Lightning module: it optimises a detector that knows nothing of Lightning."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_choice
from unrolled.common.modules import Outline
from unrolled.detector.stack import UnrolledDetector
from unrolled.saving import checkpoint
from unrolled.training.batch import Batch
from unrolled.training.objective import objective_for, require_honest_layers
from unrolled.training.revisions import CURRENT, SHARES_RATES
from unrolled.training.settings import OptimizerSettings, Recipe

VALIDATION_LOSS = "validation_loss"
FINAL_RATE_SHARE, PIECE_RATE = 0.02, 0.03
RATES = ("damping_rate", "prior_rate", "correction_rate", "learning_rate")
LOWER_THE_RATES = "lower the optimizer's rates, or set one learning_rate for all"


def learning_rates(
    detector: nn.Module, settings: OptimizerSettings, revision: int = CURRENT
) -> dict[nn.Parameter, float]:
    """Each parameter takes the rate that the innermost module around it asks for."""
    chosen = dict.fromkeys(detector.parameters(), settings.correction_rate)
    # A shared module must be visited in every layer, or the next layer's stage would overwrite its rate.
    for _, module in detector.named_modules(remove_duplicate=revision == SHARES_RATES):
        if setting := getattr(module, "rate_setting", None):
            require_choice(f"{type(module).__name__}.rate_setting", setting, RATES)
            chosen |= dict.fromkeys(module.parameters(), getattr(settings, setting))
    return {
        parameter: settings.learning_rate or rate
        for parameter, rate in chosen.items()
        if parameter.requires_grad
    }


class DetectorTraining(LightningModule):
    def __init__(self, recipe: Recipe, record: Mapping[str, Any], at_start: Outline) -> None:
        super().__init__()
        self.recipe, self.record, self.at_start = recipe, record, at_start
        link, settings = recipe.scenarios[0], recipe.optimizer
        require_honest_layers(recipe.detector, link, recipe.seed)
        self.objective = objective_for(
            recipe.detector,
            link,
            settings.earlier_layers,
            recipe.compile,
            settings.gradient_span,
        )
        self.detector, self.pieces = recipe.detector.train(), nn.ModuleDict(recipe.pieces)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        torch.manual_seed(batch.module_seed)  # so that dropout, too, resumes as if it had never stopped
        if self.pieces:  # drawn again, so that the gradient reaches them
            scenario, number = batch.origin
            frames = self.recipe.scenarios[scenario].draw(
                len(batch.frames.y), self.recipe.seed, "train", number
            )
            batch = batch._replace(frames=self.transfer_batch_to_device(frames, self.device, 0))
        loss = self.objective(batch)
        if batch.side_information(self.detector) and isinstance(self.detector, UnrolledDetector):
            # What a detector is given leaves some of its priors unused, and DDP waits for every gradient.
            loss = loss + 0 * sum(parameter.real.sum() for parameter in self.parameters())
        if not loss.requires_grad:
            raise InputError(
                "the loss does not depend on the parameters: return a soft estimate, not decisions"
            )
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for tied in self.recipe.tied:
            total = torch.stack([parameter.grad for parameter in tied if parameter.grad is not None]).sum(0)
            for parameter in tied:
                parameter.grad = total.clone()
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.recipe.optimizer.max_gradient_norm)
        if not norm.isfinite():
            advice = LOWER_THE_RATES if self.global_step else "unrolled.parts.check may show why"
            raise InputError(f"the gradient is not finite at step {self.global_step}: {advice}")

    def validation_step(self, batch: Batch, index: int) -> None:
        self.log(VALIDATION_LOSS, self.objective(batch), batch_size=len(batch.frames.y), sync_dist=True)

    def configure_optimizers(self) -> Any:
        settings = self.recipe.optimizer
        groups: dict[float, list[Tensor]] = {}
        for parameter, rate in learning_rates(self.detector, settings, self.record["revision"]).items():
            groups.setdefault(rate, []).append(parameter)
        for parameter in self.pieces.parameters():
            if parameter.requires_grad and parameter not in set(self.detector.parameters()):
                groups.setdefault(settings.piece_rate or settings.learning_rate or PIECE_RATE, []).append(
                    parameter
                )
        optimizer = torch.optim.Adam(
            [{"params": group, "lr": lr} for lr, group in groups.items()], betas=(0.9, 0.99)
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(FINAL_RATE_SHARE, min(1.0, 1.5 * (1 - step / settings.steps)))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        record = {**self.record, "step": self.global_step}
        if self.pieces:
            record["pieces"] = {role: checkpoint.weights_of(piece) for role, piece in self.pieces.items()}
        saved[checkpoint.LIGHTNING_KEY] = checkpoint.pack(self.detector, record, self.at_start)
