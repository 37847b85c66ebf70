import csv
import json
import shutil
from types import SimpleNamespace

import pytest
import torch

import unrolled
from tests.helpers import FIXTURES
from unrolled import Prior, Scenario, UnrolledDetector
from unrolled.evaluation.monte_carlo import batches
from unrolled.evaluation.results import Results
from unrolled.evaluation.tables import scientific

SMALL = Scenario(users=6, chips=8, slots=3)


def zero_forcing(y, h, noise_var):
    return torch.linalg.pinv(h) @ y


def evaluate(detectors, scenario=SMALL, **options):
    return unrolled.evaluate(detectors, scenario, **{"max_frames": 300, "progress": False, **options})


def test_a_users_detector_sees_the_same_frames():
    paper = UnrolledDetector()
    mine = {"paper": "paper", "bare": lambda *given: paper(*given).mean}
    mine["symbols"] = lambda *given: SimpleNamespace(symbols=paper(*given).symbols.cdouble())
    frames = next(batches(SMALL, 300, 0, "test"))
    expected = (paper(*frames[:3]).symbols != frames.symbols).sum()
    assert [point.ser.errors for point in evaluate(mine).points] == [expected] * 3


def test_a_point_ends_at_the_target_or_the_cap():
    noisy, clean = evaluate("paper", values=[0, 40], target_errors=50, max_frames=5000).points
    assert noisy.frames == 2048 and noisy.ser.errors >= 50
    assert clean.frames == 5000


def test_a_shorter_run_sees_the_first_frames_of_a_longer_one():
    short, long = (
        torch.cat([batch.y for batch in batches(SMALL, count, 0, "test")]) for count in (2100, 5000)
    )
    assert len(short) == 2100 and torch.equal(short, long[:2100])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ("snr_db", [9, 0]),
        ("p_active", [0.1, 0.6]),
        ("layers", [10, 1]),
        ("users", [4, 16]),
        ("chips", [16, 4]),
    ],
)
def test_each_axis_moves_the_error_rate_the_right_way(axis, values):
    easy, hard = evaluate("paper", axis=axis, values=values).points
    assert easy.ser.high < hard.ser.low


def test_the_slots_axis_and_a_trained_depth():
    assert [point.ser.total for point in evaluate("lmmse", axis="slots", values=[1, 5]).points] == [
        1800,
        9000,
    ]
    curves = evaluate(["paper", "paper-trained"], axis="layers", values=[5, 20]).curves()
    assert [len(points) for points in curves.values()] == [2, 1]


def test_an_interrupted_run_resumes_with_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.evaluation.replay.SECONDS", 0)
    calls = []

    def fragile(y, h, noise_var):
        calls.append(noise_var[0].item())
        if len(calls) == 2:
            raise KeyboardInterrupt
        return zero_forcing(y, h, noise_var)

    with pytest.raises(KeyboardInterrupt):
        evaluate([fragile], values=[0, 5], output=tmp_path)
    resumed = evaluate([fragile], values=[0, 5], output=tmp_path)
    assert calls[2:] == calls[:2]  # the stored point is replayed, and the other measured
    assert resumed.points == evaluate({"fragile": zero_forcing}, values=[0, 5]).points
    with pytest.raises(ValueError, match="seed"):
        evaluate([fragile], values=[0, 5], output=tmp_path, seed=1)


def test_version_1_results_open_and_resume(tmp_path):
    stored = FIXTURES / "formats" / "results-v1"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    results = evaluate(["paper", "genie"], values=[3, 6], output=tmp_path)
    assert results.points[:2] == Results.read(stored / "results.json").points and len(results.points) == 4
    assert (tmp_path / "results.csv").read_text().startswith((stored / "results.csv").read_text())


def test_a_label_stays_text_in_the_csv(tmp_path):
    evaluate({"=1+1": "paper"}, values=[-3], output=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        row = next(csv.DictReader(file))
    assert (row["detector"], row["snr_db"]) == ("'=1+1", "-3")
    assert float(row["noise_var"]) == pytest.approx(6 * 0.3 / 8 * 10**0.3)


@pytest.mark.slow
def test_labels_say_who_was_told_what(tmp_path):
    full, paper = Scenario(6, 8, 3, activity="full", snr_db=3), UnrolledDetector()
    detectors = {"plain": "paper", "told": "paper", "true": paper, "fit": "paper"}
    priors = {"told": Prior(0.3, 0), "true": "scenario", "fit": "fitted"}
    plain, told, true, fit = evaluate(detectors, full, prior=priors, output=tmp_path).points
    assert [point.detector for point in (plain, told, true, fit)] == [
        "plain",
        "told (told p_a=0.3, p_off=0)",
        "true (told the true p_a, p_off)",
        "fit (prior fitted on 1000 frames)",
    ]
    frames = next(batches(full, 300, 0, "test"))
    assert (
        told.ser.errors
        == true.ser.errors
        == (paper(*frames[:3], prior=Prior(0.3, 0)).symbols != frames.symbols).sum()
    )
    assert plain.ser.errors != told.ser.errors and "p_off=0" in (tmp_path / "results.csv").read_text()
    with pytest.raises(ValueError, match="priors"):
        evaluate(detectors, full, prior={**priors, "told": Prior(0.2, 0)}, output=tmp_path)


def test_one_prior_goes_to_those_with_a_chain():
    curves = evaluate(["paper", "sbl", zero_forcing, "genie"], prior={"p_off": 0.2}).curves()
    assert list(curves) == ["paper (told p_off=0.2)", "sbl", "zero_forcing", "genie"]
    for detectors, prior in ((["paper", "sbl"], {"sbl": "fitted"}), ("sbl", "scenario")):
        with pytest.raises(ValueError, match="cannot be given"):
            evaluate(detectors, prior=prior)


def test_results_of_the_first_sampler_stay_marked(tmp_path):
    assert not list(evaluate("optimal", max_frames=4, output=tmp_path).warnings())
    record = json.loads((tmp_path / "results.json").read_text())
    del record["settings"]["sampler"]
    (tmp_path / "results.json").write_text(json.dumps(record))
    evaluate("optimal", values=[9], max_frames=4, output=tmp_path)
    assert "too low" in next(Results.read(tmp_path / "results.json").warnings())


@pytest.mark.slow
@pytest.mark.renders
def test_poor_mixing_is_reported(capsys, tmp_path):
    stuck = evaluate("optimal", Scenario(users=40, chips=5, snr_db=25), max_frames=50, sweeps=10)
    assert "mixes poorly" in next(stuck.warnings())
    stuck.print()
    assert f"to {scientific(stuck.points[1].ser.estimate)}" in capsys.readouterr().out
    stuck.plot(tmp_path / "ser")
    assert not list(evaluate("optimal", Scenario()).warnings())


@pytest.mark.parametrize(
    ("detectors", "cause"),
    [
        ({"mine": lambda y, h, v: y}, r"mine: it returned the shape \[300, 8, 3\]"),
        ({"mine": lambda y, h, v: torch.nan * zero_forcing(y, h, v)}, "mine: it returned NaN"),
        (["ep-qpsk"], "detects qpsk"),
        (["paper", "paper"], "two detectors"),
        ([], "empty"),
    ],
)
def test_a_faulty_detector_is_named(detectors, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(detectors)
