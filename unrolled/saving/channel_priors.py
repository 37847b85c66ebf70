"""A `ChannelPrior` as plain values and tensors."""

from collections.abc import Mapping
from typing import Any

import torch

from unrolled.common.checks import InputError, build
from unrolled.link.channels.mixture import Learned
from unrolled.link.channels.modes import LEVELS
from unrolled.link.channels.prior import ChannelPrior, MixturePrior

FORMAT, VERSION = "unrolled-channel-prior", 2
COVARIANCES = "frequency", "time"
OF_THE_FIT = "gain_db", "examples"  # version 1 has neither


def pack_prior(prior: ChannelPrior) -> dict[str, Any]:
    if type(prior) not in (ChannelPrior, MixturePrior):
        raise InputError(f"{type(prior).__name__} is a class of your own, which a file cannot hold")
    learned = prior.learned._asdict() if isinstance(prior, MixturePrior) else {}
    return {
        "format": FORMAT,
        "version": VERSION,
        "physical": prior.physical,
        **dict(zip(COVARIANCES, prior._given, strict=True)),
        "empty_chips": prior.empty_chips,
        "is_static": prior.is_static,
        "mixture": {
            name: entry.detach().cpu().clone()
            for name, entry in learned.items()
            if name not in COVARIANCES and entry is not None
        },
    }


def _mixture(stored: Any, frequency: Any, time: Any) -> MixturePrior:
    stored = stored if isinstance(stored, Mapping) else {}
    absent = (*COVARIANCES, *(name for name in OF_THE_FIT if name not in stored))
    names = [name for name in Learned._fields if name not in absent]
    if not all(torch.is_tensor(stored.get(name)) for name in names):
        raise InputError("its mixture is incomplete")
    if stored["log_maps"].ndim != 4 or len(stored["log_maps"]) < 2:
        raise InputError("its maps are not [C, M, L, R]")
    components, beams, chip_modes, slot_modes = stored["log_maps"].shape
    shapes = {
        "chips": (1 if frequency is None else len(frequency), chip_modes),
        "slots": (1 if time is None else len(time), slot_modes),
        "left_out": (2,),
        "beams": (beams, beams),
        "logits": (components,),
        "level_logits": (len(LEVELS),),
        "gain_db": (),
        "examples": (*stored.get("examples", stored["logits"]).shape[:1], beams, chip_modes, slot_modes),
    }
    for name in names:
        if stored[name].shape != shapes.get(name, stored[name].shape) or not stored[name].isfinite().all():
            raise InputError(f"its {name} do not fit its maps, or hold NaN or infinity")
    return MixturePrior(Learned(frequency, time, **{name: stored[name] for name in names}))


def unpack_prior(record: Mapping[str, Any]) -> ChannelPrior:
    if record.get("version") not in (1, VERSION):
        raise InputError(f"its format version is {record.get('version')!r}; upgrade unrolled to read it")
    if record.get("physical"):
        prior: ChannelPrior = build("its numbers", ChannelPrior.ofdm, record["physical"])
        return prior
    prior = ChannelPrior(*map(record.get, COVARIANCES))
    if record.get("mixture"):
        return _mixture(record["mixture"], *prior._given)
    if (empty := record.get("empty_chips")) is not None:
        prior.empty_chips = torch.as_tensor(empty).bool()
    if record.get("is_static"):
        prior.is_static = True
    return prior
