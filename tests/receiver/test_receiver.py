"""Calls, scales, bad input, own parts and checkpoints of the stack for unknown channels."""

from dataclasses import replace

import pytest
import torch

import unrolled
from tests.helpers import default_dtype, perturbed
from unrolled import FadingScenario, Prior, UnrolledDetector, UnrolledReceiver
from unrolled.parts import FadingSlab, Fit, Gamp, JointSlab, PilotSlab, check

PILOTS = FadingScenario(24, 10, 4, p_active=0.2, snr_db=15, antennas=3, power_spread_db=10)
DATA = replace(PILOTS, payload="data", activity="fixed", modulation="qpsk", p_active=0.4, slots=10)
LINKS = {"pilot": PILOTS, "joint-qpsk": DATA, "joint-bpsk": replace(DATA, modulation="bpsk")}
LEARNED = dict.fromkeys(["learn_damping", "learn_beta", "learn_gamma", "learn_calibration"], True)

pytestmark = pytest.mark.usefixtures("no_gradients")


def in_double(frames):
    return frames.y.cdouble(), frames.codes.cdouble(), frames.noise_var.double(), frames.gains.double()


def small(link, layers=10, **settings):
    slab = "pilot" if link.payload == "pilots" else "joint"
    return UnrolledReceiver(layers, **{"slab": slab, "constellation": link.modulation, **settings})


def errors(output, frames):
    return int(((output.symbols - frames.symbols).abs() > 1e-3).sum())


@pytest.mark.parametrize("link", [PILOTS, DATA], ids=["pilots", "data"])
def test_batch_axes_broadcast_and_accelerate_agrees(link, monkeypatch):
    y, codes, noise_var, gains = in_double(link.draw(6))
    receiver, shape = small(link, 3), (3, 2, 24, link.slots)
    arguments = y.view(3, 2, *y.shape[1:]), codes[:3, None], noise_var.view(3, 2), gains[:2]
    output = receiver(*arguments)
    assert output.activity.shape == output.symbols.shape == shape and output.mean.dtype == torch.complex128
    assert output.channel.shape == ((3, 2, 3, 24, 4) if link is PILOTS else (3, 2, 3, 24))
    assert output.mean.shape == (output.channel.shape if link is PILOTS else shape)
    alone = receiver(y[3], codes[1], noise_var[3], gains[1])
    torch.testing.assert_close(alone.tensors(), output.map(lambda values: values[1, 1]).tensors())
    torch.testing.assert_close(alone.gains, gains[1])
    monkeypatch.setattr("unrolled.common.chunks.CHUNK_VALUES", 1)
    torch.testing.assert_close(unrolled.accelerate(receiver)(*arguments).tensors(), output.tensors())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pilot", "joint-qpsk"])
@pytest.mark.parametrize("told", [0, 1, 2])
def test_the_scales_of_y_and_of_the_codes_change_nothing(name, told):
    (y, codes, noise_var, gains), receiver = in_double(LINKS[name].draw(3)), unrolled.load(name)
    plain = receiver(y, codes, *(noise_var, gains)[:told])
    scaled = receiver(1e-9 * y, 1e3 * codes, *(1e-18 * noise_var, 1e-24 * gains)[:told])
    torch.testing.assert_close(
        (scaled.activity, 1e12 * scaled.channel, 1e24 * scaled.gains, 1e18 * scaled.noise_var),
        (plain.activity, plain.channel, plain.gains, plain.noise_var),
        atol=1e-5,
        rtol=1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LINKS, "pilot-analytic", "joint-qpsk-analytic"])
def test_nothing_is_nan_at_any_snr_and_a_clean_link_has_no_errors(name):
    link, receiver = replace(LINKS[name.removesuffix("-analytic")], activity="fixed"), unrolled.load(name)
    drawn = [replace(link, snr_db=snr_db).draw(3) for snr_db in (-10, 10, 40, 60)]
    frames = type(drawn[0])(*map(torch.cat, zip(*drawn, strict=True)))
    frames.y[0], frames.codes[1, :, 0] = 0, 0
    for arguments in ((frames.noise_var, frames.gains, Prior.of(link)), ()):
        output = receiver(frames.y, frames.codes, *arguments)
        assert all(values.isfinite().all() for values in output.tensors().values())
        assert not output.symbols[0].any() and not output.diverged[3:].any()
        assert torch.equal(output.symbols[6:], frames.symbols[6:])


@pytest.mark.parametrize("name", ["pilot", "joint-qpsk"])
def test_unknown_gains_and_noise_are_learned(name):
    frames = replace(LINKS[name], antennas=16, power_spread_db=25, snr_db=20, activity="fixed").draw(6)
    output, active = unrolled.load(name)(frames.y, frames.codes), frames.indices[..., 0] > 0
    gaps_db = 10 * (output.gains / frames.gains)[active].log10()
    assert gaps_db.abs().median() < 1 and (output.noise_var / frames.noise_var).log10().abs().median() < 0.1


def test_very_many_antennas_do_not_make_it_oscillate():
    link = FadingScenario(100, 10, 1, p_active=0.2, antennas=256)
    frames = link.draw(4)
    output = unrolled.load("pilot-analytic")(*frames[:4], Prior.of(link))
    assert errors(output, frames) < 8 and not output.diverged.any()


def test_a_near_user_does_not_drown_a_cell_with_unknown_gains():
    frames = replace(
        DATA, users=100, chips=15, antennas=4, p_active=0.25, power_spread_db=0, cell_radius=1000
    ).draw(8)
    assert errors(unrolled.load("joint-qpsk")(*frames[:3]), frames) < 0.05 * frames.symbols.count_nonzero()


def test_a_result_that_does_not_explain_y_is_flagged():
    frames = PILOTS.draw(8)
    lacking = frames.codes * (torch.arange(10) < 3)[:, None]
    assert small(PILOTS)(frames.y, lacking, frames.noise_var).diverged.all()


def test_as_many_users_as_chips_with_the_same_data_are_flagged():
    frames = replace(DATA, users=8, chips=8, codes="dft", p_active=1, snr_db=30, power_spread_db=0).draw(2)
    alike = frames._replace(symbols=frames.symbols[:, :1].expand_as(frames.symbols))
    y = frames.y + frames.codes[:, None] @ (alike.sent - frames.sent)
    flags = [small(DATA, 20)(own, *frames[1:4]).diverged.tolist() for own in (frames.y, y)]
    assert flags == [[False, False], [True, True]]


@pytest.mark.slow
@pytest.mark.parametrize("link", [PILOTS, DATA], ids=["pilots", "data"])
@pytest.mark.parametrize("linear", ["gamp", "vamp"])
def test_the_other_linear_stages_serve_too(link, linear):
    link = replace(link, users=100, chips=40, p_active=0.1, power_spread_db=0)
    frames = link.draw(4)
    for told in (4, 2):
        output = small(link, 25, linear=linear)(*frames[:told])
        assert errors(output, frames) < 0.1 * frames.symbols.count_nonzero()


class ForOneAntenna(Gamp):
    takes_antennas = False

    def forward(self, system, last, posterior):
        assert len(posterior.mean) == 2
        return super().forward(system, last, posterior)


@pytest.mark.parametrize("link", [PILOTS, DATA], ids=["pilots", "data"])
def test_a_stage_for_one_antenna_gets_the_others_as_slots(link, tmp_path):
    arguments, own = in_double(link.draw(2)), small(link, 4, linear=ForOneAntenna(0.5))
    unrolled.save(own, tmp_path / "own.pt")
    loaded = unrolled.load(tmp_path / "own.pt", code=ForOneAntenna(0.5))
    expected = small(link, 4, linear="gamp", damping=0.5)(*arguments).tensors()
    torch.testing.assert_close(
        (own(*arguments).tensors(), loaded(*arguments).tensors()), (expected, expected)
    )


class KnownGainSlab(FadingSlab):
    def fit(self, message, gains):
        v, antennas = 2 * message.v_q.mean(0), len(message.q) // 2
        share = gains / (gains + v)
        evidence = message.q.square().sum(0) * share / v + antennas * (v / (gains + v)).log()
        return Fit(evidence, share * message.q, (share * v / 2)[None], gains)


def test_a_slab_of_your_own_needs_only_fit():
    arguments = in_double(PILOTS.draw(2))
    torch.testing.assert_close(
        small(PILOTS, slab=KnownGainSlab())(*arguments).mean, small(PILOTS)(*arguments).mean
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [PilotSlab(learn_gamma=True), perturbed(small(DATA, 10, correction=3, **LEARNED))],
    ids=["pilot", "joint"],
)
def test_the_parts_pass_the_check(part):
    check(part)


@pytest.mark.slow
def test_a_saved_receiver_loads_without_code_and_takes_other_points(tmp_path):
    receiver, frames = perturbed(small(DATA, 3, correction=3, **LEARNED)), DATA.draw(2)
    unrolled.save(receiver, tmp_path / "joint.pt")
    assert torch.equal(unrolled.load(tmp_path / "joint.pt")(*frames[:3]).llr, receiver(*frames[:3]).llr)
    frames = replace(DATA, modulation="16qam", snr_db=35, p_active=0.2).draw(2)
    assert errors(unrolled.load("joint-qpsk", constellation="16qam")(*frames[:4]), frames) == 0


def test_a_prior_is_fitted_on_a_receivers_frames():
    frames = replace(PILOTS, p_off=0.4, slots=8).draw(60)
    prior = Prior.fit(small(PILOTS), *frames[:3])
    assert (prior.p_active, prior.p_off) == pytest.approx((0.2, 0.4), abs=0.04)


FRAMES = PILOTS.draw(2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": FRAMES.y[0, 0]}, r"y must be \[..., M, N, J\]"),
        ({"y": FRAMES.y.transpose(1, 2)}, r"y is \[2, 10, 3, 4\] and codes is \[2, 10, 24\]"),
        ({"y": FRAMES.y[:, 0]}, "y lacks an axis"),
        ({"codes": FRAMES.codes.repeat(2, 1, 1)}, "do not broadcast"),
        ({"codes": FRAMES.codes * torch.nan}, "codes holds NaN"),
        ({"gains": -FRAMES.gains}, "mean powers, not dB"),
        ({"gains": FRAMES.gains.T}, r"gains must broadcast to the shape \[2, 24\]"),
        ({"noise_var": 0}, "noise_var must be real, positive"),
        ({"y": FRAMES.y[..., :1]}, "slot 0 is the pilot"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        small(DATA, 1)(**{"y": FRAMES.y, "codes": FRAMES.codes, **changes})


def test_a_slab_belongs_in_its_own_kind_of_stack():
    with pytest.raises(ValueError, match="belongs in an UnrolledReceiver"):
        UnrolledDetector(slab=JointSlab())
    with pytest.raises(ValueError, match="belongs in an UnrolledDetector"):
        UnrolledReceiver(slab="gaussian")


@pytest.mark.slow
@pytest.mark.parametrize("link", [PILOTS, DATA], ids=["pilots", "data"])
def test_it_assumes_no_device_and_no_global_precision(link):
    receiver, frames = small(link, 9, correction=2), link.draw(2)
    assert receiver(frames.y.to("meta"), frames.codes.to("meta")).channel.is_meta
    with default_dtype(torch.float64), torch.autocast("cpu"):
        again = link.draw(2)
        output = receiver(*again[:3])
    assert torch.equal(again.y, frames.y)
    torch.testing.assert_close(output.tensors(), receiver(*frames[:3]).tensors(), atol=0, rtol=0)
