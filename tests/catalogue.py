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


def each_case(name, wanted=None):
    """Parametrise a test's `case` over a reference file, filtered by measure and kernel name."""
    found = [
        pytest.param(case, id=f"{index}-{case['measure']['name']}")
        for index, case in enumerate(cases(name))
        if wanted is None or wanted(case["measure"]["name"], case["kernel"]["name"])
    ]
    return pytest.mark.parametrize("case", found)
