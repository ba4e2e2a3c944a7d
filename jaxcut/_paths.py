"""Import paths of released versions whose modules now live elsewhere."""

import importlib
import sys

_HOMES = {
    "analysis.stable": "stable",
    "simulation.base": "processes.base",
    "simulation.driver": "montecarlo.simulation",
    "simulation.estimation": "montecarlo.estimation",
    "simulation.integral": "processes.integral",
    "simulation.stream": "jumps.chunks",
    "simulation.volterra": "volterra.process",
    "volterra_grid": "volterra.grid",
}


def register() -> None:
    for path, home in _HOMES.items():
        parent, _, name = f"{__package__}.{path}".rpartition(".")
        module = importlib.import_module(f"{__package__}.{home}")
        sys.modules[f"{parent}.{name}"] = module
        setattr(importlib.import_module(parent), name, module)
