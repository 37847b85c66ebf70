"""A study as a LaTeX table."""

import re
import shutil

import pytest

import unrolled
from tests.helpers import run_process
from unrolled import Scenario

HOSTILE = r"[50% & $x_1^2$] #{a}~\input{b} <c|d> --e"
DOCUMENT = r"""\documentclass{article}\usepackage{booktabs}\usepackage[paperwidth=40cm]{geometry}
\begin{document}\input{ser}\end{document}"""


@pytest.fixture(scope="module")
def results():
    links = {"*low σ²": Scenario(snr_db=0), "high": Scenario(snr_db=30)}
    return unrolled.evaluate({HOSTILE: "lmmse", "paper": "paper"}, links, max_frames=30, progress=False)


def test_the_cells_hold_the_rates_intervals_and_counts(results):
    lines = results.latex(only=["paper"], names={"paper": "Ours"}).splitlines()
    low, high = ([cell.strip() for cell in line.split("&")] for line in lines if "Ours" in line)
    numbers = [float(f"{a}e{b}") for a, b in re.findall(r"([\d.]+)\\cdot10\^\{(-?\d+)\}", low[2] + low[3])]
    rate = results.curves()["paper"][0].ser
    assert numbers == pytest.approx([rate.estimate, rate.low, rate.high], rel=0.05)
    assert low[4] == rf"{rate.errors} \\" and high[2] == "$0$" and high[3].startswith(r"$[0,\ ")
    (found, _) = results.compare(HOSTILE, "paper")
    assert f"${found.ratio:.2f}\\ [" in results.latex(reference="paper")


def test_labels_stay_text(results):
    table = results.latex()
    assert r"\input" not in table and r"50\% \& \$x\_1" in table
    assert {len(re.findall(r"(?<!\\)&", line)) for line in table.splitlines() if "&" in line} == {4}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_it_compiles(results, tmp_path):
    (tmp_path / "ser.tex").write_text(results.latex(reference="paper"), encoding="utf-8")
    (tmp_path / "paper.tex").write_text(DOCUMENT)
    run_process(["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"], cwd=tmp_path)
    assert (tmp_path / "paper.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_both_commands_write_it(command, tmp_path):
    command("evaluate", "detectors=[paper,lmmse]", "values=3", "max_frames=9", "latex=true", "output=out")
    assert (tmp_path / "out/ser.tex").read_text(encoding="utf-8") == unrolled.Results.read("out").latex()
    command("plot", "out", "--latex", "--metric", "missed", "roc", "--name", "paper", "Ours")
    assert "Ours" in (tmp_path / "out/missed.tex").read_text(encoding="utf-8")
