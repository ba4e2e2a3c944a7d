"""What the steps of a statistic add to the gradient of its mean.

A step adds E[δ(gap) · ∂gap/∂θ · height]. Its height comes from running the trace again with that
one switch flipped. A bump of fourth order stands in for δ, at a ladder of widths, of which the data
choose one whose bias is below its noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Data, Float, Vector
from .._user.switches import Reading, Switch, is_switch
from .tally import Tally

# Each width is a third of the one before.
WIDTHS = 3.0 ** -np.arange(8)
# A path that is near more steps than this follows a random few, with weights that make up for it.
_MOST_FOLLOWED = 6
_AGREEMENT = 3.0

_UNREADABLE = (
    "the gradient would be biased: the path or the statistic passes the parameters through {}, "
    "whose steps cannot be read. If it has none that matter, use sensitivities(check=False)"
)
_AT_A_STEP = (
    "the mean has no gradient here: many paths end exactly on a step of the statistic, or next to "
    "it, as when no jump has come. Move the step, or take differences with one key"
)


def steps_of(reading: Reading) -> list[Switch]:
    if reading.unreadable:
        raise TypeError(_UNREADABLE.format(" and ".join(sorted(reading.unreadable))))
    return jax.tree.leaves(reading.switches, is_switch)


def gaps_of(reading: Reading) -> Vector:
    return jnp.concatenate([jnp.ravel(step.gap).astype(float) for step in steps_of(reading)])


class Kinds(NamedTuple):
    """For each step, whether it recurs, and whether its gap may have been clipped."""

    periodic: Data
    clipped: Data


def widest(
    gaps: Float[np.ndarray, "paths steps"], kinds: Kinds, n_paths: int, of_all: Callable[[], Tally]
) -> Vector:
    """The first width of each step's bump, from a pilot's gaps. It is 0 if no gap is random.

    It is negative for a gap that stops at 0, as a clipped payoff does. If the pilot cannot rule
    that out, `of_all` tallies the gaps of all paths.
    """
    finite = np.ma.masked_invalid(gaps)
    distances = np.ma.masked_equal(abs(finite - np.ma.median(finite, axis=0)), 0)
    spread = 1.5 * np.ma.median(distances, axis=0).filled(0)
    sides = np.ones_like(spread)
    in_doubt = kinds.clipped & ~((finite.min(axis=0) < 0) & (finite.max(axis=0) > 0)).filled(True)
    if in_doubt.any():
        every = of_all()
        sides = np.where(in_doubt & ((every.low == 0) | (every.high == 0)), -1, 1)
        spread = np.where(
            in_doubt & (spread == 0), np.nan_to_num(every.high - every.low, posinf=0) / 5, spread
        )
    return sides * np.minimum(10 * n_paths**-0.2 * spread, np.where(kinds.periodic, 0.5, np.inf))


class NearSteps(NamedTuple):
    """The steps that a path is near: their gaps, those in widths, and weighted heights."""

    gaps: Float[Data, " followed"]
    places: Float[Data, " followed"]
    heights: Float[Data, "followed columns"]
    one_sided: Data

    def ladder(self, speeds: Float[Data, "followed parameters"]) -> Float[Data, "widths slopes"]:
        """What they add at each width, given the derivatives of their gaps."""
        u = jnp.minimum(abs(self.places) / WIDTHS[:, None], 1)
        half = 12 * (1 - u) * (1 - 5 * u + 5 * u * u)
        bumps = jnp.where(self.one_sided, half, 15 / 32 * (1 - u * u) * (3 - 7 * u * u))
        heights = self.heights[..., None]
        flux = jnp.where(heights == 0, 0, heights * speeds[:, None]).reshape(len(speeds), -1)
        return jnp.dot(bumps / WIDTHS[:, None], flux, precision="highest")


def _followed(key: Array, places: Vector) -> tuple[Array, Vector]:
    """Priority sampling: indices, and one over the chance of each, or 0 if it is not near."""
    weights = jnp.where(abs(places) < 1, 1 / (abs(places) + WIDTHS[4] + (places == 0)), 0)
    if len(places) <= _MOST_FOLLOWED:
        return jnp.arange(len(places)), 1.0 * (weights > 0)
    priorities, chosen = weights / (1 - jax.random.uniform(key, weights.shape)), []
    for _ in range(_MOST_FOLLOWED):
        chosen.append(priorities.argmax())
        priorities = jnp.where(jnp.arange(len(places)) == chosen[-1], -1, priorities)
    index = jnp.stack(chosen)
    return index, jnp.where(
        weights[index] > 0, jnp.maximum(priorities.max() / weights[index], 1), 0
    )


def nearby(
    key: Array, again: Callable[[Any], Vector], first: Reading, values: Vector, widths: Any
) -> NearSteps:
    """The `first` reading of a trace gave `values`, and `again` gives them after flips."""
    steps, gaps = steps_of(first), gaps_of(first)
    fixed, values = jax.lax.stop_gradient((gaps, values))
    one_sided, widths = widths < 0, abs(widths)
    places = jnp.where(widths > 0, fixed / widths, jnp.inf)
    index, weights = _followed(key, places)
    rounding = 200 * max(np.finfo(step.gap.dtype).eps for step in steps) ** 0.9

    def tied(index: Array) -> Array:
        """Switches with one gap but for rounding, as on a path that stands still, flip together."""
        is_same = abs(abs(fixed) - abs(fixed[index])) <= rounding * widths[index]
        return (is_same & ((fixed == 0) == (fixed[index] == 0))) | (jnp.arange(len(fixed)) == index)

    def height(index: Array) -> Vector:
        together = tied(index)
        masks = jax.lax.split(together, [step.gap.size for step in steps])
        shaped = [
            (mask.reshape(step.gap.shape), jax.lax.stop_gradient(step.other))
            for mask, step in zip(masks, steps, strict=True)
        ]
        flips = jax.tree.unflatten(jax.tree.structure(first.switches, is_switch), shaped)
        change = (values - again(flips)) / together.sum()
        # A formula that is not defined beyond its step has been joined to the next without one.
        return jnp.where(jnp.isfinite(change), change, 0) * jnp.where(fixed[index] < 0, -1, 1)

    heights = jax.vmap(height)(index) * jnp.where(weights > 0, weights / widths[index], 0)[:, None]
    is_half = (jax.vmap(tied)(index) & one_sided).any(axis=1)
    return NearSteps(gaps[index], jnp.nan_to_num(places[index], nan=1.0), heights, is_half)


def with_differences(totals: Float[Data, "widths slopes"]) -> Vector:
    """The columns that `chosen` reads."""
    return jnp.concatenate([totals[1:], jnp.diff(totals, axis=0)]).ravel()


def chosen(tally: Tally) -> tuple[Vector, Vector]:
    """Each slope and its error, one width below the widest that agrees with the next two."""
    (means, changes), (errors, noises) = (
        x.reshape(2, len(WIDTHS) - 1, -1) for x in (tally.mean, tally.standard_error)
    )
    differs = np.abs(changes) > _AGREEMENT * noises + 1e-12 * np.abs(means)
    agrees = ~differs[:-1] & ~differs[1:]
    if not agrees.any(axis=0).all():
        raise ValueError(_AT_A_STEP)
    index = agrees.argmax(axis=0), np.arange(agrees.shape[1])
    # The wider bump's noise stands for paths that the narrower one happened to miss.
    return means[index], np.maximum(errors, noises)[index]
