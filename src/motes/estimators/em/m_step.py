"""Maximising the expected log-density of path and data, numerically."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Int32, PyTree

from motes.core.dependence import varies
from motes.core.model import Model
from motes.core.parameters import Space
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Scalar
from motes.estimators.objective import Point
from motes.gradients import joint
from motes.numerics.ancestors import take
from motes.runtime.tracing import masked_stop_gradient, select
from motes.smoothers.backward_kernel import living, over_blocks
from motes.smoothers.base import Pairs, weighted_sum

MOST_FOR_NEWTON = 50
"""The most numbers for which an M-step or an online step solves with a full matrix."""

Function = Callable[[Point], Scalar]
Transform = Callable[[Function], Callable[[Point], PyTree]]

_MOST_STEPS = 20
_MOST_HALVINGS = 20
# Derivatives take several times a value's memory, so their blocks are smaller.
_WEIGHT_OF_PAIR = 8


class Expectation(NamedTuple):
    """Means over the smoothed pairs of a series."""

    pairs: Pairs
    timeline: Timeline

    def over_moves(self, fn: Callable[..., PyTree], outer: Callable) -> PyTree:
        """The sum of `fn(parent, x, row, *extra)` over the rows that a transition leads to.

        `outer` is given the sum over a block of rows as a function of `extra`, and evaluates it.
        """
        timeline, first = self.timeline, 0 if self.timeline.moves_first else 1
        last = jnp.asarray(timeline.length, jnp.int32) - 1

        def in_block(positions: Array, counted: Array) -> PyTree:
            counted &= (positions >= first) & (positions <= last)

            def of_row(position: Array, counts: Array, *extra: PyTree) -> PyTree:
                position = jnp.minimum(jnp.maximum(position, first), last)
                pairs, row = take(self.pairs, position), timeline.row(position)
                parents, states = take(pairs[:2], living(pairs.weights > 0, pairs.weights))
                extra = masked_stop_gradient(extra, counts)
                terms = jax.vmap(lambda a, b: fn(a, b, row, *extra))(parents, states)
                return weighted_sum(jnp.where(counts, pairs.weights, 0), terms)

            def total(*extra: PyTree) -> PyTree:
                rows = jax.vmap(lambda *own: of_row(*own, *extra))(positions, counted)
                return jax.tree.map(lambda leaf: leaf.sum(0), rows)

            return outer(total)

        def visit(total: PyTree, positions: Array, counted: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, in_block(positions, counted)), None

        positions = lax.iota(jnp.int32, timeline.num_rows)
        zero = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(in_block, positions[:1], jnp.ones(1, bool))
        )
        return over_blocks(visit, zero, positions, _WEIGHT_OF_PAIR * self.pairs.weights.shape[1])[0]

    def of_moves(self, space: Space, transform: Transform, point: Point) -> PyTree:
        """A derivative of the expected log-density of those rows."""

        def term(parent: PyTree, x: PyTree, row: Row, model: Model) -> Scalar:
            return joint.of_move(model, parent, x, row)

        return self.over_moves(term, lambda total: transform(lambda at: total(space.at(at)))(point))

    def of_opening(self, space: Space, point: Point) -> Scalar:
        """The expected log-density of the initial state, and of any observation of it."""
        model, timeline, pairs = space.at(point), self.timeline, take(self.pairs, 0)

        def initial(point: Point, x: PyTree) -> Scalar:
            return joint.of_initial(space.at(point), x, timeline.opening())

        # A law that no parameter moves is left out, and so may have a scale of 0.
        counts = varies(lambda at: initial(at, take(pairs.states, 0)), point)

        def term(parent: PyTree, x: PyTree) -> Scalar:
            first = (
                initial(point, parent if timeline.moves_first else x) if counts else jnp.zeros(())
            )
            seen = 0 if timeline.moves_first else joint.of_observation(model, x, timeline.row(0))
            return first + seen

        alive = take(pairs[:2], living(pairs.weights > 0, pairs.weights))
        return weighted_sum(pairs.weights, jax.vmap(term)(*alive))


def _up_to_hessian(fn: Function) -> Callable[[Point], tuple[Scalar, Point, Array]]:
    def slope(point: Point) -> tuple[Point, tuple[Scalar, Point]]:
        value, found = jax.value_and_grad(fn)(point)
        return found, (value, found)

    def at(point: Point) -> tuple[Scalar, Point, Array]:
        hessian, lower = jax.jacfwd(slope, has_aux=True)(point)
        return *lower, hessian

    return at


def _newton_step(slope: Point, hessian: Array) -> Point:
    """Uphill whatever the signs of the curvatures, and the same in any units."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    scales = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    curvatures, axes = jnp.linalg.eigh(scales[:, None] * hessian * scales)
    lengths = jnp.sum(axes * (scales * slope)[:, None], 0)
    lengths /= jnp.maximum(jnp.abs(curvatures), 100 * jnp.finfo(slope.dtype).eps)
    return scales * jnp.sum(axes * lengths, 1)


def _bounded(step: Point, space: Space) -> Point:
    """A logarithm or a logit may change by 1 at most: beyond lie plateaus with no way back."""
    return step / jnp.maximum(jnp.max(jnp.where(space.has_units(), 0, jnp.abs(step))), 1)


class _Ascent(NamedTuple):
    point: Point
    memory: optax.OptState
    steps: Int32[Array, ""]
    done: Bool[Array, ""]


def maximum(
    expectation: Expectation,
    space: Space,
    point: Point,
    small_gain: float,
    few: Pairs | None = None,
) -> Point:
    """By Newton's method, or L-BFGS for many numbers. It is NaN if the slope is.

    With a `few` of the pairs, `point` is taken to be the maximum for the moves alone, as a closed
    form gives it. Those pairs then give only the shape about it, for the first row to pull against.
    """
    is_small, lbfgs = len(point) <= MOST_FOR_NEWTON, optax.scale_by_lbfgs()
    moves = expectation if few is None else expectation._replace(pairs=few)
    tilt = 0 if few is None else moves.of_moves(space, jax.grad, point)

    def rest(at: Point) -> Scalar:
        return expectation.of_opening(space, at) - jnp.sum(tilt * (at - point))

    def whole(transform: Transform, at: Point) -> PyTree:
        return jax.tree.map(jnp.add, transform(rest)(at), moves.of_moves(space, transform, at))

    def iterate(old: _Ascent) -> _Ascent:
        if is_small:
            value, slope, hessian = whole(_up_to_hessian, old.point)
            step, memory = _newton_step(slope, hessian), old.memory
        else:
            value, slope = whole(jax.value_and_grad, old.point)
            downhill, memory = lbfgs.update(-slope, old.memory, old.point)
            step = -jnp.asarray(downhill)
        step = jnp.where(jnp.isfinite(value), step, jnp.nan)
        gain, step = jnp.sum(slope * step) / 2, _bounded(step, space)
        slack = 10 * space.epsilon() * jnp.abs(value)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            share = search[0] / 2
            return share, whole(lambda fn: fn, old.point + share * step) >= value - slack

        share, climbs = lax.while_loop(
            lambda search: ~search[1] & (search[0] > 2.0**-_MOST_HALVINGS),
            halve,
            (jnp.full((), 2.0), jnp.array(False)),
        )
        moved = select(climbs | ~jnp.isfinite(gain), old.point + share * step, old.point)
        done = ~climbs | ((gain < small_gain) & is_small)
        return _Ascent(moved, memory, old.steps + 1, done)

    start = _Ascent(point, () if is_small else lbfgs.init(point), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda at: ~at.done & (at.steps < _MOST_STEPS), iterate, start).point
