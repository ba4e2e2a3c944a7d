"""Tails and moments by quadrature, for measures that give only a density."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics.antiderivative import Antiderivative, LogFunction
from .._numerics.logspace import LOG_ZERO, Scaled
from .base import AbstractMeasure, Primitives

# (side, log |z|) -> log(|z| density), for side = +1 or -1.
Intensity = Callable[[Array, Array], Array]

SIDES = np.array([1.0, -1.0])

# Panel edges in log(rate z). Below them the tempering is lost in rounding; above, e^(-rate z) is 0.
_TEMPERED_MESH = np.concatenate(
    [np.arange(-45.0, 0.0, 1.5), np.log([1.0, 2.5, 5.0]), np.log(np.arange(8.0, 808.0, 8.0))]
)


def _weighted(intensity: Intensity, side: Array, power: Array, turn: Array, y: Array) -> Array:
    return intensity(side, turn * y) + power * turn * y


class Moments(eqx.Module):
    """log rho -> the logarithm of each side's integral of |z|^power, up to rho or beyond it."""

    tables: Antiderivative
    turn: float = eqx.field(static=True)

    def __init__(self, intensity: Intensity, meshes: Array, power: float, *, beyond: bool):
        """`meshes` has a row of panel edges in log |z| for each side, or only the positive one."""
        # An integral to infinity is one from minus infinity, in the mirror.
        self.turn = turn = -1.0 if beyond else 1.0

        def table(side: Array, mesh: Array) -> Antiderivative:
            function = Partial(_weighted, intensity, side, jnp.array(power), jnp.array(turn))
            return Antiderivative(function, turn * mesh[:: int(turn)])

        self.tables = eqx.filter_vmap(table)(SIDES[: len(meshes)], meshes)

    def __call__(self, log_rho: Array) -> Array:
        logs = eqx.filter_vmap(lambda table: table(self.turn * log_rho))(self.tables)
        return _both_sides(logs)


def _both_sides(logs: Array) -> Array:
    return logs if len(logs) == 2 else jnp.concatenate([logs, jnp.full_like(logs, LOG_ZERO)])


def _intensities(intensity: Intensity, sides: Array, log_z: Array) -> Array:
    return _both_sides(jax.vmap(lambda side: intensity(side, log_z))(sides))


def tabulate(intensity: Intensity, meshes: Array, drift: Callable[[Array], Scaled]) -> Primitives:
    return Primitives(
        Partial(_intensities, intensity, SIDES[: len(meshes)]),
        Moments(intensity, meshes, 0.0, beyond=True),
        Moments(intensity, meshes, 2.0, beyond=False),
        drift,
    )


def _scaled(factor: Array, log_function: LogFunction, log_rho: Array) -> Scaled:
    return Scaled(jnp.broadcast_to(factor, jnp.shape(log_rho)), log_function(log_rho))


class AbstractTemperedMeasure(AbstractMeasure):
    """A density that is a power law near 0 and decays exponentially.

    The drift is the one that makes E Z_1 the principal value of the integral of z.
    """

    @abc.abstractmethod
    def _rates(self) -> Array:
        """The rates of decay: one for a subordinator, else the positive side's and the other's."""

    @abc.abstractmethod
    def _log_intensity(self, side: Array, log_z: Array) -> Array:
        """log(z density(side z))."""

    @abc.abstractmethod
    def _skew(self) -> Array:
        """A factor of density(z) - density(-z) that carries its sign, between -1 and 1."""

    @abc.abstractmethod
    def _log_imbalance(self, log_z: Array) -> Array:
        """log(z^2 (density(z) - density(-z)) / skew), without cancellation."""

    def _primitives(self) -> Primitives:
        kind, log_rates = type(self), jnp.log(self._rates())
        imbalance = Antiderivative(
            Partial(kind._log_imbalance, self), _TEMPERED_MESH - log_rates.min()
        )
        drift = Partial(_scaled, self._skew(), imbalance)
        meshes = _TEMPERED_MESH - log_rates[:, None]
        return tabulate(Partial(kind._log_intensity, self), meshes, drift)
