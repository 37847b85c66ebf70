"""Every public name describes its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import unrolled

PUBLIC = {name: getattr(module, name) for module in (unrolled, unrolled.parts) for name in module.__all__}


def test_completion_offers_every_public_name():
    for module in (unrolled, unrolled.parts):
        assert set(module.__all__) <= set(dir(module))


@pytest.mark.parametrize("name", [name for name in PUBLIC if callable(PUBLIC[name])])
def test_its_arguments_and_its_result_are_described(name):
    text, signature = PUBLIC[name].__doc__, inspect.signature(PUBLIC[name])
    arguments = {argument for argument in signature.parameters if not argument.startswith("_")}
    assert arguments - {"args", "kwargs"} <= set(re.findall(r"^ +(\w+): ", text, re.MULTILINE))
    if inspect.isfunction(PUBLIC[name]) and signature.return_annotation is not None:
        assert "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder(recurse=inspect.isclass(PUBLIC[name])).find(PUBLIC[name], name, globs={})
    assert found[0].examples, "it has no example"
    report = []
    for examples in found:
        doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert not report, "".join(report)
    assert not list(tmp_path.iterdir()), "an example leaves files behind"
