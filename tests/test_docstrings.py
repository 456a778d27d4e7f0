"""Each public docstring has its sections, and its examples print what they show."""

import doctest
import inspect
import re

import numpy as np
import public
import pytest

import sparsemarg as sm

THINGS = public.reachable()
FUNCTIONS = [name for name, thing in THINGS.items() if inspect.isfunction(thing)]
CLASSES = [name for name, thing in THINGS.items() if inspect.isclass(thing)]
WITH_EXAMPLES = [name for name, thing in THINGS.items() if ">>>" in (thing.__doc__ or "")]


def section(thing, title):
    """The indented text under a heading of the thing's own docstring."""
    text = inspect.cleandoc(thing.__doc__ or "")
    found = re.search(rf"^{title}:\n((?:(?:    .*)?(?:\n|$))+)", text, re.MULTILINE)
    return found[1].rstrip() if found else ""


def entries(thing, title):
    return re.findall(r"^    \*{0,2}(\w+): \S", section(thing, title), re.MULTILINE)


def arguments(thing):
    names = inspect.signature(thing).parameters
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def test_everything_public_has_a_docstring():
    assert {"fit", "Fit.margin", "Fit.deviance", "Table.from_array"} <= set(THINGS)
    assert [name for name, thing in THINGS.items() if not thing.__doc__] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_its_result_and_an_example(name):
    function = THINGS[name]
    assert entries(function, "Args") == arguments(function)
    assert section(function, "Returns") or function.__annotations__["return"] is None
    assert ">>>" in section(function, "Examples")


# These two only join two public classes, whose examples serve.
@pytest.mark.parametrize("name", sorted({*CLASSES} - {"LatentGraphFit", "LoglinearGraphFit"}))
def test_a_class_has_an_example(name):
    assert ">>>" in section(THINGS[name], "Examples")


@pytest.mark.parametrize("kind", [sm.Design, sm.Parameterization])
def test_a_class_that_users_call_documents_its_arguments(kind):
    assert entries(kind, "Args") + entries(kind, "Attributes") == arguments(kind)


@pytest.mark.filterwarnings("error::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, report = {"sm": sm, "np": np}, []
    example = doctest.DocTestParser().get_doctest(THINGS[name].__doc__, names, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)
