"""Annotations for arrays, which give their type and shape: `Float[Data, "paths times"]`."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

__all__ = ["Bool", "Count", "Data", "Flag", "Float", "Int", "Scalar", "Values", "Vector"]

# A NumPy array on the host and a JAX array under a transformation. A type checker cannot follow
# that choice, and would reject one of the two at every use.
if TYPE_CHECKING:
    Data: TypeAlias = Any
else:
    Data = jax.Array | np.ndarray

Scalar: TypeAlias = Float[Data, ""]
Flag: TypeAlias = Bool[Data, ""]
Count: TypeAlias = Int[Data, ""]
Vector: TypeAlias = Float[Data, " n"]
# Any shape, and the same one wherever it stands in a signature.
Values: TypeAlias = Inexact[Data, "*shape"]
