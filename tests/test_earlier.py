"""Programs that were written against earlier releases."""

import pytest
import torch

from unrolled import (
    FadingScenario,
    Packet,
    Prior,
    Scenario,
    UnrolledDetector,
    UnrolledReceiver,
    evaluate,
    parts,
)
from unrolled.parts import ConstellationSlab, JointSlab, MarkovChain, Slab

PACKET = Packet(12, crc=6)
KNOWN = Scenario(4, 6, 20, "qpsk", "full", 0.5, packet=PACKET)
FADING = FadingScenario(4, 6, 21, "qpsk", "full", 0.5, payload="data", antennas=2, packet=PACKET)


@pytest.mark.parametrize(
    ("role", "base", "name"),
    [
        *(("chain", MarkovChain, name) for name in ("told", "with_prior")),
        *(("slab", ConstellationSlab, name) for name in ("told", "start_with_llrs", "advised", "with_llrs")),
        *(("slab", JointSlab, name) for name in ("advised", "second_guess", "alternative_llrs")),
    ],
)
def test_an_override_runs_under_either_name_of_a_hook(role, base, name, no_gradients):
    calls = []

    def override(part, *arguments):
        calls.append(name)
        return getattr(super(subclass, part), name)(*arguments)

    subclass = type("Mine", (base,), {name: override})
    stack, link = (UnrolledReceiver, FADING) if base is JointSlab else (UnrolledDetector, KNOWN)
    side = {"prior": Prior(0.4), "prior_llr": torch.ones(link.users, link.slots, 2), "decoder": PACKET}

    def result(part_class):
        parts = {
            "slab": ConstellationSlab("qpsk"),
            role: part_class("qpsk") if role == "slab" else part_class(),
        }
        return stack(3, linear="ep", **parts)(*link.draw(2)[:3], **side).mean

    assert torch.equal(result(subclass), result(base)) and calls


def test_a_hook_that_is_replaced_on_a_part_runs_under_its_former_name():
    detector, frames = UnrolledDetector(2), Scenario().draw(2)
    detector.layers[0].chain.told = lambda start, prior: start
    assert torch.equal(detector(*frames[:3], prior=Prior(0.01)).mean, detector(*frames[:3]).mean)


def test_a_study_feeds_the_decoder_to_a_slab_that_has_the_former_hook():
    class Former(Slab):
        fit, weigh, start = ConstellationSlab.fit, ConstellationSlab.weigh, ConstellationSlab.start
        read_out, point_prior = ConstellationSlab.read_out, ConstellationSlab.point_prior
        advised = ConstellationSlab.advised

    slab, built_in = Former(), ConstellationSlab("qpsk")
    slab.constellation, slab.coordinates = built_in.constellation, built_in.coordinates
    detector = UnrolledDetector(3, linear="ep", slab=slab)
    results = evaluate({"it": detector}, KNOWN, feedback=True, max_frames=2, progress=False)
    assert list(results.curves()) == ["it (with feedback)"]


def test_a_copy_of_the_networks_file_still_imports():
    from unrolled.detector.slabs.maps import Denoised, Mixture
    from unrolled.detector.slabs.pilot import OfdmPilotSlab

    assert (Denoised, OfdmPilotSlab) == (parts.Denoised, parts.OfdmPilotSlab) and "beams" in Mixture._fields


def test_a_stage_may_ask_a_known_channel_for_the_receivers_fields():
    detector = UnrolledDetector()
    observation = detector.observe(detector.inputs(*KNOWN.draw(1)[:3]))
    assert (observation.antennas, observation.grid, observation.gains) == (0, None, None)
