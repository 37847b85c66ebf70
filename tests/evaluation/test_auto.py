"""One name for every link: `recommend`, and `auto` in studies and on files."""

import csv
import shutil

import numpy as np
import pytest

import unrolled
from tests.helpers import FIXTURES
from unrolled import ChannelPrior, FadingScenario, FrameSet, OfdmChannel, Results, Scenario
from unrolled.kinds import choosing

LATE = OfdmChannel("flat", max_timing_offset=8e-6)
PILOTS = {"users": 30, "chips": 16, "slots": 2, "snr_db": 25, "p_active": 0.15}
DATA = {**PILOTS, "slots": 8, "payload": "data", "activity": "fixed"}
TWO_SIZES = {"small": Scenario(8, 8, snr_db=3), "large": Scenario(100, 20, 2, p_active=0.05, snr_db=3)}


@pytest.mark.parametrize(
    ("link", "name"),
    [
        (Scenario(), "list-bpsk"),
        (Scenario(32, 12, modulation="64qam", p_active=0.1), "list-64qam"),
        (Scenario(8, 8, 1, "16qam", "full", 1), "list-mimo-16qam"),
        (Scenario(8, 8, 1, "bpsk", "full", 1), "list-bpsk-analytic"),
        (Scenario(activity="full"), "list-vamp-bpsk"),
        (Scenario(150, 40, modulation="16qam", p_active=0.1), "vamp-16qam"),
        (Scenario(150, 40, p_active=0.1, channel="correlated"), "list-bpsk"),
        (Scenario(400, 40, p_active=0.02, channel="correlated"), "vamp-bpsk"),
        (FadingScenario(**PILOTS), "pilot"),
        (FadingScenario(**PILOTS, channel=LATE), "ofdm-pilot-analytic"),
        (FadingScenario(**DATA, modulation="qpsk"), "joint-qpsk"),
        (FadingScenario(**DATA), "joint-bpsk-steady"),
        (FadingScenario(**DATA, power_spread_db=50), "joint-bpsk-analytic"),
        (FadingScenario(**DATA, modulation="qpsk", channel=LATE), "ofdm-qpsk-analytic"),
    ],
)
def test_the_name_is_built_for_the_link(link, name):
    found, detector = unrolled.recommend(link), unrolled.load(name)
    assert found.name == name and found.reason.count(".") == 1
    assert (detector.link_kind, detector.constellation) == (link.link_kind, link.constellation)


def test_other_points_are_named_in_the_reason_and_given_in_a_study():
    link = Scenario(6, 8, modulation=[1, 1j, -1, -1j], snr_db=25)
    assert "give load your constellation" in unrolled.recommend(link).reason
    assert unrolled.evaluate("auto", link, max_frames=20, progress=False).points[0].ser.errors == 0
    with pytest.raises(ValueError, match="recommend"):
        unrolled.load("auto")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "better_than"),
    [
        (Scenario(32, 12, 6, "16qam", "full", 0.1, snr_db=15), "mimo-16qam"),
        (Scenario(12, 12, 6, "16qam", "full", 0.75, snr_db=19), "ep-16qam"),
    ],
)
def test_it_avoids_the_wrong_turn_at_either_load(link, better_than):
    results = unrolled.evaluate(["auto", better_than], link, max_frames=150, progress=False)
    assert results.compare("auto", better_than)[0].high < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("settings", [PILOTS, {**DATA, "modulation": "qpsk"}])
@pytest.mark.parametrize(("channel", "is_flat"), [("rayleigh", True), (LATE, False)])
def test_recorded_frames_show_whether_their_fading_is_flat(settings, channel, is_flat):
    frames = FadingScenario(**settings, channel=channel).draw(4)
    given = {name: getattr(frames, name) for name in ("y", "codes", "symbols", "noise_var")}
    assert unrolled.recommend(FrameSet(**given)).name.startswith("ofdm") != is_flat
    assert not unrolled.recommend(FrameSet(**given, channel_prior=ChannelPrior())).name.startswith("ofdm")


def study(links=TWO_SIZES, **options):
    return unrolled.evaluate(["auto", "lmmse"], links, max_frames=12, progress=False, **options)


def test_a_study_shows_and_stores_the_choice_at_each_point(tmp_path, capsys):
    study({"small": TWO_SIZES["small"]}, output=tmp_path, prior="scenario")
    results = study(output=tmp_path, prior="scenario")
    label = "auto (list-bpsk, vamp-bpsk) (told the true p_a, p_off)"
    assert list(results.curves()) == [label, "lmmse"] and len(results.compare("auto", "lmmse")) == 2
    for point in results.curves()[label]:
        alone = unrolled.evaluate(point.chosen, TWO_SIZES[point.value], max_frames=12, prior="scenario")
        assert point.rates == alone.points[0].rates
    with open(tmp_path / "results.csv", encoding="utf-8") as file:
        assert {row["chosen"] for row in csv.DictReader(file)} == {"list-bpsk", "vamp-bpsk", ""}
    results.print()
    assert "auto took list-bpsk at link=small; vamp-bpsk at link=large." in capsys.readouterr().out


def test_a_stored_study_resumes_with_its_choices_though_the_rules_change(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "formats/results-v8", tmp_path, dirs_exist_ok=True)
    stored = Results.read(tmp_path)
    monkeypatch.setattr(choosing, "MANY_USERS", 1)
    assert study(output=tmp_path, false_alarm_rate=0.1).points == stored.points
    assert [point.chosen for point in stored.curves()["auto (list-bpsk, vamp-bpsk)"]] == [
        "list-bpsk",
        "vamp-bpsk",
    ]


def test_a_search_follows_it():
    results = unrolled.evaluate(
        "auto", Scenario(6, 8), values=[-3, 9], target=0.05, resolution=3, max_frames=40
    )
    assert len(results.points) == 4 and results.limits()[0].detector == "auto (list-bpsk)"


@pytest.mark.slow
def test_detect_chooses_by_the_file(command, refusal):
    def chosen(link, *flags):
        frames = link.draw(8)
        np.savez("in.npz", **{name: getattr(frames, name) for name in frames._fields[:3]})
        printed = command("detect", "in.npz", "-o", "out.npz", "--detector", "auto", *flags)
        assert "note: auto took" in printed.err
        assert (np.abs(np.load("out.npz")["symbols"] - frames.symbols.numpy()) > 0.01).mean() < 0.02
        return printed.out.split("auto (")[1].split(")")[0]

    assert chosen(Scenario(snr_db=12)) == "list-bpsk"
    assert chosen(Scenario(8, 8, 1, "16qam", "full", 1, snr_db=30), "--modulation=16qam") == "list-mimo-16qam"
    assert chosen(Scenario(150, 60, p_active=0.05, snr_db=15)) == "vamp-bpsk"
    assert chosen(FadingScenario(**PILOTS), "--payload=pilots") == "pilot"
    assert "--payload" in refusal("detect", "in.npz", "-o", "out.npz", "--detector", "auto")
    assert "is for --detector auto" in refusal("detect", "in.npz", "-o", "out.npz", "--payload=data")
