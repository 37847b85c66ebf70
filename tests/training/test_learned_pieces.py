"""A link's parameters train with the detector."""

from dataclasses import replace

import learned_pilots
import pytest
import torch
from torch import nn

import unrolled
from tests.helpers import read_events, scalars
from unrolled import FadingScenario, LearnedCodes, Rayleigh, Scenario, UnrolledDetector, UnrolledReceiver
from unrolled.training.checkpoints import BestAndLast

LINK = FadingScenario(8, 4, 1, activity="fixed", p_active=0.25, snr_db=15, antennas=2)
BRIEF = {"validation_frames": 64, "test_frames": 32, "batch_size": 64}


def errors(detector, link):
    return (
        unrolled.evaluate(detector, link, max_frames=1000, target_errors=None, progress=False)
        .points[0]
        .ser.errors
    )


@pytest.mark.slow
def test_learned_pilots_beat_their_random_start_and_are_saved(tmp_path):
    link = replace(LINK, codes=LearnedCodes(4, 8))
    receiver = unrolled.train(UnrolledReceiver(10), link, steps=40, output=tmp_path, **BRIEF)
    torch.testing.assert_close(link.draw(1).codes.norm(dim=1), torch.ones(1, 8))
    start, loaded = replace(LINK, codes=LearnedCodes(4, 8)), unrolled.load(tmp_path / "detector.pt")
    assert torch.equal(start.with_pieces_of(loaded).draw(3).y, link.draw(3).y)
    with pytest.warns(UserWarning, match="together with codes that this link lacks"):
        assert errors(receiver, link) < 0.8 * errors(receiver, start)


class Weighted(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.full((6,), 5.0))

    def forward(self, link, frames, generator):
        return self.weights * Rayleigh()(link, frames, generator)


def test_a_parameter_moves_in_place_and_cannot_buy_power(tmp_path):
    codes, channel = nn.Parameter(3 * Scenario(6, 8).draw(1).h[0]), Weighted()
    link, before = Scenario(6, 8, 2, channel=channel, codes=codes), codes.detach().clone()
    unrolled.train(UnrolledDetector(2), link, steps=3, output=tmp_path, **BRIEF)
    assert not torch.equal(codes, before) and channel.weights.std() > 0
    assert link.draw(500).h.abs().square().mean().item() == pytest.approx(1 / 8, rel=0.1)


@pytest.mark.slow
def test_a_run_with_learned_codes_resumes_as_if_it_had_never_stopped(command, monkeypatch, one_thread):
    codes = "scenario.codes={_target_:unrolled.LearnedCodes,chips:4,users:8}"
    link = "scenario=pilot", "scenario.users=8", "scenario.chips=4", "scenario.slots=1", codes
    run = (
        "train",
        *link,
        "detector=pilot",
        "detector.layers=2",
        "optimizer.steps=4",
        "optimizer.validate_every=2",
        "data.validation_frames=8",
        "test.frames=8",
        "test.snr_db=9",
    )
    command(*run, "output=whole")
    save = BestAndLast.on_train_epoch_end
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(BestAndLast, "on_train_epoch_end", lambda *arguments: (save(*arguments), 1 / 0))
        command(*run, "output=broken")
    assert "Resuming from step 2" in command(*run, "output=broken").err
    whole, resumed = (
        unrolled.load(f"{name}/checkpoints/last.ckpt").training_record["pieces"]["codes"]["values"]
        for name in ("whole", "broken")
    )
    assert torch.equal(whole, resumed) and not torch.equal(whole, LearnedCodes(4, 8).values)
    study = "evaluate", *link, "detectors=whole/detector.pt", "values=9", "max_frames=8"
    assert (
        "lacks" in command(*study).err and "lacks" not in command(*study, "pieces_from=whole/detector.pt").err
    )


def test_the_public_loss_is_the_one_that_training_reports(tmp_path):
    link, detector = Scenario(6, 8, 2), UnrolledDetector(2, learn_damping=True)
    first = unrolled.loss(detector, link.draw(64, 0, "train", 0), link)
    unrolled.train(detector, link, steps=1, output=tmp_path, **BRIEF)
    assert first.requires_grad and scalars(read_events(tmp_path / "tensorboard/trained"), "loss/training")[
        1
    ] == pytest.approx(first.item())


@pytest.mark.slow
def test_the_example_runs(tmp_path):
    results = learned_pilots.compare(tmp_path, steps=1, frames=8)
    for measured in results.values():
        at_5_db, _, at_15_db = (point.ser for point in measured.points)
        assert at_15_db.errors < at_5_db.errors < 0.1 * at_5_db.total
