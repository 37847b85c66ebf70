import inspect

import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import unrolled
from tests.helpers import SHIPPED, array_channels
from tests.test_golden import link_for
from unrolled.cli.train import build_recipe
from unrolled.common.storage import shipped
from unrolled.saving.names import ENTRIES
from unrolled.training.data import TrainingBatches
from unrolled.training.objective import Objective
from unrolled.training.settings import with_defaults

CHOICES = [
    f"{path.parent.name}={path.stem}"
    for path in sorted(shipped("conf").glob("*/*.yaml"))
    if path.parent.name != "runtime"
    and not path.match("detector/paper.yaml")
    and path.stem not in ("recorded", "any-start", "lista", "lamp", "rival-lista", "rival-lamp")
]
SMALL_POOL = ["scenario.antennas=4", "scenario.channel.samples=32", "scenario.channel.components=2"]
PARTNERS = {
    **{
        f"scenario={name}": ["detector=pilot"]
        for name in ("pilot", "pilot-array", "pilot-unequal", "cell", "cell-free", "fengler", "pilot-fixed")
    },
    **{
        f"scenario=traffic-{name}": ["detector=pilot"]
        for name in ("packets", "periodic", "alarms", "unequal")
    },
    "scenario=correlated": ["detector=ep"],  # GAMP diverges there
    "scenario=mimo": ["detector=mimo", "scenario.snr_db=20"],
    "scenario=joint": ["detector=joint"],
    "scenario=ofdm-pilot": ["detector=ofdm-pilot"],
    "detector=ofdm-pilot": ["scenario=ofdm-pilot"],
    **{f"scenario=ofdm{name}": ["detector=ofdm"] for name in ("", "-selective", "-detuned", "-fast")},
    # Sionna's models take seconds for 200 users, and 20 are too few to measure the power.
    **{
        f"scenario=ofdm-{name}": ["detector=ofdm", "scenario.users=20", "scenario.fixed_noise_var=0.01"]
        for name in ("cdl", "uma")
    },
    **{f"scenario=packets{name}": ["detector=ofdm"] for name in ("", "-selective", "-ofdm")},
    **{f"scenario=array-{name}": ["detector=ofdm-pilot", *SMALL_POOL] for name in ("pilots", "cai")},
    "scenario=array-data": ["detector=ofdm", *SMALL_POOL],
    "detector=array-pilot": ["scenario=array-pilots", *SMALL_POOL],
    "experiment=array-pilot": [*SMALL_POOL, "scenario.users=2", "scenario.snr_db=10"],
    "detector=ofdm": ["scenario=joint"],
    "detector=pilot": ["scenario=pilot"],
    "detector=joint": ["scenario=joint"],
}


def recipe_of(*overrides):
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        config = compose("train", [*overrides, "~output"])
    return build_recipe(OmegaConf.to_container(config, resolve=True))


@pytest.mark.slow
@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_has_a_lower_loss_with_the_right_matrix(choice, short_probe):
    recipe = recipe_of(choice, *PARTNERS.get(choice, []), "data.batch_size=1")
    recipe.detector.resize(2)
    right, *others = TrainingBatches(recipe, range(len(recipe.scenarios)), 0, 1)
    of_other_users = {right.frames._fields[1]: right.frames[1].roll(1, -1)}
    wrong, objective = (
        right._replace(frames=right.frames._replace(**of_other_users)),
        Objective(recipe.detector, 0.1),
    )
    with torch.no_grad():
        losses = [objective(batch) for batch in (right, *others)]
        assert all(loss.isfinite() for loss in losses) and losses[0] < objective(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_each_shipped_checkpoint_came_from_its_recipe(name, monkeypatch):
    # The record has only the pool's settings, and its users take long to draw.
    monkeypatch.setattr(
        "unrolled.link.channels.pool._drawn", lambda _, samples, *__: array_channels(samples, 2, 2)
    )
    stored = with_defaults(unrolled.load(name).training_record["config"])
    now = with_defaults(recipe_of(f"experiment={name}").record["config"])
    assert [key for key in {**stored, **now} if stored[key] != now[key]] == []


def test_the_paper_config_has_the_classes_defaults():
    defaults = inspect.signature(unrolled.UnrolledDetector).parameters
    for key, value in OmegaConf.to_container(OmegaConf.load(shipped("conf") / "detector/paper.yaml")).items():
        assert defaults[key].default == (tuple(value) if isinstance(value, list) else value)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if entry.trained])
def test_each_trained_name_has_a_twin_that_is_the_same_with_its_weights_at_their_start(name):
    trained, twin = unrolled.load(name), unrolled.load(f"{name}-analytic")
    start, frames = type(trained)(**trained.config.record()), link_for(name).draw(2)
    with torch.no_grad():
        untrained, analytic = (
            own(*(values.cdouble() for values in frames[:2]), 0.1).mean for own in (start, twin)
        )
    torch.testing.assert_close(analytic, untrained)
    assert not list(twin.parameters())
