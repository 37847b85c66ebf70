"""A user's own activity, channel, codes and noise."""

from dataclasses import dataclass, replace
from functools import partial

import pytest
import torch
from torch import nn

import unrolled
from tests.helpers import TINY
from unrolled import (
    ChannelSet,
    Codes,
    FadingScenario,
    GaussianNoise,
    MarkovActivity,
    Rayleigh,
    Results,
    Scenario,
)

SMALL = Scenario(6, 8, 3, snr_db=10)
DATA = FadingScenario(12, 8, 4, "qpsk", "full", 0.25, snr_db=20, payload="data")
study = partial(unrolled.evaluate, max_frames=200, target_errors=None, progress=False)


def half_active(link, frames, generator, share=0.5):
    return (torch.rand(frames, link.users, 1, generator=generator) < share).expand(-1, -1, link.slots)


def strong(link, frames, generator):
    return 30 * Rayleigh()(link, frames, generator)


def signs(link, frames, generator):
    return 2.0 * torch.randint(2, (frames, link.chips, link.users), generator=generator) - 1


def uniform_noise(clean, noise_var, generator):
    parts = (torch.rand(*clean.shape, 2, generator=generator) - 0.5) * 6**0.5
    return clean + torch.view_as_complex(parts) * noise_var.sqrt().view(-1, *[1] * (clean.ndim - 1))


def signal_of(frames):
    if hasattr(frames, "h"):
        return frames.true_h @ frames.symbols
    return frames.codes[:, None] @ frames.sent


@pytest.mark.parametrize("link", [SMALL, DATA], ids=["known", "unknown"])
@pytest.mark.parametrize(
    "own",
    [{"activity": half_active}, {"channel": strong}, {"codes": signs}, {"noise": uniform_noise}],
    ids=min,
)
def test_the_truth_and_the_snr_hold_whatever_a_piece_draws(link, own):
    frames = replace(link, **own).draw(3000)
    signal, noise = (
        values.abs().square().mean() for values in (signal_of(frames), frames.y - signal_of(frames))
    )
    assert noise == pytest.approx(frames.noise_var.mean().item(), rel=0.03)
    assert signal / noise == pytest.approx(10 ** (link.snr_db / 10), rel=0.06)
    assert torch.equal(link.constellation.alphabet()[frames.indices][..., 1:], frames.symbols[..., 1:])


@pytest.mark.parametrize("link", [SMALL, DATA], ids=["known", "unknown"])
def test_the_built_in_pieces_draw_what_their_names_draw(link):
    codes = link.codes and Codes(link.codes)
    spelled = replace(
        link, activity=MarkovActivity(link.activity), channel=Rayleigh(), codes=codes, noise=GaussianNoise()
    )
    assert all(map(torch.equal, link.draw(5), spelled.draw(5)))
    wrapped = replace(link, channel=lambda *arguments: Rayleigh()(*arguments))
    assert all(map(torch.equal, link.draw(5), wrapped.draw(5)))


@pytest.mark.parametrize(
    ("role", "returned", "cause"),
    [
        (
            "channel",
            lambda frames, generator: torch.ones(frames, 6, 8),
            r"shape \[8, 6, 8\], not \[8, 8, 6\]",
        ),
        ("channel", lambda frames, generator: torch.ones(frames, 8, 6) / 0, "NaN or infinity"),
        ("channel", lambda frames, generator: torch.randn(frames, 8, 6), "ignores the generator"),
        ("channel", lambda frames, generator: None, "tensor of numbers"),
        ("codes", lambda frames, generator: torch.zeros(1, 8, 6), "only zeros"),
        ("activity", lambda frames, generator: torch.rand(frames, 6, 3, generator=generator), "booleans"),
        ("activity", lambda frames, generator: torch.rand(frames, 6, 3) < 0.5, "ignores the generator"),
    ],
)
def test_a_faulty_piece_is_named(role, returned, cause):
    def faulty(link, frames, generator):
        return returned(frames, generator)

    with pytest.raises(ValueError, match=f"the {role} piece faulty.*{cause}"):
        replace(SMALL, **{role: faulty}).draw(4)


def test_other_faults_are_named_too():
    for changes, cause in [
        (
            {"noise": lambda clean, noise_var, generator: clean + torch.randn_like(clean)},
            "noise piece.*ignores",
        ),
        ({"noise": lambda clean, noise_var, generator: clean[0]}, "noise piece.*shape"),
        ({"channel": Rayleigh}, "not a class"),
        ({"channel": torch.ones(8, 6)}, "ChannelSet"),
        ({"activity": half_active, "p_active": (0.1, 0.3)}, "p_active as a range"),
    ]:
        with pytest.raises(ValueError, match=cause):
            replace(SMALL, **changes).draw(4)
    with pytest.raises(ValueError, match="activity piece <lambda> switches"):
        replace(DATA, activity=lambda *arguments: MarkovActivity()(*arguments)).draw(20)
    with pytest.warns(UserWarning, match="every batch repeats"):
        replace(SMALL, channel=lambda link, frames, _: signs(link, frames, torch.Generator())).draw(2)
    with pytest.warns(UserWarning, match="will not move"):
        ChannelSet(nn.Parameter(torch.ones(8, 6)))


@pytest.mark.parametrize(
    ("bound", "link", "reason"),
    [
        ("genie", replace(SMALL, activity=half_active), "Markov chains, but the activity is half_active"),
        ("optimal", replace(SMALL, activity=unrolled.GroupActivity()), "Markov chains"),
        (
            "oracle-lmmse",
            replace(SMALL, noise=unrolled.Adc(2)),
            r"Gaussian noise, but the noise is Adc\(bits=2\)",
        ),
        ("oracle-lmmse", FadingScenario(channel=unrolled.Rician()), "Rayleigh"),
        ("oracle-lmmse", FadingScenario(codes_by_slot=True), "one matrix of codes"),
    ],
)
def test_a_bound_that_does_not_hold_is_refused(bound, link, reason):
    with pytest.raises(ValueError, match=f"{bound} does not hold.*{reason}"):
        study(bound, link)


def test_a_bound_that_holds_lies_below_the_detector():
    detector, genie = study(["ep-bpsk", "genie"], replace(SMALL, channel=signs, snr_db=3)).points
    assert 20 < genie.ser.errors <= detector.ser.errors


class Flipped(Scenario):
    def draw(self, *arguments, **options):
        frames = super().draw(*arguments, **options)
        return frames._replace(y=-frames.y, symbols=-frames.symbols)


class Offset(Scenario):
    def __init__(self, offset=0.0, **settings):
        super().__init__(**settings)
        object.__setattr__(self, "offset", offset)


@dataclass(frozen=True)
class Shifted(Scenario):
    shift: float = 0.0

    def draw(self, *arguments, **options):
        frames = super().draw(*arguments, **options)
        return frames._replace(y=frames.y + self.shift)


def test_a_subclass_works_or_is_refused():
    frames = Flipped().draw(3)
    assert torch.equal(Flipped().constellation.alphabet()[frames.indices], frames.symbols)
    with pytest.raises(ValueError, match="Flipped overrides draw"):
        study("genie", Flipped())
    with pytest.raises(ValueError, match="would reset its offset"):
        study("paper", Offset(1.0))
    clean, shifted = study("paper", Shifted(6, 8, 3, snr_db=20), "shift", [0, 1]).points
    assert shifted.ser.errors > 100 + 10 * clean.ser.errors


def test_a_study_resumes_with_the_same_piece_only(tmp_path):
    def link(share):
        return replace(SMALL, activity=lambda *arguments: half_active(*arguments, share))

    study("lmmse", link(0.5), output=tmp_path)
    assert len(study("lmmse", link(0.5), values=[10, 12], output=tmp_path).points) == 2
    with pytest.raises(ValueError, match="another setting of ingredients"):
        study("lmmse", link(0.2), output=tmp_path)


@pytest.mark.slow
def test_pieces_come_from_the_command_line(command):
    pieces = (
        f"scenario.activity={{_target_:{__name__}.half_active}}",
        "scenario.channel={_target_:unrolled.Rician}",
    )
    printed = command(
        "evaluate",
        *TINY[:3],
        *pieces,
        "axis=activity.share",
        "values=[0.1,0.9]",
        "max_frames=64",
        "output=out",
    )
    light, heavy = Results.read("out").curves()["paper"]
    assert (
        heavy.rates["missed"].total > 5 * light.rates["missed"].total and "genie is left out" in printed.err
    )
    row = Results.read("out").rows()[0]
    assert (row["activity"], row["channel"]) == (
        "half_active(share=*)",
        "Rician(k_factor=3.0, antenna_correlation=0.0)",
    )
    assert row["p_active"] is None
    assert "trained/analytic" in command("train", *TINY, *pieces, "optimizer.steps=2").out
