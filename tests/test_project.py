"""The project as users get it: the wheel, and the docs' examples and commands. Sphinx checks the links."""

import os
import pkgutil
import re
import shlex
import shutil
import sys

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from tests.helpers import ROOT, TINY, run_process
from unrolled.cli import detect, plot

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/[gr]*/*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page)],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_the_docs_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


def commands():
    """Those in the docs' blocks, and those with settings that stand in their text."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    blocks = "".join(re.findall(r"^```bash\n(.*?)^```", text, re.DOTALL | re.MULTILINE)).splitlines()
    inline = (" ".join(span.split()) for span in re.findall(r"`(unrolled \w+\s[^`]*=[^`]*)`", text))
    lines = (re.sub("^scripts/run", "unrolled", line) for line in (*blocks, *inline))
    return [line for line in lines if line.startswith(("unrolled", "pip"))]


@pytest.mark.parametrize("shell", [["zsh", "-f"], ["bash", "-O", "failglob"]], ids=["zsh", "bash"])
def test_the_docs_commands_pass_through_the_shell(shell, tmp_path):
    if not shutil.which(shell[0]):
        pytest.skip(f"{shell[0]} is not installed")
    assert len(commands()) > 10
    for line in commands():
        script = f'unrolled() {{ printf \'%s\\n\' - "$@"; }}; pip() {{ unrolled "$@"; }}; {line}'
        arguments = run_process([*shell, "-c", script], cwd=tmp_path).stdout.splitlines()[1:]
        assert arguments == shlex.split(line, comments=True)[1:]
        if arguments[:1] == ["detect"]:
            detect.build_parser().parse_args(arguments[1:])
        elif arguments[:1] == ["plot"]:
            plot.build_parser().parse_args(arguments[1:])
        else:
            OverridesParser.create().parse_overrides([word for word in arguments if "=" in word])


@pytest.mark.slow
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
    code = "import unrolled; unrolled.load('paper-trained'); print(unrolled.common.storage.shipped('conf'))"
    assert run_process([sys.executable, "-c", code], **options).stdout.startswith(str(site))
    assert "trained/analytic" in run_process([site / "bin" / "unrolled", "train", *TINY], **options).stdout


def test_the_manual_points_at_functions_that_hold_its_equations():
    text = (ROOT / "docs/reference/algorithm.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\(\d+\).*?) \|.*\| (.*) in `(.*)\.py` \|$", text, re.MULTILINE)
    assert len(rows) > 12
    for _, names, file in rows:
        for name in re.findall("`(.*?)`", names):
            assert callable(pkgutil.resolve_name(f"unrolled.detector.{file.replace('/', '.')}:{name}"))
