"""Sphinx's settings. The site's sources are the repository's own pages, and it needs no network."""

import logging
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from tqdm import tqdm

import unrolled

HERE = Path(__file__).parent

project = html_title = "unrolled"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "build/tutorials/**"]
exclude_patterns = ["docs/site/contents.md", "**/sg_execution_times.rst"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "build/tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
    "reset_modules": ("matplotlib",),
}

if bare := [
    name
    for module in (unrolled, unrolled.parts)
    for name in module.__all__
    if not getattr(module, name).__doc__
]:
    raise SystemExit(f"no docstring: {', '.join(bare)}")


def _without_a_bar(self: tqdm, *arguments: Any, start: Any = tqdm.__init__, **options: Any) -> None:
    start(self, *arguments, **options | {"disable": True})


tqdm.__init__ = _without_a_bar  # progress bars would fill the tutorials' pages
for library in ("fontTools", "tensorboard"):
    logging.getLogger(library).setLevel(logging.WARNING)


def _for_the_site(app: Sphinx, page: str, source: list[str]) -> None:
    """A link to a tutorial's file leads to its page, and the README gets the table of contents."""
    source[0] = re.sub(r"\]\((?:\.\./)*tutorials/(\w+)\.py\)", r"](/build/tutorials/\1.rst)", source[0])
    if page == root_doc:
        source[0] += "\n" + (HERE / "contents.md").read_text(encoding="utf-8")


def _as_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw it themselves, with no script or font to fetch."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(
        f'<div style="overflow: auto hidden; padding: 0.4em 0">{mathml}</div>' if is_block else mathml
    )
    raise nodes.SkipNode


def _is_internal(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A named tuple's fields are listed in its docstring, and PyTorch's own members in its manual."""
    is_foreign = getattr(member, "__module__", None) in ("torch.nn.modules.module", "collections")
    return skip or is_foreign or (getattr(member, "__doc__", None) or "").startswith("Alias for field")


def _as_rest(app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Docstrings have bars for magnitudes and plurals after code, both of which reST would misread."""
    lines[:] = [re.sub(r"(?<=\w)`s\b", r"`\\ s", line.replace("|", r"\|")) for line in lines]


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("source-read", _for_the_site)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-docstring", _as_rest)
    app.connect("build-finished", _add_index)
