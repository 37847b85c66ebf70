"""Whole links as a study's axis, so that several settings change together."""

import csv

import pytest

import unrolled
from unrolled import FadingScenario, Results, Scenario

SMALL, LARGE, QPSK = Scenario(6, 8, snr_db=2), Scenario(12, 16, snr_db=2), Scenario(6, 8, 6, "qpsk", snr_db=2)


def study(links, detectors=("paper", "lmmse"), **options):
    return unrolled.evaluate(list(detectors), links, max_frames=40, progress=False, **options)


def test_each_link_gives_the_points_that_it_gives_alone(tmp_path, capsys):
    links = {"small": SMALL, "$large$": LARGE, "qpsk": QPSK}
    study(links, output=tmp_path)
    results = Results.read(tmp_path)
    assert [point.value for point in results.curves()["paper"]] == list(links)
    for name, link in links.items():
        assert [point.rates for point in results.at(name).points] == [
            point.rates for point in study(link).points
        ]
    with open(tmp_path / "results.csv", encoding="utf-8") as file:
        sizes = {row["value"]: (row["users"], row["chips"]) for row in csv.DictReader(file)}
    assert sizes["small"] == ("6", "8") and sizes["$large$"] == ("12", "16")

    axes = results.figure(reference="lmmse").axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["small", r"\$large\$", "qpsk"]
    assert "J = 6" in axes.get_title() and "K =" not in axes.get_title()
    assert len(results.figure("roc").axes) == 3
    results.print("lmmse")
    assert "$large$" in capsys.readouterr().out


def test_numbers_as_names_make_an_axis_of_numbers():
    line = study({12: LARGE, 6: SMALL}).figure().axes[0].lines[0]
    assert list(line.get_xdata()) == [6, 12]


def test_a_folder_gains_links_but_a_name_keeps_its_link(tmp_path):
    first = study({"small": SMALL}, output=tmp_path)
    both = study({"large": LARGE}, output=tmp_path)
    assert both.points[:2] == first.points and list(both.links) == ["small", "large"]
    assert Results.joined([first, study({"large": LARGE})]).rows() == both.rows()
    with pytest.raises(ValueError, match="the link 'small' has other settings"):
        study({"small": LARGE}, output=tmp_path)
    with pytest.raises(ValueError, match="the link 'small' has other settings"):
        Results.joined([first, study({"small": LARGE})])


@pytest.mark.parametrize(
    ("links", "options", "words"),
    [
        ({}, {}, "is empty"),
        ({"a": SMALL, 2: LARGE}, {}, "unless all names are texts"),
        ({"a": "paper"}, {}, "the link 'a' must be a scenario"),
        ({"a": SMALL, "b": FadingScenario()}, {}, "must be of one kind"),
        ({"a": SMALL}, {"values": [3]}, "leave out axis and values"),
        ({"a": SMALL, "b": LARGE}, {"target": 0.1}, "not whole links"),
        ({"a": SMALL, "b": QPSK}, {"detectors": ["ep-bpsk"]}, "the modulation is qpsk"),
    ],
)
def test_what_cannot_be_an_axis_is_refused(links, options, words):
    with pytest.raises(ValueError, match=words):
        study(links, **options)
