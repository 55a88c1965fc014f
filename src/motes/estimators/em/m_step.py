"""The numerical M-step of EM: Newton's method on the expected complete-data log-likelihood.

Over the smoothed pairs of states, Q = Q_0 + Q_1. Q_0 is the term of the initial state, and Q_1 sums
log f + log g over the transitions. With H the Hessian of Q, each step is

    θ <- θ + h |H|^-1 grad Q(θ)

where |H| has the absolute eigenvalues of H, once that is scaled to a unit diagonal. The step is
first cut so that no logarithm or logit changes by more than 1. Then h is halved from 1 until Q does
not fall. With many parameters, L-BFGS gives the direction instead. Optimistix's BFGS reaches the
same maximum, but takes several times as long on a few parameters.

If a closed form has already given the maximum θ* of Q_1, a few pairs are enough for its curvature.
With R the value of Q_1 on those pairs, the function that is maximised is then

    Q_0(θ) + R(θ) - grad R(θ*)' (θ - θ*)
"""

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
from motes.estimators.objective import Theta
from motes.gradients import joint
from motes.numerics.ancestors import take
from motes.numerics.newton import newton_step
from motes.runtime.tracing import masked_stop_gradient, select
from motes.smoothers.backward_kernel import live_indices, over_blocks
from motes.smoothers.base import Pairs, weighted_sum

MOST_FOR_NEWTON = 50
"""The most parameters for which an M-step or an online step solves with a full matrix."""

Function = Callable[[Theta], Scalar]
Transform = Callable[[Function], Callable[[Theta], PyTree]]

_MOST_STEPS = 20
_MOST_HALVINGS = 20
# Derivatives take several times a value's memory, so their blocks are smaller.
_WEIGHT_OF_PAIR = 8


class Expectation(NamedTuple):
    """Expectations over the smoothed pairs of states of a series."""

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

            def of_row(position: Array, is_counted: Array, *extra: PyTree) -> PyTree:
                position = jnp.minimum(jnp.maximum(position, first), last)
                pairs, row = take(self.pairs, position), timeline.row(position)
                parents, states = take(pairs[:2], live_indices(pairs.weights > 0, pairs.weights))
                extra = masked_stop_gradient(extra, is_counted)
                terms = jax.vmap(lambda parent, x: fn(parent, x, row, *extra))(parents, states)
                return weighted_sum(jnp.where(is_counted, pairs.weights, 0), terms)

            def total(*extra: PyTree) -> PyTree:
                rows = jax.vmap(lambda *item: of_row(*item, *extra))(positions, counted)
                return jax.tree.map(lambda leaf: leaf.sum(0), rows)

            return outer(total)

        def visit(total: PyTree, positions: Array, counted: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, in_block(positions, counted)), None

        positions = lax.iota(jnp.int32, timeline.num_rows)
        zero = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(in_block, positions[:1], jnp.ones(1, bool))
        )
        return over_blocks(visit, zero, positions, _WEIGHT_OF_PAIR * self.pairs.weights.shape[1])[0]

    def of_moves(self, space: Space, transform: Transform, point: Theta) -> PyTree:
        """Q_1 at `point`, or whichever of its derivatives `transform` takes."""

        def term(parent: PyTree, x: PyTree, row: Row, model: Model) -> Scalar:
            return joint.of_move(model, parent, x, row)

        return self.over_moves(term, lambda total: transform(lambda at: total(space.at(at)))(point))

    def of_opening(self, space: Space, point: Theta) -> Scalar:
        """Q_0: the expected log-density of the initial state, and of any observation of it."""
        model, timeline, pairs = space.at(point), self.timeline, take(self.pairs, 0)

        def initial(point: Theta, x: PyTree) -> Scalar:
            return joint.of_initial(space.at(point), x, timeline.opening())

        # An initial law that no free parameter affects is left out, and so may have a scale of 0.
        has_parameters = varies(lambda at: initial(at, take(pairs.states, 0)), point)

        def term(parent: PyTree, x: PyTree) -> Scalar:
            log_initial = (
                initial(point, parent if timeline.moves_first else x)
                if has_parameters
                else jnp.zeros(())
            )
            log_observation = (
                0 if timeline.moves_first else joint.of_observation(model, x, timeline.row(0))
            )
            return log_initial + log_observation

        alive = take(pairs[:2], live_indices(pairs.weights > 0, pairs.weights))
        return weighted_sum(pairs.weights, jax.vmap(term)(*alive))


def _up_to_hessian(fn: Function) -> Callable[[Theta], tuple[Scalar, Theta, Array]]:
    def with_gradient(point: Theta) -> tuple[Theta, tuple[Scalar, Theta]]:
        value, gradient = jax.value_and_grad(fn)(point)
        return gradient, (value, gradient)

    def at(point: Theta) -> tuple[Scalar, Theta, Array]:
        hessian, value_and_gradient = jax.jacfwd(with_gradient, has_aux=True)(point)
        return *value_and_gradient, hessian

    return at


def _bounded(step: Theta, space: Space) -> Theta:
    """The step, shortened so that no logarithm or logit changes by more than 1.

    A longer one may land on a plateau, where no gradient leads back.
    """
    return step / jnp.maximum(jnp.max(jnp.where(space.has_units(), 0, jnp.abs(step))), 1)


class _Ascent(NamedTuple):
    point: Theta
    memory: optax.OptState
    steps: Int32[Array, ""]
    done: Bool[Array, ""]


def maximum(
    expectation: Expectation,
    space: Space,
    point: Theta,
    small_gain: float,
    few: Pairs | None = None,
) -> Theta:
    """The maximiser of Q, from a start at `point`. It is NaN if the gradient is.

    If a `few` of the pairs are given, `point` is taken to be the maximiser θ* of Q_1.
    """
    uses_newton, lbfgs = len(point) <= MOST_FOR_NEWTON, optax.scale_by_lbfgs()
    transitions = expectation if few is None else expectation._replace(pairs=few)
    gradient_at_start = 0 if few is None else transitions.of_moves(space, jax.grad, point)

    def initial_and_linear(at: Theta) -> Scalar:
        return expectation.of_opening(space, at) - jnp.sum(gradient_at_start * (at - point))

    def of_q(transform: Transform, at: Theta) -> PyTree:
        return jax.tree.map(
            jnp.add, transform(initial_and_linear)(at), transitions.of_moves(space, transform, at)
        )

    def iterate(old: _Ascent) -> _Ascent:
        if uses_newton:
            value, gradient, hessian = of_q(_up_to_hessian, old.point)
            step, memory = newton_step(gradient, hessian), old.memory
        else:
            value, gradient = of_q(jax.value_and_grad, old.point)
            downhill, memory = lbfgs.update(-gradient, old.memory, old.point)
            step = -jnp.asarray(downhill)
        step = jnp.where(jnp.isfinite(value), step, jnp.nan)
        gain, step = jnp.sum(gradient * step) / 2, _bounded(step, space)
        rounding = 10 * space.epsilon() * jnp.abs(value)

        # Backtrack until Q does not fall, but for rounding.
        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            last_step_size, _ = search
            step_size = last_step_size / 2
            return step_size, of_q(lambda fn: fn, old.point + step_size * step) >= value - rounding

        step_size, climbs = lax.while_loop(
            lambda search: ~search[1] & (search[0] > 2.0**-_MOST_HALVINGS),
            halve,
            (jnp.full((), 2.0), jnp.array(False)),
        )
        moved = select(climbs | ~jnp.isfinite(gain), old.point + step_size * step, old.point)
        done = ~climbs | ((gain < small_gain) & uses_newton)
        return _Ascent(moved, memory, old.steps + 1, done)

    start = _Ascent(point, () if uses_newton else lbfgs.init(point), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda at: ~at.done & (at.steps < _MOST_STEPS), iterate, start).point
