"""Reference cases, computed with mpmath and SciPy and sharing no code with the library."""

import json
from pathlib import Path

import pytest

import jaxcut as jc


def cases(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def build(entry):
    return getattr(jc, entry["name"])(**entry["params"])


def grid_of(case):
    return jc.Grid(build(case["kernel"]), case["horizon"])


def each_case(name):
    """Parametrise a test's `case` over a reference file."""
    found = cases(name)
    ids = [f"{index}-{case['measure']['name']}" for index, case in enumerate(found)]
    return pytest.mark.parametrize("case", found, ids=ids)
