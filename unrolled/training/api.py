"""`unrolled.train`: what the command does, from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from unrolled.common.checks import InputError
from unrolled.common.console import printable
from unrolled.common.devices import CPU, device_of
from unrolled.common.modules import Wrapper, unwrapped
from unrolled.common.storage import new_run_folder
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.simulation.scenario import Scenario
from unrolled.link.simulation.spans import ends
from unrolled.training.optimizers import described
from unrolled.training.run import run_recipe
from unrolled.training.settings import DataSettings, OptimizerSettings, Recipe, describe, run_record

M = TypeVar("M", bound=nn.Module)


def _split(settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Into the whole of `data` and of `optimizer`."""
    groups = [asdict(DataSettings()), asdict(OptimizerSettings())]
    for key in settings.keys() - {*groups[0], *groups[1]}:
        raise InputError(f"train has no setting {key!r}; it has {', '.join([*groups[0], *groups[1]])}")
    return [{key: settings.get(key, usual) for key, usual in group.items()} for group in groups]


def _with_a_device(trainer: Mapping[str, Any], module_device: torch.device) -> dict[str, Any]:
    """The module's own, unless the trainer's arguments name an accelerator."""
    if module_device == CPU or "accelerator" in trainer:
        return {"accelerator": "cpu", "devices": 1, **trainer}
    return {"accelerator": "gpu", "devices": [module_device.index], **trainer}


def train(
    module: M,
    scenario: Link | Sequence[Link] | None = None,
    *,
    steps: int = 300,
    output: str | os.PathLike[str] | None = None,
    seed: int = 0,
    test_snr_db: float | Sequence[float] | None = None,
    test_frames: int | None = None,
    compile: bool = False,
    trainer: Mapping[str, Any] | None = None,
    **settings: Any,
) -> M:
    """Train a module in place, compare it with the paper's detector, and return it in eval mode.

    It ends with the weights of its best validation loss. Parameters that need no gradient stay as they are.

    Args:
        module: Called as `module(y [F, N, J], h [F or 1, N, K], noise_var [F])`. It returns a `Detection`
            or an estimate of B, [F, K, J]. It may also have `layer_outputs` with the same arguments, which
            lists its result after each layer; `training_loss(output, frames)`, a scalar; and
            `learned_values()`, numbers by name for TensorBoard.
        scenario: The link, or a list that the steps take in turn. By default the paper's, at 2 to 9 dB.
            On a `FadingScenario` the module is a receiver, and its rival is the analytic one.
            A `FrameSet` is split. Pieces with parameters are trained in place, and saved with the module.
            So is a `channel_prior` with components, unless it is frozen.
        steps: Of the optimizer.
        output: The run's folder, by default a new one below runs/train. One that holds this run is resumed.
        seed: Picks the frames, and whatever the module draws at random while it trains.
        test_snr_db: The rows of the closing table, on the first scenario. By default its SNR, or the ends
            and the middle of its range.
        test_frames: For each row: by default 20,000, or 200 with unknown channels.
        compile: Run the training step through `torch.compile`.
        trainer: Arguments of Lightning's `Trainer`, such as `callbacks`, `logger` and `plugins`. Without
            an `accelerator`, the module trains where its parameters are. It always ends there.
        settings: Any key of `data` and `optimizer` in conf/train.yaml, such as `batch_size`,
            `learning_rate`, `validate_every` or `validation_frames`. `algorithm` is an optimizer's class and
            `scheduler` a scheduler's. Each may also be a `partial`, a function that builds one, or built.

    Returns:
        The same module, with its best weights. The run's folder has them as detector.pt.

    Example:
        >>> import tempfile
        >>> import unrolled
        >>> detector = unrolled.UnrolledDetector(3, learn_beta=True)
        >>> short = {"steps": 2, "validation_frames": 20, "test_frames": 20}  # far too few for real work
        >>> with tempfile.TemporaryDirectory() as folder:  # doctest: +ELLIPSIS
        ...     trained = unrolled.train(detector, unrolled.Scenario(), output=folder, **short)
        Writing to ...
        >>> trained is detector
        True
    """
    if isinstance(module, ChannelPrior):
        raise InputError(
            "a channel prior is tuned through a receiver: make it the link's channel_prior, and train "
            'unrolled.load("ofdm-pilot-analytic") or another ofdm receiver on that link'
        )
    if isinstance(module, Wrapper) or not isinstance(module, nn.Module):
        raise InputError(
            f"train takes an nn.Module, such as unrolled.load(NAME); got {type(module).__name__}"
        )
    scenario = Scenario(snr_db=(2, 9)) if scenario is None else scenario
    scenarios = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    links = [link for link in scenarios if isinstance(link, Link)]
    if not links or len(links) != len(scenarios):
        raise InputError(f"scenario must be a Scenario, a FrameSet or a list of them, got {scenario!r:.80}")
    settings = {**kind_of(links[0]).sizes, **settings, "steps": steps}
    usual_frames = settings.pop("test_frames")
    (data, optimizer), test_frames = _split(settings), usual_frames if test_frames is None else test_frames
    low, high = ends(links[0].nominal_snr_db or 0)
    snrs = [low, (low + high) / 2, high] if test_snr_db is None else np.atleast_1d(test_snr_db).tolist()
    detector, options = unwrapped(module), _with_a_device(trainer or {}, device_of(module))
    config = {
        "seed": seed,
        "compile": compile,
        "scenario": links[0].record(),
        "detector": describe(detector),
        "data": {**data, "mix": [link.record() for link in links[1:]]},
        "optimizer": optimizer,
        "test": {"snr_db": snrs, "frames": test_frames},
        "trainer": options,
    }
    recorded = config | {"optimizer": {key: described(value) for key, value in optimizer.items()}}
    recipe = Recipe.of(config, detector, links, links[0], record=run_record(recorded, links[0]))
    folder = new_run_folder("train") if output is None else Path(output).expanduser()
    print(printable(f"Writing to {folder}. To resume, repeat the call with output={str(folder)!r}"))
    run_recipe(recipe, folder)
    return module.eval()
