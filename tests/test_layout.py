"""Imports point downward, and importing the package has no side effects."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jaxcut"
LAYERS = [
    "_numerics",
    "kernels",
    "measures",
    "grid",
    "volterra_weight",
    "volterra_grid",
    "cutoffs",
    "functionals",
    "optimization",
    "simulation",
    "analysis",
    "stable",
    "plot",
    "verification",
    "cli",
]
MODULES = [path.relative_to(PACKAGE).with_suffix("") for path in sorted(PACKAGE.rglob("*.py"))]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downward(layer):
    modules = [module for module in MODULES if module.parts[0] == layer]
    assert modules
    for module in modules:
        for node in ast.walk(ast.parse((PACKAGE / module).with_suffix(".py").read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(module.parts):
                imported = (node.module or node.names[0].name).split(".")[0]
                assert imported in LAYERS[: LAYERS.index(layer) + 1], f"{module}: {imported}"


def test_importing_changes_no_setting_and_starts_no_backend():
    """A started backend would break `jax.distributed.initialize`."""
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxcut;"
        "assert jax.config.values == before; assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
