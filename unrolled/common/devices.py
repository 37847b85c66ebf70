"""Running on another device than the CPU."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from unrolled.common.checks import InputError
from unrolled.common.modules import unwrapped

T = TypeVar("T")
DeviceLike = str | int | torch.device | None
CPU = torch.device("cpu")


def as_device(given: DeviceLike) -> torch.device | None:
    """The device of this name, with its index. It must be there, and hold numbers."""
    if given is None:
        return None
    try:
        device = torch.empty(0, device=given).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        found = torch.accelerator.current_accelerator(check_available=True)
        others = (
            f" and {found.type}:0 to {found.type}:{torch.accelerator.device_count() - 1}"
            if found
            else " only"
        )
        reason = str(error).partition("\n")[0].partition(". ")[0][:200]
        raise InputError(
            f"the device {given!r} cannot be used ({reason}). PyTorch has cpu{others} here"
        ) from None
    if device.type == "meta":
        raise InputError("the device 'meta' holds no numbers")
    return device


def device_of(detector: Any) -> torch.device:
    """The device of a module's parameters, or else of its buffers. Anything else is on the CPU."""
    if not isinstance(module := unwrapped(detector), nn.Module):
        return CPU
    return next((values.device for values in (*module.parameters(), *module.buffers())), CPU)


def device_for(detector: Any, asked: torch.device | None) -> torch.device:
    return device_of(detector) if asked is None else asked


def moved(tensors: T, device: torch.device) -> T:
    """The tensors in nested tuples, lists and mappings. If none is elsewhere, the very same objects."""
    if all(leaf.device == device for leaf in tree_leaves(tensors) if isinstance(leaf, Tensor)):
        return tensors
    result: T = tree_map_only(Tensor, lambda values: values.to(device), tensors)
    return result


@contextmanager
def placed(detectors: Iterable[Any], device: torch.device | None) -> Iterator[None]:
    """Move the modules among them there for a while, in place: a user's may hold what cannot be copied.

    Whoever moves them meanwhile, they end where they were.
    """
    homes = {
        module: device_of(module) for module in map(unwrapped, detectors) if isinstance(module, nn.Module)
    }
    try:
        for module in homes if device is not None else ():
            move_module(module, device)
        yield
    finally:
        for module, home in homes.items():
            move_module(module, home)


def move_module(module: nn.Module, device: torch.device | None) -> None:
    if device_of(module) != device:  # one that is spread over several stays so
        with torch.inference_mode(False):
            module.to(device)


def is_limited(device: torch.device) -> bool:
    """Whether it lacks double precision. Apple's MPS does, and lacks most of complex LAPACK too."""
    if device.type in ("cpu", "cuda", "meta"):
        return False
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return True
    return False


def with_fallback(step: Callable[..., T], *tensors: Tensor) -> T:
    """`step(*tensors)`, on the CPU if their device `is_limited`. Not for a step in each layer."""
    device = tensors[0].device
    return moved(step(*moved(tensors, CPU)), device) if is_limited(device) else step(*tensors)


def in_double_on_the_cpu(values: Tensor) -> Tensor:
    """Copy to the CPU and to double precision.

    In two steps, since MPS writes nothing where one copy does both.
    """
    return values.cpu().to(torch.complex128)


def free_bytes(device: torch.device) -> int | None:
    """An accelerator's free memory, with what PyTorch's cache holds unused. None if it does not tell."""
    backend: Any = getattr(torch, device.type, None)
    if hasattr(backend, "mem_get_info"):
        unused = backend.memory_reserved(device) - backend.memory_allocated(device)
        return int(backend.mem_get_info(device)[0] + unused)
    if hasattr(backend, "recommended_max_memory"):
        return int(backend.recommended_max_memory() - backend.current_allocated_memory())
    return None
