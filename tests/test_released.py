"""Programs written against release 0.1.0 keep working: its names, import paths and signatures."""

import dataclasses
import importlib
import inspect
import operator

import pytest
from catalogue import cases

import jaxcut as jc
import jaxcut.cli

RELEASED = cases("released")
# A default may become None, so that a call can tell whether the user made the choice.
NOW_NONE = {"small_jumps"}


@pytest.mark.parametrize("path", RELEASED["paths"])
def test_import_paths(path):
    module = importlib.import_module(path)
    by_attribute = operator.attrgetter(path.removeprefix("jaxcut."))(jc) if "." in path else jc
    for name in RELEASED["paths"][path]:
        found = getattr(module, name)
        assert found is getattr(by_attribute, name)
        if not path.endswith("plot") and name in jaxcut.__all__:
            assert found is getattr(jc, name)


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_attributes(name):
    kind = operator.attrgetter(name)(jc)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    assert set(RELEASED["attributes"][name]) <= {*dir(kind), *(field.name for field in fields)}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_signatures(name):
    target = operator.attrgetter(name)(jc)
    signature = inspect.signature(target.__init__ if inspect.isclass(target) else target)
    now = {key: value for key, value in signature.parameters.items() if key != "self"}
    released = [entry.replace("=", ":", 1).split(":", 2) for entry in RELEASED["signatures"][name]]
    for position, (argument, kind, *default) in enumerate(released):
        assert now[argument].kind.name == kind
        if kind == "POSITIONAL_OR_KEYWORD":
            assert list(now)[position] == argument
        if default and not (argument in NOW_NONE and now[argument].default is None):
            assert [repr(now[argument].default)] == default
    for argument in now.keys() - {entry[0] for entry in released}:
        assert now[argument].default is not inspect.Parameter.empty


def test_a_statistic_that_returns_a_list_gives_an_array():
    process = jc.LevyProcess(jc.Brownian(0, drift=2), 1.0)
    found = jc.estimate(0, process, lambda x: [(x, 1), (x * x, x > 0)], 2)
    assert (2 * found.mean).tolist() == [[4, 2], [8, 2]]
