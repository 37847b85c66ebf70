"""What a figure shows is what was measured."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from lista import Lista
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.legend import Legend

import unrolled
from tests.helpers import FIXTURES
from unrolled import Results, Scenario
from unrolled.baselines.lamp import Lamp
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.points import SAMPLER, Point
from unrolled.plots.learned import by_layer, draw_learned, drawings_of

pytestmark = pytest.mark.renders
FORMATS = FIXTURES / "formats"
LINK = Scenario(6, 8, 3)


def made_up(errors, fingerprints=None, axis="snr_db"):
    """From each label to its errors in 1,000 symbols at the values 0, 1, 2, ..."""
    settings = {**Results.read(FORMATS / "results-v2").settings, "axis": axis, "sampler": SAMPLER}
    settings["detectors"] = {label: label for label in errors} | (fingerprints or {})
    points = [
        Point(
            label, value, 1, 10, 0, {"ser": Rate(count / 1e3, count / 2e3, count / 500 or 0.3, count, 1000)}
        )
        for label, counts in errors.items()
        for value, count in enumerate(counts)
    ]
    return Results(settings, points)


def drawn(results, metric="ser", **options):
    axes = Figure().subplots()
    results.draw(axes, metric, **options)
    return axes


def legend(holder):
    return [text.get_text() for text in holder.get_legend().get_texts()]


def test_a_curve_has_no_point_without_errors():
    axes = drawn(made_up({"ends": [100, 10, 0, 0], "gap": [50, 0, 2, 0], "perfect": [0, 0, 0, 0]}))
    ends, gap, perfect = (line.get_ydata() for line in axes.lines)
    np.testing.assert_array_equal(ends, [0.1, 0.01, np.nan, np.nan])
    np.testing.assert_array_equal(gap, [0.05, np.nan, 0.002, np.nan])
    assert not len(perfect) and legend(axes) == ["ends", "gap", "perfect: no errors"]
    assert [bar.tolist() for bar in axes.collections[0].get_segments()] == [
        [[0, 0.05], [0, 0.2]],
        [[1, 0.005], [1, 0.02]],
    ]
    assert axes.get_yscale() == "log" and axes.get_xlim()[1] > 3 and 1e-3 < axes.get_ylim()[0] < 2e-3


@pytest.mark.parametrize("label", ["optimal", "best"])
def test_the_optimum_is_one_line_or_one_band(label):
    known = {label: "optimal", f"{label}-cold": "optimal-cold"}
    name = {"optimal": "Bayes-optimal"}.get(label, label)
    agreed = drawn(made_up({label: [200, 50], f"{label}-cold": [205, 52]}, known))
    assert legend(agreed) == [name] and [line.get_ydata().tolist() for line in agreed.lines] == [[0.2, 0.05]]

    results = made_up({label: [200, 20], f"{label}-cold": [190, 80]}, known)
    axes = drawn(results)
    (band,) = axes.collections
    assert isinstance(band, PolyCollection) and not axes.lines and legend(axes) == [f"{name}: a range"]
    assert {*map(tuple, band.get_paths()[0].vertices)} == {(0, 0.19), (0, 0.2), (1, 0.02), (1, 0.08)}
    assert "mixes poorly" in next(results.warnings())


def test_an_optimum_from_the_first_sampler_says_so():
    results = made_up({"optimal": [20], "optimal-cold": [20]})
    del results.settings["sampler"]
    assert legend(drawn(results)) == ["Bayes-optimal, earlier sampler"]


def test_no_two_curves_share_a_name():
    assert legend(drawn(made_up({"Genie bound": [30], "genie": [20]}))) == ["Genie bound", "genie"]


def test_a_bound_measured_once_spans_all_depths():
    axes = drawn(made_up({"mine": [300, 100, 50], "genie": [20]}, axis="layers"))
    bound = axes.lines[1]
    assert list(bound.get_ydata()) == [0.02, 0.02] and bound.get_transform() == axes.get_yaxis_transform()
    assert axes.get_ylim()[0] < 0.02


def test_only_our_own_detectors_get_our_names():
    detectors = {
        "paper": "paper",
        "sbl": "lmmse",
        "ep-bpsk": lambda y, h, noise_var: h.mH @ y,
        "genie": "genie",
    }
    results = unrolled.evaluate(detectors, LINK, values=[0], max_frames=64, prior={"paper": {"p_off": 0.2}})
    assert legend(drawn(results)) == ["GAMP-BG-MC (told p_off=0.2)", "sbl", "ep-bpsk", "Genie bound"]
    assert legend(drawn(results, only=["genie", "paper"], names={"paper": "[1]"})) == ["Genie bound", "[1]"]
    with pytest.raises(ValueError, match="no detector is called 'papr'"):
        drawn(results, names={"papr": "[1]"})


def test_it_adds_to_what_the_users_axes_hold():
    axes = Figure().subplots()
    axes.plot([-5, 0], [0.9, 1e-7], label="theory")
    made_up({"_mine": [100, 10]}).draw(axes)
    assert legend(axes) == ["theory", "_mine"] and axes.get_xlim()[0] < -5 and axes.get_ylim()[0] < 1e-7


@pytest.mark.slow
def test_a_figure_is_one_column_wide_whatever_its_labels(tmp_path):
    labels = [r"$\oops{$", "runs/" + "a-long-folder/" * 9 + "detector.pt", *(f"net {n}" for n in range(12))]
    results = made_up({label: [100, 10] for label in labels})
    results.plot(tmp_path / "ser")
    assert imread(tmp_path / "ser.png").shape[1] == 3.5 * 300
    assert b"/Type3" not in (tmp_path / "ser.pdf").read_bytes()
    figure = results.figure()
    figure.draw_without_rendering()
    key, panel = figure.legends[0].get_window_extent(), figure.axes[0].get_window_extent()
    assert key.x0 >= 0 and key.x1 <= figure.bbox.x1 and key.y1 < panel.y0 and panel.height > 1.8 * figure.dpi
    assert len({(line.get_color(), line.get_marker()) for line in figure.axes[0].lines}) == len(labels)


def test_the_roc_is_the_counts():
    results = Results.read(FORMATS / "results-v2-fading")
    point = results.points[0]
    curve = drawn(results.at(point.value), "roc").lines[0]
    counted = {*zip(point.roc.false_alarms, point.roc.missed, strict=True)}
    shown = {(round(x * point.roc.silent), round(y * point.roc.active)) for x, y in curve.get_xydata()}
    assert shown and shown == {pair for pair in counted if all(pair)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "metric", "name"), [("results-v1", "ser", "GAMP-BG-MC"), ("results-v2-fading", "roc", None)]
)
def test_stored_results_are_drawn_without_running_anything(
    command, tmp_path, monkeypatch, folder, metric, name
):
    stored = shutil.copytree(FORMATS / folder, tmp_path / "stored")
    before = {path: path.read_bytes() for path in stored.iterdir()}
    monkeypatch.delattr(unrolled.UnrolledDetector, "observe")
    command("plot", "stored", "--metric", metric, "--title", "")
    assert {path.name for path in {*stored.iterdir()} - {*before}} == {f"{metric}.png", f"{metric}.pdf"}
    assert all(path.read_bytes() == content for path, content in before.items())
    assert name is None or name in legend(drawn(Results.read(stored)))


def test_joined_studies_share_a_link_and_keep_the_longer_point():
    short, other = made_up({"a": [1, 2]}), made_up({"a": [7], "b": [3]})
    long = Results(other.settings, [replace(point, frames=99) for point in other.points])
    curves = Results.joined([short, long]).curves()
    assert {label: [point.ser.errors for point in curves[label]] for label in curves} == {
        "a": [7, 2],
        "b": [3],
    }
    with pytest.raises(ValueError, match="differ in their axis"):
        Results.joined([short, made_up({"b": [1]}, axis="users")])
    with pytest.raises(ValueError, match="different detectors called 'a'"):
        Results.joined([short, made_up({"a": [1]}, {"a": "another"})])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere"], "does not exist"),
        (["."], "holds no results.json"),
        (["other.json"], "no result file"),
        ([FORMATS / "results-v1", "-o", "other.json"], "must be a folder"),
        ([FORMATS / "results-v1", "-o", "out", "--metric", "roc"], "metric must be one of"),
        ([FORMATS / "results-v1", "-o", "out", "--only", "sbl"], "the results have paper, genie"),
    ],
)
def test_plot_names_what_is_wrong(refusal, tmp_path, arguments, cause):
    record = {"format": "unrolled-results", "version": 2, "settings": {}, "points": []}
    (tmp_path / "other.json").write_text(json.dumps(record))
    assert cause in refusal("plot", *arguments)


def test_a_table_on_a_users_channels_says_what_its_intervals_cover(capsys):
    for channel, expected in ((unrolled.ChannelSet(LINK.draw(10).h), True), ("iid", False)):
        unrolled.evaluate("paper", Scenario(slots=3, channel=channel), max_frames=8).print()
        assert ("your test matrices only" in capsys.readouterr().out) == expected


def test_no_label_is_left_for_matplotlib_3_9_to_drop(monkeypatch):
    build = Legend.__init__

    def as_in_3_9(self, parent, handles, labels, **options):
        kept = [pair for pair in zip(handles, labels, strict=True) if not pair[1].startswith("_")]
        build(self, parent, *zip(*kept, strict=True), **options)

    monkeypatch.setattr(Legend, "__init__", as_in_3_9)
    results = made_up({"other": [50, 5], "_mine": [100, 10]})
    assert (
        legend(drawn(results))
        == [text.get_text() for text in results.figure().legends[0].texts]
        == ["other", "_mine"]
    )


@pytest.mark.slow
@pytest.mark.renders
def test_the_learned_values_are_drawn_against_the_layer(command, refusal, tmp_path):
    detector, axes = unrolled.load("gamp-bpsk"), Figure().subplots()
    lines = {line.get_label(): line for line in draw_learned(by_layer(detector, 16), axes)}
    steps = [layer.linear.damping(torch.zeros(()))[1].item() for layer in detector.layers]
    assert list(lines["damping variance"].get_ydata()) == steps and len(lines) == 4
    assert list(by_layer(Lista(4), 4)) == ["log_step", "log_threshold", "log_gain"]
    assert "first_on" in command("plot", "gamp-bpsk").out and (tmp_path / "learned.pdf").exists()
    unrolled.save(Lamp(torch.eye(4), layers=3), "lamp.pt")  # no stack
    command("plot", "lamp.pt", "-o", "lamp")
    assert (tmp_path / "lamp/learned.pdf").exists()
    assert "learned nothing" in refusal("plot", "paper")


def test_priors_that_moved_are_drawn_as_densities_by_what_they_govern():
    before = unrolled.UnrolledDetector(2)
    after = unrolled.UnrolledDetector(2, beta_prior=(1, 1, 2, 5), gamma_prior=(3, 2))
    drawings = drawings_of(before, after, 2)
    flat, beta = drawings["learned_beta_priors"](Figure().subplots())
    assert (flat.get_label(), beta.get_label()) == (
        "P(on→off), before: Beta(1, 1)",
        "P(on→off), after: Beta(2, 5)",
    )
    p, density = beta.get_data()
    np.testing.assert_allclose(density, 30 * p * (1 - p) ** 4)
    v, density = drawings["learned_gamma_prior"](Figure().subplots())[1].get_data()
    np.testing.assert_allclose(density, 4 * v**2 * np.exp(-2 * v))
    assert list(drawings_of(before, before, 2)) == ["learned_by_layer"]


def test_print_shows_a_detectors_settings_and_learned_values():
    detector = unrolled.load("paper-trained")
    values, printed = detector.learned_values(), str(detector)
    assert values["priors/eta"] == detector.layers[0].slab.eta(torch.zeros(())).item()
    assert f"eta={values['priors/eta']:.3g}" in printed and "learn_beta=True" in printed
    assert f"damping_mean by layer: {values['damping_mean/layer_01']:.2f}, " in printed
    assert "sbl_prior" not in printed and "parameters: 0" in str(unrolled.load("pilot-analytic"))
