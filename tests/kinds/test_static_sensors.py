"""Pilots from users whose fading and activity hold for the frame."""

import pytest
import torch

import unrolled
from unrolled import ChannelPrior, FadingScenario, OfdmChannel, Prior

pytestmark = pytest.mark.usefixtures("no_gradients")
SIZES = {"users": 30, "chips": 10, "slots": 4, "antennas": 2, "p_active": 0.1, "activity": "full"}
TOLD = {"prior": Prior(0.1, 0), "channel_prior": ChannelPrior.ofdm()}


def frames(**channel):
    return FadingScenario(**SIZES, snr_db=6, **channel).draw(12)


@pytest.mark.parametrize("wrap", [lambda own: own, unrolled.accelerate], ids=["modules", "accelerated"])
@pytest.mark.parametrize("prior", [ChannelPrior.ofdm(), ChannelPrior(time=torch.ones(4, 4))], ids=repr)
def test_the_result_is_that_of_the_slots_average(wrap, prior):
    y, codes, noise_var, gains = frames(channel=OfdmChannel("flat"))[:4]
    receiver = wrap(unrolled.load("pilot", layers=4))
    out = receiver(y, codes, noise_var, gains, **TOLD | {"channel_prior": prior})
    mean = receiver(y.mean(-1, keepdim=True), codes, noise_var / 4, gains, Prior(0.1))
    torch.testing.assert_close(out.activity, mean.activity.expand(-1, -1, 4), atol=1e-2, rtol=0)
    torch.testing.assert_close(out.response(), mean.response().expand(-1, -1, -1, -1, 4), atol=1e-2, rtol=0)
    torch.testing.assert_close(out.noise_var, noise_var)


def test_the_slots_differences_give_the_noise_and_the_last_layer_is_the_result():
    drawn, receiver = frames(channel=OfdmChannel("flat")), unrolled.load("pilot", layers=2)
    out = receiver(drawn.y, drawn.codes, **TOLD)
    assert out.noise_var.mean().item() == pytest.approx(drawn.noise_var.mean().item(), rel=0.15)
    torch.testing.assert_close(receiver.layer_outputs(drawn.y, drawn.codes, **TOLD)[-1].mean, out.mean)


def test_fading_that_does_not_hold_is_suspect():
    drawn = frames()
    out = unrolled.load("pilot")(*drawn[:4], **TOLD)
    assert out.suspect[(drawn.symbols[..., 0] != 0).sum(1) > 2].all()
