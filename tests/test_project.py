"""The project as users get it: the wheel, the docs' examples and the LDPC example."""

import os
import re
import runpy
import sys

import pytest

from tests.helpers import ROOT, TINY, run_process

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_the_docs_python_examples_run_and_print(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_the_docs_links_lead_somewhere():
    links = [
        (page, target) for page in PAGES for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert links and [target for page, target in links if not (page.parent / target).exists()] == []


def test_the_ldpc_decoder_gains_from_our_llrs():
    measure = runpy.run_path(str(ROOT / "examples" / "ldpc.py"))["measure"]
    noisy, clean = measure(snr_db=-9, frames=8), measure(snr_db=0, frames=8)
    assert noisy.wrong_blocks > noisy.blocks / 2
    assert clean.wrong_bits > 20 and clean.wrong_blocks == 0


def test_the_wheel_trains_and_loads_from_any_folder(tmp_path):
    site = tmp_path / "site"
    run_process([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT])
    run_process(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-index",
            "--target",
            site,
            *tmp_path.glob("*.whl"),
        ]
    )
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    code = "import unrolled; unrolled.load('paper-trained'); print(unrolled.storage.shipped('conf'))"
    assert run_process([sys.executable, "-c", code], **options).stdout.startswith(str(site))
    assert "trained/analytic" in run_process([site / "bin" / "unrolled", "train", *TINY], **options).stdout
