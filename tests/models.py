"""Independently computed densities, prices and laws of SDEs, and the measures that they name."""

import json
import operator
from pathlib import Path

import jaxcut as jc

REFERENCE = json.loads((Path(__file__).parent / "reference" / "models.json").read_text("utf-8"))


def build(model):
    return operator.attrgetter(model["name"])(jc)(**model["params"])
