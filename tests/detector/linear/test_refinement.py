"""A user's stage with a memory, started from a shipped detector."""

import json
import re

import pytest
import torch
from torch import nn

import unrolled
from tests.helpers import TINY, perturbed
from unrolled import FadingScenario, Scenario, UnrolledDetector, parts


class Recurrent(parts.Refinement):
    def __init__(self, stage):
        super().__init__(stage)
        self.cell, self.out = nn.GRUCell(1, 3), nn.Linear(3, 1)
        nn.init.zeros_(self.out.weight), nn.init.zeros_(self.out.bias)

    def refine(self, message, posterior, memory):
        memory = self.cell(message.v_q.log().reshape(-1, 1), memory)
        return message.q, message.v_q * self.out(memory).view_as(message.v_q).exp(), memory


def from_shipped(name):
    source = unrolled.load(name)
    return source, source.altered(linear=Recurrent(source.layers[0].linear)).take_weights(source)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "link"), [("ep-bpsk", Scenario()), ("pilot", FadingScenario(12, 6, 2))])
def test_it_starts_as_the_shipped_detector(name, link):
    source, mine = from_shipped(name)
    frames = link.draw(3)[:3]
    assert torch.equal(mine(*frames).mean, source(*frames).mean)
    assert mine.layers[0].linear.cell is mine.layers[5].linear.cell


def test_each_layer_gets_the_memory_of_the_one_before_and_each_call_begins_anew():
    mine, seen = perturbed(from_shipped("ep-bpsk")[1], 0.05), []
    frames = Scenario().draw(3)[:3]
    with mine.layers[0].linear.cell.register_forward_hook(lambda _, given, new: seen.append((given[1], new))):
        assert torch.equal(mine(*frames).mean, mine(*frames).mean)
    assert seen[0][0] is seen[16][0] is None and all(
        seen[layer + 1][0] is seen[layer][1] for layer in range(15)
    )


@pytest.mark.slow
def test_check_passes_it():
    assert parts.check(perturbed(Recurrent(parts.ExpectationPropagation())), skip=["scale"]) is None


def test_weights_that_have_no_place_are_refused():
    with pytest.raises(ValueError, match=r"no place for the source's layers\.0\.linear"):
        UnrolledDetector(16, linear="ep", slab="constellation").take_weights(unrolled.load("ep-bpsk"))


@pytest.mark.slow
def test_the_closing_table_tells_training_from_the_choice_of_detector(command, tmp_path):
    learned = "learn_damping:true,learn_calibration:true,correction:12"
    stage = f"{{_target_:unrolled.parts.ExpectationPropagation,{learned}}}"
    own = (
        f"detector.linear={{_target_:{__name__}.Recurrent,stage:{stage}}}",
        "detector.learn_damping=false",
        "detector.learn_calibration=false",
    )
    run = (
        "train",
        *TINY,
        "scenario.channel=correlated",
        "scenario.correlation=0.99",
        "optimizer.steps=1",
        "optimizer.learning_rate=1e-9",
    )
    printed = command(
        *run, "detector=gamp", "detector.layers=16", *own, "start_from=ep-bpsk", "output=run"
    ).out
    point = json.loads((tmp_path / "run/comparison.json").read_text())["points"][0]
    assert point["before"] == point["trained"] and re.search(
        r"1\.00+ \[.*\] +none: analytic diverged", printed
    )
    assert "analytic: the paper's detector, GAMP-BG-MC with 16 layers" in printed
