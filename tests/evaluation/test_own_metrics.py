"""A user's metric gets all that the built-in ones get."""

import csv
import math
from functools import partial

import pytest
import torch
from scipy import stats

import unrolled
from tests.helpers import board_table, read_events
from unrolled import FadingScenario, Metric, Results, Scenario

study = partial(unrolled.evaluate, max_frames=200, target_errors=None, progress=False)


def frame_errors(out, frames, least=1):
    wrong = (out.symbols != frames.symbols).sum(dim=(1, 2)) >= least
    return wrong, torch.ones_like(wrong)


def symbol_errors(out, frames):
    wrong = out.symbols.sub_(frames.symbols) != 0
    frames.symbols.zero_()  # which must reach no other detector
    return wrong.sum(dim=(1, 2)), torch.ones_like(wrong).sum(dim=(1, 2))


def squared_error(out, frames):
    return [values.abs().square().sum(dim=(1, 2)) for values in (out.mean - frames.symbols, frames.symbols)]


FRAME_ERROR = Metric("frame_error", frame_errors, "frame error rate")


def zero_forcing(y, h, noise_var):
    return torch.linalg.pinv(h) @ y


def test_a_copy_of_a_built_in_metric_gives_its_rate_and_interval():
    metrics = [Metric("symbols", symbol_errors), Metric("energy", squared_error)]
    for point in study(["paper", "oracle-lmmse", zero_forcing], Scenario(snr_db=-3), metrics=metrics).points:
        assert point.rates["symbols"] == point.ser and point.ser.errors > 0
        assert point.rates["energy"] == pytest.approx(point.rates["nmse"], rel=1e-4)


@pytest.mark.slow
def test_a_share_of_frames_has_the_binomial_interval():
    (point,) = study("lmmse", Scenario(snr_db=9), metrics=[FRAME_ERROR], max_frames=2048).points
    frames = Scenario(snr_db=9).draw(2048)
    count = int(frame_errors(unrolled.load("lmmse")(*frames[:3]), frames)[0].sum())
    rate, exact = point.rates["frame_error"], stats.binomtest(count, 2048).proportion_ci()
    assert (rate.errors, rate.total) == (count, 2048) and (rate.low, rate.high) == pytest.approx(
        exact, rel=1e-3
    )


def test_it_gets_a_receivers_whole_result():
    def gain_error(out, frames):
        return (out.gains - frames.gains).abs().sum(1), frames.gains.sum(1)

    options = {"metrics": [Metric("gain_error", gain_error)], "max_frames": 4}
    given, estimated = (
        study("pilot", FadingScenario(8, 6, 2), estimate_gains=flag, **options).points[0].rates["gain_error"]
        for flag in (False, True)
    )
    assert given.estimate < 1e-5 and estimated.estimate > 0.05


@pytest.mark.slow
def test_it_ends_a_point_and_is_a_target(monkeypatch):
    monkeypatch.setattr(Scenario, "max_batch", 16)
    (point,) = study("lmmse", metric=FRAME_ERROR, target_errors=40).points
    assert 40 <= point.rates["frame_error"].errors < 56
    results = study("lmmse", values=range(6, 15), metrics=[FRAME_ERROR])
    met = min(point.value for point in results.points if point.rates["frame_error"].estimate <= 0.3)
    search = study(
        "lmmse", values=[6, 14], metrics=[FRAME_ERROR], metric="frame_error", target=0.3, resolution=1
    )
    assert search.limits()[0].value == met and len(search.points) < 7


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_ratio_ends_a_point_by_its_precision_at_any_scale(scale, monkeypatch):
    monkeypatch.setattr(Scenario, "max_batch", 4)
    metric = Metric("energy", lambda *given: [scale * values for values in squared_error(*given)])
    (point,) = study("lmmse", metric=metric, target_errors=1600).points
    rate = point.rates["energy"]
    assert 20 < point.frames < 200 and math.log(rate.high / rate.estimate) == pytest.approx(
        1.96 / 40, rel=0.1
    )


def test_it_resumes_with_the_same_code_only(tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.evaluation.replay.SECONDS", 0)
    calls = []

    def counting(out, frames):
        calls.append(1)
        return frame_errors(out, frames)

    run = partial(study, "lmmse", output=tmp_path)
    first = run(values=[3], metrics=[Metric("own", counting)])
    second = run(values=[3, 6], metrics=[Metric("own", counting, "renamed")])
    assert len(calls) == 3  # the first point, its replay, and the second
    assert second.points[0] == first.points[0] and second.metrics["own"] == "renamed"
    assert Results.read(tmp_path) == second
    for metrics, cause in (([Metric("own", frame_errors)], "had other code"), ([], "is in only one")):
        with pytest.raises(ValueError, match=f"own {cause}"):
            run(values=[3], metrics=metrics)
    with pytest.raises(ValueError, match="different metrics called 'own'"):
        Results.joined([second, study("lmmse", values=[9], metrics=[Metric("own", frame_errors)])])


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (torch.ones(4), "must return two real tensors"),
        ((torch.ones(4, 2), torch.ones(4)), r"returned \[4, 2\] and \[4\]"),
        ((torch.ones(4), 120), r"returned \[4\] and \[\]"),
        ((torch.ones(4) * 1j, torch.ones(4)), "complex"),
        ((torch.ones(4) * torch.nan, torch.ones(4)), "NaN"),
        ((-torch.ones(4), torch.ones(4)), "negative"),
    ],
)
def test_a_wrong_result_names_the_metric(returned, cause):
    with pytest.raises(ValueError, match=f"lmmse: the metric mine .*{cause}"):
        study("lmmse", metrics=[Metric("mine", lambda out, frames: returned)], max_frames=4)


def test_other_mistakes_are_named_too():
    for name, cause in (("ser", "already"), ("ROC", "already"), ("../up", "also names files")):
        with pytest.raises(ValueError, match=cause):
            study("lmmse", metrics=[Metric(name, frame_errors)])
    with pytest.raises(ValueError, match=r"list of unrolled\.Metric"):
        study("lmmse", metrics=[frame_errors])
    with pytest.raises(ValueError, match="the metric bits failed: TypeError"):
        study("lmmse", metrics=[Metric("bits", lambda out, frames: out.llr > 0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("described", "name"),
    [
        (f"{{_target_:unrolled.Metric,name:bad,function:{__name__}.frame_errors}}", "bad"),
        (
            f"{{_target_:unrolled.Metric,name:bad,function:{{_target_:{__name__}.frame_errors,least:1}}}}",
            "bad",
        ),
        (f"{{_target_:{__name__}.frame_errors}}", "frame_errors"),
        (f"{{_target_:{__name__}.FRAME_ERROR}}", "frame_error"),
    ],
)
def test_from_the_command_line_it_reaches_every_output(described, name, command, tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(
        "unrolled.plots.figures.save_figure", lambda figure, stem: drawn.update({stem.name: figure})
    )
    wanted = study("lmmse", values=[9], metrics=[FRAME_ERROR]).points[0].rates["frame_error"]
    settings = "detectors=lmmse", "values=9", "max_frames=200", "target_errors=null", "output=out"
    printed = command("evaluate", *settings, f"metrics=[{described}]").out
    with open(tmp_path / "out/results.csv") as file:
        (row,) = (row for row in csv.DictReader(file) if row["metric"] == name)
    assert (int(row["errors"]), float(row["high"])) == (
        wanted.errors,
        wanted.high,
    ) and f"({wanted.errors})" in printed
    table = board_table(read_events(tmp_path / "out/tensorboard/study"), f"by_snr_db/{name}")
    assert table == {("lmmse", 9): (wanted.errors, 200)}
    assert wanted.estimate in drawn[name].axes[0].lines[0].get_ydata()


def discoveries(out, frames):
    found = out.symbols != 0
    return (found & (frames.symbols == 0)).flatten(1).sum(1), found.flatten(1).sum(1)


def errors_in_sent_symbols(out, frames):
    return (out.symbols != frames.symbols).flatten(1).sum(1), (frames.symbols != 0).flatten(1).sum(1)


@pytest.mark.parametrize("has_totals", [True, False], ids=["version 7", "version 6"])
def test_compare_checks_the_totals_of_studies_of_unequal_length(has_totals):
    metrics = [Metric("discovery", discoveries), Metric("sent", errors_in_sent_symbols)]
    detectors = {512: {"zf": lambda y, h, _: torch.linalg.pinv(h) @ y}, 1024: "lmmse"}
    options = {"target_errors": None, "metrics": metrics, "progress": False}
    link = unrolled.Scenario(8, 10, 3, snr_db=2)
    whole = Results.joined(
        [unrolled.evaluate(own, link, max_frames=n, **options) for n, own in detectors.items()]
    )
    for point in () if has_totals else whole.points:
        del point.blocks["discovery/total"], point.blocks["sent/total"]
    with pytest.raises(ValueError, match="different totals in discovery"):
        whole.compare("zf", "lmmse", "discovery")
    assert whole.compare("zf", "lmmse", "sent") == whole.compare("zf", "lmmse")


@pytest.mark.parametrize(
    ("interval", "totals", "limit"),
    [
        ("events", [1e-3] * 50, 2.9957 / 0.05),  # Poisson's, in 0.05 seconds
        ("share", [10, 10] + [0] * 48, 1 - 0.05**0.5),  # two frames had anything to get wrong
        ("ratio", [1e-3] * 50, None),
    ],
)
def test_without_errors_the_upper_limit_is_what_the_totals_can_show(interval, totals, limit, capsys):
    metric = Metric("own", lambda out, frames: (torch.zeros(50), torch.tensor(totals)), interval=interval)
    results = unrolled.evaluate("lmmse", max_frames=50, metrics=[metric], progress=False)
    assert results.points[0].rates["own"].high == (limit and pytest.approx(limit, rel=1e-4))
    results.print()
    assert ("no upper limit" in capsys.readouterr().out) == (limit is None)
    assert results.figure("own").axes
