"""Values that may be learned. Each starts at its analytic setting and stays in range by construction."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unrolled.common.tensors import constant

MAX_LOG_FACTOR = 8.0
MAX_WEIGHTED_STEP = 0.999  # in a weighted mean, the old value must keep some weight


class Positive(nn.Module):
    """Values above `floor` that start at `initial`. With `learn`, a bounded log factor moves them.

    Called with any tensor, it returns the values [count] in that tensor's precision and on its device.

    Args:
        initial: The values before training.
        learn: Whether training moves them.
        floor: What they stay above.

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> parts.Positive([2.0, 0.5])(torch.zeros(())).tolist()
        [2.0, 0.5]
    """

    def __init__(self, initial: Sequence[float], learn: bool = True, floor: float = 0.0) -> None:
        super().__init__()
        self.initial, self.floor = tuple(initial), floor
        self.raw = nn.Parameter(torch.zeros(len(initial))) if learn else None

    def forward(self, like: Tensor) -> Tensor:
        """The values, [count], with the precision and device of `like`."""
        if self.raw is None:
            return constant(self.initial, like).clone()
        most = constant(MAX_LOG_FACTOR, like)
        factor = torch.exp(most * torch.tanh(self.raw.to(like) / most))
        return (
            constant(self.floor, like)
            + constant(tuple(value - self.floor for value in self.initial), like) * factor
        )


class Damping(nn.Module):
    """Steps in (0, 2) from the old value to the new: 1 is no damping, and above 1 over-relaxes.

    Called with any tensor, it returns the steps [3] in that tensor's precision and on its device.

    Args:
        initial: The steps for the mean, the variance and the residual. The last may be left out.
        learn: Whether training moves them.

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> parts.Damping([1.0, 1.0, 0.5], learn=False)(torch.zeros(()))
        tensor([1.0000, 1.0000, 0.5000])
    """

    NAMES = ("mean", "variance", "residual")

    def __init__(self, initial: Sequence[float], learn: bool = True) -> None:
        super().__init__()
        self.initial_logits = tuple(math.log(step / (2 - step)) for step in initial)
        self.raw = nn.Parameter(torch.zeros(len(initial))) if learn else None

    def logits(self, like: Tensor) -> Tensor:
        logits = constant(self.initial_logits, like)
        return logits.clone() if self.raw is None else logits + self.raw.to(like)

    def forward(self, like: Tensor) -> Tensor:
        """The steps, in the order of `NAMES`, with the precision and device of `like`."""
        return step_of(self.logits(like))


def step_of(logit: Tensor) -> Tensor:
    return torch.sigmoid(logit) * constant(2, logit)


def at_least(values: Tensor, floor: Tensor) -> Tensor:
    """`maximum`, for a floor that is not negative, with a gradient that is several times as fast."""
    return floor + (values - floor).relu_()


def damp_variance(old: Tensor, new: Tensor, step: Tensor) -> Tensor:
    """An over-relaxed step stops at half the new variance, which keeps it positive."""
    return at_least(torch.lerp(old, new, step), new * (step.detach() - 1).sign_().clamp_(0, 0.5))


class DampingPower(nn.Module):
    """The exponent of `power_mean`. It starts at `initial`, and stays within ±2."""

    MOST, LEAST = 2.0, 1e-3  # in magnitude. The formula divides by it, so 0 is a limit

    def __init__(self, initial: float, learn: bool = True) -> None:
        super().__init__()
        self.initial = math.atanh(initial / self.MOST)
        self.raw = nn.Parameter(torch.zeros(1)) if learn else None

    def forward(self, like: Tensor) -> Tensor:
        """The value as [1], with the precision and device of `like`."""
        raw = like.new_zeros(1) if self.raw is None else self.raw.to(like)
        power = self.MOST * torch.tanh(self.initial + raw)
        return power + self.LEAST * (power.abs() < self.LEAST) * (1 - 2 * (power < 0))


def power_mean(old: Tensor, new: Tensor, step: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The damped variance ((1 − s)·old^p + s·new^p)^(1/p), and the new mean's weight (new/old)^((p − 1)/2).

    With p = 1 that damps a Gaussian's moments, and with p = −1 its natural parameters.
    """
    log_ratio, step = torch.log(new / old), step.clamp_max(MAX_WEIGHTED_STEP)
    growth = torch.log1p(step * torch.expm1(power * log_ratio)) / power
    return old * growth.exp(), torch.exp((power - 1) / 2 * log_ratio)


def weighted_step(step: Tensor, weight: Tensor) -> Tensor:
    """The step from the old mean, which weighs 1 − s, to the new, which weighs s·weight."""
    step = step.clamp_max(MAX_WEIGHTED_STEP)
    return step * weight / (1 - step + step * weight)


class Correction(nn.Module):
    """A small network that adjusts each EP site from that symbol's messages alone.

    It sees no sizes and mixes no symbols, so it runs at any K, N and J. It starts as no correction.
    """

    FEATURES, OUTPUTS = 6, 4
    LIMIT = 4.0
    rate_setting = "correction_rate"

    def __init__(self, hidden: int, features: int = FEATURES) -> None:
        super().__init__()
        # A generator of its own: building a detector neither reads nor moves the global seed.
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(hidden, features + 1, generator=generator, dtype=torch.float32)
        start = start.to(torch.get_default_dtype())
        self.hidden_weight = nn.Parameter(0.4 * start[:, 1:])
        self.hidden_bias = nn.Parameter(0.4 * start[:, 0])
        self.output_weight = nn.Parameter(torch.zeros(self.OUTPUTS, hidden))

    def forward(self, features: Tensor, layer_bias: Tensor | None = None) -> Tensor:
        """Map [features, ...] to [OUTPUTS, ...], each within ±LIMIT. A layer may add a bias, [hidden]."""
        weight, bias = self.hidden_weight.to(features), self.hidden_bias.to(features)
        bias = bias if layer_bias is None else bias + layer_bias.to(features)
        hidden = (weight @ features.flatten(1)).add_(bias[:, None]).relu_()
        output = self.output_weight.to(features) @ hidden
        # output/(1 + |output|/LIMIT), without the slow gradients of abs and of a division
        slope = output.detach().sign().div_(self.LIMIT)
        softened = output * (output * slope).add_(1).reciprocal_()
        return softened.view(self.OUTPUTS, *features.shape[1:])
