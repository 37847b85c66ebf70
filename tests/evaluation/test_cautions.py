"""A study says when its detectors, or its intervals, are not to be trusted."""

import csv
import html
import re
from types import SimpleNamespace

import pytest
import torch
from tensorboard.plugin_util import markdown_to_safe_html

import unrolled
from tests.helpers import FIXTURES
from unrolled import Results, Scenario
from unrolled.evaluation.tables import markdown_table

CLEAN = Scenario(8, 8, 4, snr_db=140)


def study(detector, link=CLEAN, frames=200, **options):
    return unrolled.evaluate(
        {"mine": detector}, link, max_frames=frames, target_errors=None, progress=False, **options
    )


@pytest.mark.slow
def test_the_command_counts_suspects_and_names_their_cause(command, tmp_path):
    printed = command(
        "evaluate", "detectors=[ep-bpsk,oracle-lmmse]", "values=[-3,12]", "max_frames=40", "output=out"
    )
    assert (
        "suspect frames" in printed.out
        and "from ep-bpsk at snr_db=-3. " in printed.err
        and "too low an SNR" in printed.err
    )
    with (tmp_path / "out/results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "ser"]
    assert [row["suspect"] for row in rows] == ["40", "", "0", ""]
    assert 0.8 < float(rows[0]["expected_errors"]) / int(rows[0]["errors"]) < 1.2


def test_a_users_own_doubts_are_counted_and_overconfidence_is_reported():
    def silent(y, h, noise_var):
        is_odd = torch.arange(len(y)) % 2 == 1
        return SimpleNamespace(mean=torch.zeros(len(y), 8, 4), suspect=is_odd, expected_errors=0.5 * is_odd)

    results = study(silent)
    assert (results.points[0].suspect, results.points[0].expected_errors) == (100, 50)
    overconfident, suspect = results.warnings()
    assert "expected 50 errors" in overconfident and "100 of 200" in suspect and "no cause" in suspect


@pytest.mark.parametrize("is_burst", [True, False])
def test_a_point_is_marked_where_a_few_frames_hold_most_errors(is_burst, capsys):
    def faulty(y, h, noise_var):
        symbols = torch.linalg.solve(h.cdouble(), y.cdouble()).real.round()
        wrong = symbols[:2, :5] if is_burst else symbols[:40, 0, 0]
        wrong.copy_(1 - wrong.abs())
        return symbols

    results = study(faulty)
    results.print()
    assert results.points[0].ser.errors == 40 and results.rows()[0]["few_frames"] is is_burst
    assert capsys.readouterr().out.count("†") == 2 * is_burst


def test_version_3_results_open_whole(tmp_path):
    stored = FIXTURES / "formats/results-v3"
    results = Results.read(stored)
    results.save(tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == (stored / "results.csv").read_bytes()
    assert results.points[0].causes and results.points[0].worst_frames


@pytest.mark.parametrize("label", ["<em>x</em>", "A & B", "&lt;", "a|b *c* _d_ `e` [f](g) \\", "< 1e-3"])
def test_tensorboard_shows_a_label_as_it_was_given(label):
    (cell,) = re.findall("<td>(.*?)</td>", markdown_to_safe_html(markdown_table(["name"], [[label]])))
    assert "<" not in cell and html.unescape(cell) == label
