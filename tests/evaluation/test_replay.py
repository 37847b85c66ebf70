"""A stored study goes on only if today's code still gives its points. One that differs still opens."""

import json
import pickle
import shutil
from functools import partial

import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, array_channels
from tests.own import Twice
from unrolled import ChannelPool, ChannelPrior, FadingScenario, OfdmChannel, Packet, Results, Scenario
from unrolled.detector.chains import markov
from unrolled.detector.linear import gamp
from unrolled.evaluation import replay
from unrolled.link.simulation import noise
from unrolled.saving.digests import digest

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
        "lmmse has moved .*other frames, with σ²",
    ),
    "cdl-speed": (on_cdl, "mmv-amp has moved .*NMSE differs"),
    "piece-state": (
        partial(study, "lmmse", tilted(), "channel.rho", [0.1]),
        "lmmse has moved at channel.rho=0.1",
    ),
    "fitted-prior": (
        partial(study, "pilot", FadingScenario(4, 3, 1, antennas=1, codes=shared), prior="fitted"),
        "pilot .* has moved .*NMSE differs",
    ),
    "far-threshold": (
        partial(study, "gamp-bpsk", Scenario(snr_db=9), false_alarm_rate=0.05),
        "gamp-bpsk has moved .*threshold was -15",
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
    with pytest.raises(ValueError, match=f"{fault}.*earlier release.*still open"):
        run(output=tmp_path)
    assert Results.read(tmp_path) == stored
    first = run(output=tmp_path / "anew")
    assert run(output=tmp_path / "anew").points == first.points
    with pytest.raises(ValueError, match=f"{fault}.*earlier release"):
        Results.joined([stored, first])


@pytest.mark.parametrize("version", [5, 6, 7, 8, 9])
def test_later_results_open_whole(tmp_path, version):
    stored = FIXTURES / f"formats/results-v{version}"
    Results.read(stored).save(tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == (stored / "results.csv").read_bytes()
    now, then = (json.loads((folder / "results.json").read_text()) for folder in (tmp_path, stored))
    lacking = dict.fromkeys(["blocks", "witness", "fitted_prior", "chosen", "predicted"])
    assert now == then | {"version": 9, "points": [lacking | point for point in then["points"]]}


def with_built_in_objects(**options):
    """A user's stack and one of our pieces. Version 6 knew both by their private attributes too."""
    stack = unrolled.UnrolledDetector(3, layer=Twice, linear="ep", slab="constellation")
    link = Scenario(6, 8, 3, channel=unrolled.Rician(3.0), snr_db=0)
    return unrolled.evaluate({"mine": stack}, link, max_frames=20, progress=False, **options)


@pytest.mark.parametrize("fixture", ["results-v6-objects", "results-v7"])
def test_a_stored_study_of_built_in_objects_goes_on_and_joins(fixture, tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "formats" / fixture, tmp_path, dirs_exist_ok=True)
    stored = Results.read(tmp_path)
    assert len(Results.joined([stored, with_built_in_objects(values=[3])]).points) == 2
    with monkeypatch.context() as edit, pytest.raises(ValueError, match="mine has moved"):
        edit.setattr(markov, "psi", torch.zeros_like)
        with_built_in_objects(output=tmp_path)
    assert with_built_in_objects(values=[0, 3], output=tmp_path).points[:1] == stored.points


@pytest.mark.parametrize(
    "build",
    [
        lambda size: unrolled.UnrolledDetector(size, layer=Twice),
        lambda size: ChannelPrior(torch.eye(size)),
        lambda size: OfdmChannel("flat", max_timing_offset=size * 1e-7),
        lambda size: Packet(20 * size),
        lambda size: Scenario(size),
    ],
)
def test_a_built_in_object_is_known_by_its_settings_and_not_by_what_it_keeps_private(build):
    with_a_cache = build(2)
    vars(with_a_cache)["_cache"] = torch.rand(3)
    assert digest(with_a_cache) == digest(build(2)) != digest(build(3))


def louder_noise(edit):
    draw = noise.GaussianNoise.draw
    edit.setattr(noise.GaussianNoise, "draw", lambda *given: 1.1 * draw(*given))


def smaller_messages(edit):
    edit.setattr(gamp, "limited", lambda q: 0.98 * q)


def guard_at_high_snr(edit, variance_of=gamp.variance_of):
    edit.setattr(gamp, "variance_of", lambda precision: variance_of(precision).clamp_min(2e-3))


EDITS = {
    louder_noise: "link draws other frames",
    smaller_messages: r"paper-trained has moved at snr_db=\d+ \(on the first 40 frames it made \d+ errors",
    guard_at_high_snr: "paper-trained has moved at snr_db=40",
}


@pytest.fixture
def all_points(monkeypatch):
    """However slow the machine is."""
    monkeypatch.setattr(replay, "SECONDS", 1e9)


def short(detectors=("paper-trained", "lmmse"), link=None, **options):
    return unrolled.evaluate(detectors, link, **{"max_frames": 40, "progress": False, **options})


@pytest.mark.slow
@pytest.mark.parametrize("change", EDITS)
def test_after_an_edit_a_study_neither_goes_on_nor_joins(change, tmp_path, monkeypatch, all_points):
    before = short(values=[3, 40], output=tmp_path / "before")
    short(values=[40], output=tmp_path / "parts/0")
    with monkeypatch.context() as edit:
        change(edit)
        with pytest.raises(ValueError, match=EDITS[change]):
            short(values=[3, 6], output=tmp_path / "before")
        after = short(values=[41], output=tmp_path / "parts/1")
        assert short(values=[41], output=tmp_path / "parts/1").points == after.points
    parts = [Results.read(tmp_path / "parts" / name) for name in "01"]
    with pytest.raises(
        ValueError, match="cannot share a figure: in only one of them, paper-trained has moved"
    ):
        Results.joined(parts)
    with pytest.warns(UserWarning, match="should not share a figure"):
        assert len(Results.read(tmp_path / "parts").points) == 4
    assert short(values=[3, 40], output=tmp_path / "before").points == before.points


def test_an_edit_is_compared_with_the_original_on_the_same_frames(monkeypatch):
    original = short("paper", values=[3])
    monkeypatch.setattr(gamp, "limited", lambda q: 0.7 * q)
    edited = short("paper", values=[3])
    (found,) = Results.joined([original, edited]).compare("paper (edited)", "paper")
    assert found.low > 1 and found.reference_errors == original.points[0].ser.errors
    louder_noise(monkeypatch)
    with pytest.raises(ValueError, match="their link drew other frames at snr_db=3"):
        Results.joined([original, short("paper", values=[3])])


def test_a_pool_with_renumbered_antennas_is_another_link(tmp_path):
    channels, order = array_channels(40, 3, 4), [0, 2, 1]
    first, second = (
        Scenario(4, 4, 2, antennas=3, channel=ChannelPool(own)) for own in (channels, channels[:, order])
    )
    short("lmmse", first, output=tmp_path)
    with pytest.raises(ValueError, match="link draws other frames"):
        short("lmmse", second, output=tmp_path)


def at_random(y, h, noise_var):
    return h.mH @ (y + 0.1 * torch.randn_like(y))


def by_batch(y, h, noise_var):
    return h.mH @ y * (1 + 1 / len(y))


@pytest.mark.parametrize("detector", [at_random, by_batch])
def test_a_detector_that_draws_numbers_or_looks_at_its_batch_goes_on(detector, tmp_path):
    options = {"max_frames": 300, "target_errors": None, "output": tmp_path}
    first = short(detector, Scenario(4, 6, 2), values=[3], **options)
    assert short(detector, Scenario(4, 6, 2), values=[3, 6], **options).points[:1] == first.points


@pytest.mark.slow
def test_another_processors_rounding_does_not_stop_an_overloaded_receiver(tmp_path, monkeypatch):
    link = FadingScenario(30, 6, 6, "qpsk", "fixed", 0.65, payload="data")
    first, draw = short("joint-qpsk", link, max_frames=8, output=tmp_path), noise.GaussianNoise.draw
    monkeypatch.setattr(noise.GaussianNoise, "draw", lambda *given: (1 + 3e-6) * draw(*given))
    assert short("joint-qpsk", link, max_frames=8).points[0].blocks != first.points[0].blocks
    assert short("joint-qpsk", link, max_frames=8, output=tmp_path).points == first.points


def test_results_pickle_whatever_their_detectors():
    results = short({"mine": lambda y, h, noise_var: h.mH @ y})
    assert pickle.loads(pickle.dumps(results)) == results
