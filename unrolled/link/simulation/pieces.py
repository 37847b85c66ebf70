"""A piece of a link is any callable: a function, a dataclass or a module. This is how one is handled."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.modules import is_our_code, parameters_of
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.seeds import batch_generator

Piece = Callable[..., Tensor]
PROBE_SEED = 2**31  # of the validation frames on which a piece is tried and measured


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
    """Its name and plain settings, with a star for the one that is `varied`."""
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
