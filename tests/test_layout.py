"""Imports point downward, and importing the package has no side effects."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from jaxcut._numerics.compilation import supported

pytestmark = pytest.mark.quick

PACKAGE = Path(__file__).parent.parent / "jaxcut"
LAYERS = [
    "_numerics",
    "_user",
    "measures",
    "kernels",
    "grid",
    "cutoffs",
    "model",
    "functionals",
    "optimization",
    "sampling",
    "processes",
    "volterra",
    "laws",
    "montecarlo",
    "stable",
    "plot",
    "verification",
    "cli",
    "__main__",
    "__init__",
]
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts for path in PACKAGE.rglob("*.py")}


def imports(module):
    """The files of the package that one imports, anywhere in it."""
    tree = ast.parse(PACKAGE.joinpath(*module).with_suffix(".py").read_text("utf-8"))
    # A measure's methods, such as `law`, import what they make when they are called.
    for node in tree.body if module == ("measures", "base") else ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = module[: -node.level] + tuple(filter(None, (node.module or "").split(".")))
            for alias in node.names:
                candidates = (*source, alias.name), source, (*source, "__init__")
                yield next(path for path in candidates if path in MODULES)


@pytest.mark.parametrize("layer", sorted({module[0] for module in MODULES}))
def test_imports_point_downward(layer):
    for module in (module for module in MODULES if module[0] == layer):
        for imported in imports(module):
            assert LAYERS.index(imported[0]) <= LAYERS.index(layer), f"{module}: {imported}"


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: set(imports(module)) for module in MODULES}).prepare()


def test_names_are_not_shared():
    """But for the base of a folder, and files that the public names `stable` and `grid` fix."""
    files = Counter(module[-1] for module in MODULES)
    assert {name for name in files if files[name] > 1} == {"__init__", "base", "grid", "stable"}
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    classes = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert not [name for name in classes if classes[name] > 1]


def test_few_files_ask_whether_a_transformation_is_running():
    """The others decide from their own arguments."""
    asking = {
        path.stem for path in PACKAGE.rglob("*.py") if "is_tracing" in path.read_text("utf-8")
    }
    assert len(asking - {"internals"}) <= 7, asking


def test_monte_carlo_knows_only_the_abstract_process():
    used = {path for module in MODULES if module[0] == "montecarlo" for path in imports(module)}
    assert {path for path in used if path[0] in ("processes", "volterra", "measures")} == {
        ("processes", "base"),
        ("processes", "samplers"),
    }


def test_a_vanished_compiler_option_costs_only_itself():
    known = "xla_backend_optimization_level", 3
    assert supported((("xla_no_such_option", True), known)) == dict([known])


def test_importing_changes_no_setting_and_starts_no_backend():
    """A started backend would break `jax.distributed.initialize`."""
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxcut;"
        "assert jax.config.values == before; assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
