"""A piece of a link is any callable: a function, a dataclass or a module. This is how one is handled."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.modules import is_our_code, parameters_of
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.seeds import batch_generator

Piece = Callable[..., Tensor]
PROBE_SEED = 2**31  # of the validation frames on which a piece is tried and measured

CHANCE, SURE = 4.0, 3.0  # standard errors: of a gap that may be chance, and of the stated range
AIM, TOLERANCE = 10**0.02 - 1, 10**0.05 - 1  # 0.2 dB ends the measuring, and 0.5 dB must be reached
MIN_SAMPLES = 8
MIN_ROUNDS, MAX_ROUNDS, MAX_ENTRIES = 4, 256, 2**26


def is_ours(piece: Any) -> bool:
    """Whether its output and its statistics are known without trying it. A subclass's are not."""
    owner = piece if inspect.isfunction(piece) else type(piece)
    return is_our_code(owner) and not getattr(piece, "wraps_a_model", False)


def name_of(piece: Any) -> str:
    piece = piece.func if isinstance(piece, partial) else piece
    return getattr(piece, "__name__", type(piece).__name__)


def takes(piece: Piece, argument: str) -> bool:
    return argument in parameters_of(piece)


def is_function(piece: Any) -> bool:
    return inspect.isfunction(piece) or isinstance(piece, partial)


def settings_of(piece: Any) -> dict[str, Any]:
    """A function's keyword arguments, or those arguments of an object's constructor that it keeps."""
    if is_function(piece):
        given = parameters_of(piece).items()
        return {name: one.default for name, one in given if one.default is not one.empty and name != "stream"}
    return {
        name: getattr(piece, name) for name in parameters_of(type(piece).__init__) if hasattr(piece, name)
    }


def setting_of(piece: Any, name: str) -> Any:
    if name not in (settings := settings_of(piece)):
        raise InputError(
            f"{name_of(piece)} has no setting {name!r}; it has {', '.join(settings) or 'none'}. A setting "
            "is a function's keyword argument, or a constructor's argument that is kept under the same name"
        )
    return settings[name]


def describe(piece: Any, varied: str | None = None) -> str:
    """A piece's name and plain settings, with a star for the one that is `varied`."""
    if is_ours(piece) and hasattr(piece, "description"):
        return str(piece.description)
    plain = {
        name: value for name, value in settings_of(piece).items() if isinstance(value, int | float | str)
    }
    words = [f"{name}={'*' if name == varied else value}" for name, value in plain.items()]
    return name_of(piece) + (f"({', '.join(words)})" if words else "")


def checked(
    role: str, piece: Piece, output: Any, shapes: Sequence[Sequence[int]], dtype: torch.dtype
) -> Tensor:
    """A piece's output, which must be finite and have one of these shapes."""
    who = f"the {role} piece {name_of(piece)}"
    values = as_dense_tensor(f"what {who} returns", output).cpu()
    if list(values.shape) not in map(list, shapes):
        wanted = " or ".join(dict.fromkeys(str(list(shape)) for shape in shapes))
        raise InputError(f"{who} returned the shape {list(values.shape)}, not {wanted}")
    if not values.isfinite().all():
        raise InputError(f"{who} returned NaN or infinity")
    if dtype == torch.bool and not ((values == 0) | (values == 1)).all():
        raise InputError(f"{who} must return booleans: who is active, and not how likely that is")
    return values.to(dtype)


@torch.no_grad()
def require_seeded(role: str, piece: Piece, draw: Callable[[torch.Generator], Tensor]) -> None:
    """`draw` calls the piece. Its frames must follow from the generator, or no result could be repeated."""
    with torch.random.fork_rng(devices=[]):
        first, again, other = (draw(batch_generator(PROBE_SEED, "validation", index)) for index in (0, 0, 1))
    who = f"the {role} piece {name_of(piece)}"
    if not torch.equal(first, again):
        raise InputError(
            f"{who} has randomness that ignores the generator: it gave two results for one seed. "
            "Pass generator=generator to every random function in it"
        )
    if role != "noise" and torch.equal(first, other) and not (first == first[:1]).all():
        warnings.warn(
            f"{who} ignores the generator, so every batch repeats the same frames, in training and in tests",
            stacklevel=2,
        )


class Level(NamedTuple):
    """A piece's mean power over the nominal one.

    Attributes:
        margin: The true value lies within a factor of 1 + this.
    """

    value: float = 1.0
    margin: float = 0.0

    @property
    def is_known(self) -> bool:
        return self.margin <= TOLERANCE

    def range_in_db(self) -> str:
        middle, half = (10 * math.log10(factor) for factor in (self.value, 1 + self.margin))
        return f"{middle - half:+.1f} to {middle + half:+.1f} dB"


def _mean_and_error(powers: Tensor) -> tuple[float, float]:
    return powers.mean().item(), powers.std().item() / len(powers) ** 0.5 if len(powers) > 1 else 0.0


def _figure(mean: float, allowance: float, nominal: float) -> float:
    """Rounded, so that every processor finds the same."""
    return nominal if abs(mean - nominal) <= allowance + 1e-5 * nominal else float(f"{mean:.4g}")


def _powers(values: Tensor) -> Tensor:
    return torch.view_as_real(values.to(torch.complex128)).square().flatten(1).mean(1) * 2


@torch.no_grad()
def measure_level(draw: Callable[[int], Tensor], nominal: float, is_slow: bool = False) -> Level:
    """`draw` gives the piece's frames [F or 1, ...] for a round's number. Heavy tails take many rounds."""
    values = draw(0)
    powers = _powers(values)
    mean, error = _mean_and_error(powers)
    first = _figure(mean, CHANCE * error, nominal) if mean else 0.0
    rounds = MIN_ROUNDS if is_slow else min(MAX_ROUNDS, max(MIN_ROUNDS, MAX_ENTRIES // values.numel()))
    for number in range(1, rounds):
        if len(powers) >= MIN_SAMPLES and CHANCE * error < AIM * mean:
            break
        powers = torch.cat([powers, _powers(draw(number))])
        mean, error = _mean_and_error(powers)
    if not mean:
        return Level(0.0)
    allowance = max(AIM * mean, 2 * error) if SURE * error <= TOLERANCE * mean else 0.0
    value = (
        first if abs(first - mean) <= allowance else _figure(mean, min(allowance, CHANCE * error), nominal)
    )
    return Level(value / nominal, SURE * error / mean)
