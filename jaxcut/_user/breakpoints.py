"""Where a user's function of one number steps or kinks, from the switches in its trace."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.backend import to_numpy
from .._numerics.internals import eval_context, is_traced, primal, unvmap_max
from .._numerics.pytrees import cached_by_value
from .._numerics.types import Bool, Data, Flag, Scalar, Values, Vector
from .functions import call_elementwise
from .scan import NARROW, in_windows, scanned
from .snapshots import Snapshot, with_constants_as_leaves
from .switches import Mark, Reading, Switch, Traced, is_switch
from .tabulation import FunctionTable

MAX_WINDOW_ENDS = 1000
# Of more switches than this, only those of narrow windows become breakpoints.
FEW_SWITCHES = 64
_MOST_FOLLOWED, _POINTS = 4096, 4096
_SECTIONS = np.linspace(0, 1, 17)
# A traced horizon is taken to be below this.
_FAR = 1e12


class Unknown(eqx.Module):
    """In place of a leaf that has no value. Nothing that depends on it is read."""

    shape: jax.ShapeDtypeStruct = eqx.field(static=True)


def _is_unknown(leaf: Any) -> bool:
    return isinstance(leaf, Unknown)


def _hide_tracers(tree: Any) -> Any:
    def hidden(leaf: Any) -> Any:
        return Unknown(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)) if is_traced(leaf) else leaf

    return jax.tree.map(hidden, tree)


def _read(function: Any, x: Scalar, is_open: Callable[[Any], bool]) -> tuple[Any, list[Switch]]:
    """The value at x and the switches in x. Those that feel an open leaf are marked."""
    leaves, structure = jax.tree.flatten(function, is_leaf=_is_unknown)
    chosen = [i for i, leaf in enumerate(leaves) if is_open(leaf)]
    given = [leaves[i] for i in chosen]
    given = [jnp.zeros(y.shape.shape, y.shape.dtype) if _is_unknown(y) else y for y in given]

    def call(x: Scalar, *values: Any) -> Any:
        replaced = dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, y) for i, y in enumerate(leaves)])(x)

    reading, marks = Reading(steps_only=False), [Mark.MOVES] + [Mark.UNKNOWN] * len(given)
    value = Traced(call, (x, *given), marks).read(reading, x, *given)
    switches = jax.tree.leaves(reading.switches, is_switch)
    return value, [each for each in switches if Mark.IGNORED not in each.mark]


class _Gaps(eqx.Module):
    """x -> the pieces and the gaps of the switches that are known, as two rows."""

    function: Any
    # Along an axis of this length all entries are the same.
    alike: int = eqx.field(static=True)

    def __call__(self, x: Scalar) -> Values:
        def flat(part: Values) -> Vector:
            first = tuple(slice(1 if size == self.alike else None) for size in part.shape)
            return jnp.ravel(part[first]).astype(x.dtype)

        switches = _read(self.function, x, _is_unknown)[1]
        known = [each for each in switches if Mark.UNKNOWN not in each.mark]
        rows = [jnp.stack([flat(each.piece), flat(each.gap)]) for each in known]
        return jnp.concatenate([jnp.zeros((2, 0), x.dtype), *rows], axis=1)


def _dips(gaps: Values, xp: Any) -> Bool[Data, "*rows inner switches"]:
    """Where a gap comes so near to 0 that it may cross it twice between its neighbours."""
    before, here, after = gaps[..., :-2, :], gaps[..., 1:-1, :], gaps[..., 2:, :]
    before, after = (xp.sign(here) * (side - here) for side in (before, after))
    return (before > 0) & (after >= 0) & (abs(here) < xp.maximum(before, after))


class Located(NamedTuple):
    """`complete` is False if there are more switches than these, which are the nearest to 0."""

    points: Vector
    complete: bool


def locate(function: Any, points: Vector, alike: int = 0) -> Located:
    """The switches of a pytree function between the first and last of some sorted points."""
    table = _Gaps(with_constants_as_leaves(function), alike)
    if not eqx.filter_eval_shape(table, np.float64(0)).size:
        return Located(np.empty(0), True)
    x, found, complete = points[None], [np.empty(0)], True
    for turn in range(18):
        pieces, gaps = np.moveaxis(call_elementwise(table, x, 1024), -2, 0)
        changed = np.abs(np.diff(pieces, axis=1)) > 0
        crossed, low, high = changed.any(axis=-1), x[:, :-1], x[:, 1:]
        done = crossed & ((np.nextafter(low, np.inf) >= high) | (turn == 17))
        # A singularity needs the very point at which its gap is 0.
        found.append(np.where((changed & (gaps[:, :-1] == 0)).any(axis=-1), low, high)[done])
        dips = _dips(gaps, np).any(axis=-1) & ~crossed[:, 1:] & ~crossed[:, :-1]
        low = np.append(low[crossed & ~done], x[:, :-2][dips])
        high = np.append(high[crossed & ~done], x[:, 2:][dips])
        nearest = np.argsort(np.abs(low))[:_MOST_FOLLOWED]
        complete &= len(low) <= _MOST_FOLLOWED
        if not len(low):
            break
        x = low[nearest, None] + (high - low)[nearest, None] * _SECTIONS
        x[:, -1] = high[nearest]
    points = np.unique(np.concatenate(found))
    # Rounding may cross a switch several times, and two formulas may mean one switch.
    return Located(points[np.diff(points, prepend=-np.inf) > 2e-14 * np.abs(points)], complete)


def _is_felt(function: Any, points: Vector, start: float, end: float) -> Bool[Data, " n"]:
    """Whether the function is rough there. Many switches only choose between two formulas."""
    gaps = np.diff([start, *points, max(end, points[-1] * (1 + 1e-9))])
    step = np.minimum(gaps[:-1], gaps[1:])[:, None] / 200
    values = call_elementwise(function, points[:, None] + step * (np.arange(10) - 4.5))
    change = np.abs(np.diff(values, 8)).max(axis=1)
    return ~(change <= 1e-11 * np.abs(values).max(axis=1))


def _of_time(
    function: Any, start: float, end: float, known: tuple[float, ...], few: int, alike: int
) -> Located:
    """`end` is infinite if it is not known."""
    graded = np.geomspace(1e-15, 1, _POINTS // 8)
    shares = np.concatenate([graded, 1 - graded[::8], np.linspace(0, 1, _POINTS + 1)])
    times = start + (end - start) * shares[shares > 0]
    if np.isinf(end):
        times = start + np.geomspace(1 / _FAR, _FAR, 4 * _POINTS)
    parts = jax.tree.leaves(function, lambda part: isinstance(part, FunctionTable | Unknown))
    is_known, points, complete = not any(map(_is_unknown, parts)), np.empty(0), True
    if not any(isinstance(part, FunctionTable) for part in parts):
        points, complete = locate(function, np.unique(times), alike)
    last = end if np.isfinite(end) else 2 * points.max(initial=start) - start
    # Who can afford a point for every switch keeps them all: one may show only at another state.
    if is_known and len(points) and (few < MAX_WINDOW_ENDS or len(points) > few):
        # A window may be smooth at its ends, so two switches that nearly meet are always kept.
        close = in_windows(points, start, last) & (len(points) <= few)
        points = points[close | _is_felt(function, points, start, last)]
    if len(points) > few:
        points = points[in_windows(points, start, last)]
    if np.isinf(end) and not (complete and len(points) <= MAX_WINDOW_ENDS):
        return Located(np.empty(0), False)
    points = points[~np.isclose(points[:, None], [*known, end], 1e-13, 0).any(axis=1)]
    if is_known and np.isfinite(end) and not alike:
        points = np.append(points, scanned(function, start, end, (*known, *points)))
    if len(points) > MAX_WINDOW_ENDS:
        raise ValueError(
            f"a function of time has {len(points):,} or more narrow features, and at most "
            f"{MAX_WINDOW_ENDS:,} can be followed"
        )
    return Located(np.sort(points), complete)


_cached = cached_by_value(_of_time)


def breakpoints_of(
    function: Callable[[Values], Values],
    start: Any,
    end: Any,
    known: tuple[float, ...] = (),
    few: int = FEW_SWITCHES,
    alike: int = 0,
) -> tuple[float, ...]:
    """The times after `start` at which a pytree function needs a breakpoint, beside the `known`.

    What hangs on a traced number cannot be found, and is refused if quadrature could miss it.
    """
    values, first, last = primal((function, start, end))
    if is_traced(first):
        first, last = 0.0, end
    with eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        interval = float(first), np.inf if is_traced(last) else float(last)
        found = _cached(to_numpy(_hide_tracers(values)), *interval, known, few, alike)
    points = tuple(found.points.tolist())
    if is_traced((function, end)):
        start, end = jax.lax.stop_gradient((start, end))
        times = start + (end - start) * np.linspace(1e-9, 1, _POINTS + 1)
        watched = SoughtWindows(
            known + points, int(NARROW * _POINTS), not found.complete, not alike
        )
        refuse_unseen(function, times, watched, is_blind=is_traced((values, last)))
    return points


class SoughtWindows(NamedTuple):
    """What `refuse_unseen` looks for.

    Attributes:
        known: points that have been dealt with.
        span: switches that are this few cells apart make a window.
        fixed: whether switches that feel no traced number count too.
        bumps: whether smooth bumps count too.
    """

    known: tuple[float, ...]
    span: int
    fixed: bool
    bumps: bool


_UNSEEN = (
    "a function has a narrow window or bump, and jit or vmap traces a number in it, or the "
    "horizon, so it cannot be found. Call outside them, or list it among a kernel's breakpoints"
)
_MOVING_STEP = (
    "a gradient in the place of a step of a function of time, or of a density, would "
    "leave that step out. Smooth it, as with jax.nn.sigmoid, or take differences"
)


def _raise(message: str) -> None:
    raise TypeError(message)


def _refuse_if(flag: Flag, message: str) -> None:
    refuse = functools.partial(_raise, message)
    if is_traced(flag := primal(flag)):
        needed = unvmap_max(flag.astype(int)) > 0
        jax.lax.cond(needed, lambda: jax.debug.callback(refuse), lambda: None)
    elif flag:
        refuse()


@jax.custom_jvp
def _unless_differentiated(gap: Values, is_cliff: Flag) -> Values:
    return gap


@_unless_differentiated.defjvp
def _refuse_cliff(primals: Any, tangents: Any) -> tuple[Values, Values]:
    _refuse_if(primals[1], _MOVING_STEP)
    return primals[0], tangents[0]


def _within(flags: Vector, span: int) -> Vector:
    """The sum over about `span` cells around each."""
    total = jnp.cumsum(jnp.pad(flags.astype(np.int32), (span // 2 + 1, span - span // 2)))
    return total[span + 1 :] - total[: -span - 1]


def refuse_unseen(function: Any, x: Vector, watched: SoughtWindows, is_blind: bool) -> None:
    """Refuse, when the values are there, a step that has a gradient and a window that is lost.

    `is_blind` says that some numbers had no value when the breakpoints were sought.
    """
    known = np.array(watched.known)
    # With a point on either side of it, no known window lies between two points.
    x = x if is_blind else jnp.sort(jnp.append(x, np.outer(known, [1 - 1e-13, 1 + 1e-13])))
    values, switches = jax.vmap(lambda point: _read(function, point, is_traced))(x)
    values = jax.lax.stop_gradient(values)
    rise, size = jnp.abs(jnp.diff(values)), jnp.abs(jnp.nan_to_num(values, posinf=0, neginf=0))
    slope = jnp.pad(rise / jnp.maximum(jnp.diff(x), 1e-300), 1, "reflect")
    cliffs = rise > 4 * (slope[:-2] + slope[2:]) * jnp.diff(x) + 1e-9 * (size[1:] + size[:-1])

    roots = [jnp.full((len(x) - 1, 1), jnp.nan)]
    steps = moves = dips = jnp.zeros((), bool)
    for switch in switches:
        pieces, gaps = (part.reshape(len(x), -1) for part in (switch.piece, switch.gap))
        changed, is_open = pieces[1:] != pieces[:-1], watched.fixed or Mark.UNKNOWN in switch.mark
        if switch.is_step:
            _unless_differentiated(gaps, (changed.any(axis=1) & cliffs).any())
            steps |= changed.any(axis=1)
        gaps = jax.lax.stop_gradient(gaps)
        roots.append(jnp.where(changed, gaps[:-1] / (gaps[:-1] - gaps[1:]), jnp.nan))
        moves |= is_open & changed.any(axis=1)
        dips |= is_open & _dips(gaps, jnp).any()
    if not is_blind:
        return
    places = jnp.sort(jnp.concatenate(roots, axis=1), axis=1)
    # One switch may be written several times.
    events = jnp.isfinite(places[:, 0]) + (jnp.diff(places, axis=1) > 1e-9).sum(axis=1)
    marked = ((x[:-1, None] <= known) & (known <= x[1:, None])).any(axis=1)
    is_new = _within(marked, 2) == 0

    def near(flags: Any) -> Vector:
        return _within(flags * is_new, watched.span)

    unseen = dips | ((near(moves) > 0) & (near(events) + (near(steps) > 0) > 2)).any()
    if watched.bumps:
        explained = _within(marked | (events > 0) | (np.arange(len(events)) == 0), 128) > 0
        rough = jnp.abs(jnp.diff(values, 4)) > 1e-3 * (size[2:-2] + size.mean())
        unseen |= (rough & ~explained[2:-1])[:-64].any()
    _refuse_if(unseen, _UNSEEN)


def _is_traceable_users(function: Any) -> bool:
    parts = jax.tree.leaves(function, lambda part: isinstance(part, Snapshot))
    return any(isinstance(part, Snapshot) for part in parts)


def size_breakpoints(log_density: Any) -> tuple[float, ...]:
    """The jump sizes at which a user's density switches, as far as they feel no traced number."""
    if not _is_traceable_users(log_density):
        return ()
    with eval_context(), np.errstate(all="ignore"):
        points = locate(to_numpy(_hide_tracers(log_density)), real_line()).points
    return tuple(points[np.abs(points) > 1e-100].tolist())


def _exp_of(function: Any, x: Values) -> Values:
    return jnp.exp(function(x))


def refuse_unseen_sizes(log_density: Any) -> None:
    """The survey of a traced density finds any window that is wider than these steps."""
    if is_traced(log_density) and _is_traceable_users(log_density):
        sizes = jnp.exp(jnp.linspace(-20, 12, 2**15))
        density, watched = (
            jax.tree_util.Partial(_exp_of, log_density),
            SoughtWindows((), 1, False, False),
        )
        refuse_unseen(density, jnp.append(-sizes[::-1], sizes), watched, is_blind=True)


def cliffs_among(function: Any, switches: Vector) -> bool:
    """Whether a concrete pytree function steps at one of its switches, and does not only kink."""
    found = switches[:, None]
    if not len(found):
        return False
    offsets = np.array([-1e-7, -1e-13, 1e-13, 1e-7]) * np.maximum(np.abs(found), 1e-20)
    values = call_elementwise(function, found + offsets).reshape(len(found), 4, -1)
    far, close = (np.abs(values[:, -1 - i] - values[:, i]) for i in (0, 1))
    return bool((close > far / 2 + 1e-9 * np.abs(values).max(axis=1)).any())


def real_line() -> Vector:
    """Points for `locate`, at every scale."""
    sizes = np.concatenate([[1e-300], np.geomspace(1e-30, 1e30, _POINTS), [1e300]])
    return np.concatenate([-sizes[::-1], [0.0], sizes])
