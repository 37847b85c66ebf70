"""Studies that an earlier release stored. Those with a fault open, but do not go on."""

import json
import shutil
from functools import partial

import pytest
import torch

import unrolled
from tests.helpers import FIXTURES
from unrolled import FadingScenario, OfdmChannel, Results, Scenario

study = partial(unrolled.evaluate, max_frames=4, progress=False)


def shadowed(link, frames, generator, scale=1.0, shadowing_db=10.0):
    shadow = 10 ** (shadowing_db * torch.randn(frames, 1, link.users, generator=generator) / 20)
    return scale * shadow * torch.ones(link.chips, 1) / link.chips**0.5


def shared(link, frames, generator):
    return unrolled.Codes()(link, 1, generator)


class Tilted(torch.nn.Module):
    def __init__(self, rho=0.0):
        super().__init__()
        self.rho = rho
        self.register_buffer("powers", torch.ones(20))

    def forward(self, link, frames, generator):
        return (unrolled.Rayleigh()(link, frames, generator) + self.rho) * self.powers


def tilted():
    piece = Tilted()
    piece.powers[:10] = 0.5
    return Scenario(channel=piece)


def on_cdl(**options):
    channel = OfdmChannel("cdl-a", max_doppler=100)
    return study(
        "mmv-amp",
        FadingScenario(4, 2, 2, antennas=1, channel=channel, fixed_noise_var=0.1),
        "slots",
        **options,
    )


STUDIES = {
    "mean-power": (
        partial(study, "lmmse", Scenario(chips=2, channel=partial(shadowed, scale=0.3))),
        "mean power on too few frames",
    ),
    "cdl-speed": (on_cdl, "half their speed"),
    "piece-state": (partial(study, "lmmse", tilted(), "channel.rho", [0.1]), "axis reset"),
    "fitted-prior": (
        partial(study, "pilot", FadingScenario(4, 3, 1, antennas=1, codes=shared), prior="fitted"),
        "with other codes",
    ),
    "far-threshold": (
        partial(study, "gamp-bpsk", Scenario(snr_db=9), false_alarm_rate=0.05),
        "thresholds stopped",
    ),
    "near-threshold": (partial(study, "gamp-bpsk", Scenario(snr_db=0), false_alarm_rate=0.05), None),
    "mild-piece": (partial(study, "lmmse", Scenario(channel=partial(shadowed, shadowing_db=2.0))), None),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no threshold")
@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_study_goes_on_unless_its_points_are_wrong(name, tmp_path, request):
    if "cdl" in name:
        request.getfixturevalue("short_probe")
    run, fault = STUDIES[name]
    shutil.copy(FIXTURES / f"formats/results-v4-faults/{name}.json", tmp_path / "results.json")
    stored = Results.read(tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["version"] == 4 and stored.rows()
    if fault is None:
        assert run(output=tmp_path).points == stored.points
        assert run().points[0].ser == stored.points[0].ser
        return
    with pytest.raises(ValueError, match=f"earlier release.*{fault}.*still open"):
        run(output=tmp_path)
    assert Results.read(tmp_path) == stored
    first = run(output=tmp_path / "anew")
    assert run(output=tmp_path / "anew").points == first.points
    if first.settings["corrections"]:
        with pytest.raises(ValueError, match="earlier release"):
            Results.joined([stored, first])


def test_users_who_stand_still_in_cdl_are_as_they_were():
    assert not OfdmChannel("cdl-a").corrections and not OfdmChannel("tdl-a", max_doppler=100).corrections


@pytest.mark.parametrize("version", [5, 6])
def test_later_results_open_whole(tmp_path, version):
    stored = FIXTURES / f"formats/results-v{version}"
    Results.read(stored).save(tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == (stored / "results.csv").read_bytes()
    now, then = (json.loads((folder / "results.json").read_text()) for folder in (tmp_path, stored))
    assert now == then | {"version": 6, "points": [{"blocks": None} | point for point in then["points"]]}
