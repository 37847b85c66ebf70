"""Seeding PyTorch's global generators for a while, without touching those of devices that take no part."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from unrolled.common.devices import CPU


def seed_generators(seed: int, device: torch.device = CPU) -> None:
    """Seed the CPU's generator, and this device's. `torch.manual_seed` would seed every GPU."""
    torch.default_generator.manual_seed(seed)
    if _has_generator(device):
        torch.get_device_module(device).set_rng_state(
            torch.Generator(device).manual_seed(seed).get_state(), device
        )


def _has_generator(device: torch.device) -> bool:
    return device.type in ("cuda", "mps", "xpu")


@contextmanager
def own_generators(device: torch.device = CPU) -> Iterator[None]:
    """Leave the CPU's generator, and this device's, as they were before."""
    others = [device] if _has_generator(device) else []
    with torch.random.fork_rng(devices=others, device_type=device.type if others else "cuda"):
        yield


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Draw from this seed for a while, on the CPU and on this device."""
    with own_generators(device):
        seed_generators(seed, device)
        yield
