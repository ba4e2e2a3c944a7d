"""Programs that follow a released manual keep working: its names, attributes and signatures."""

import dataclasses
import inspect
import operator

import pytest
from catalogue import cases

import jaxcut as jc

pytestmark = pytest.mark.quick

RELEASED = cases("released")
# A default may become None, so that a call can tell whether the user made the choice.
NOW_NONE = {"small_jumps"}


def test_names():
    assert set(RELEASED["names"]) <= set(jc.__all__)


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
