"""The examples in public docstrings are true, and public functions describe their arguments."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import pytest

import udejax

DATA = Path(__file__).parent / "data"
FOLDERS = {"results": "results-v1", "bbob-results": "results-v2"}
"""The folders that examples may load, and the stored results that they are copies of."""

MODULES = udejax, udejax.analysis, udejax.sweep, udejax.problems, udejax.compat
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
} | {"udejax.parts.part": udejax.parts.part, "udejax.parts.static": udejax.parts.static}
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]


def doctests(name):
    """Those of a class include its methods'. Each starts with no names, so it must import them."""
    return doctest.DocTestFinder().find(PUBLIC[name], name, globs={})


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_give_the_output_shown(name, tmp_path, monkeypatch):
    for folder, stored in FOLDERS.items():
        shutil.copytree(DATA / stored, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    messages = []
    for each in doctests(name):
        runner.run(each, out=messages.append)
    assert not runner.failures, "".join(messages)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_has_an_example(name):
    assert any(each.examples for each in doctests(name))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_describes_each_parameter(name):
    section = inspect.getdoc(PUBLIC[name]).partition("\nArgs:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^    (\S[^:\n]*):", section, re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(entries)))
    assert described == set(inspect.signature(PUBLIC[name]).parameters)
