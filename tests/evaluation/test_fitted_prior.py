"""A prior that a study fits sees each frame's own codes, and nothing that the study withholds."""

import pytest
import torch

import unrolled
from unrolled import Codes, FadingScenario, OfdmChannel, Prior, Scenario
from unrolled.evaluation import priors


def fitted(detector, link, monkeypatch, **options):
    found, fit = [], Prior.fit
    with monkeypatch.context() as patch:
        patch.setattr(priors, "FITTING_FRAMES", 65)  # which leaves the last batch one frame
        patch.setattr(Prior, "fit", lambda *given, **told: found.append(fit(*given, **told)) or found[-1])
        patch.setattr(type(link), "max_batch", 32)
        unrolled.evaluate(detector, link, prior="fitted", max_frames=1, progress=False, **options)
    return found[0]


def shared(link, frames, generator):
    return Codes()(link, 1, generator)


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("pilot", FadingScenario(20, 10, 2, p_active=0.1, snr_db=15, activity="full", codes=shared)),
        ("ep-bpsk", Scenario(20, 10, 2, p_active=0.1, snr_db=15, activity="full", channel=shared)),
    ],
)
def test_each_batch_may_share_codes_of_its_own(name, link, monkeypatch):
    prior = fitted(unrolled.load(name, layers=6), link, monkeypatch)
    assert prior.p_active == pytest.approx(0.1, abs=0.025) and prior.p_off < 0.05


def test_a_withheld_channel_prior_is_not_seen(monkeypatch):
    channel, receiver = OfdmChannel("flat", max_timing_offset=1e-6), unrolled.load("ofdm-pilot", layers=3)
    link = FadingScenario(10, 8, 2, p_active=0.2, antennas=2, channel=channel)
    drawn = [link.draw(32, stream="validation", index=index)[:3] for index in range(3)]
    frames = [torch.cat(values)[:65] for values in zip(*drawn, strict=True)]
    blind = fitted(receiver, link, monkeypatch, estimate_channel_prior=True)
    assert blind.p_active == pytest.approx(Prior.fit(receiver, *frames).p_active, rel=1e-4)
    assert blind.p_active != pytest.approx(fitted(receiver, link, monkeypatch).p_active, rel=1e-3)
