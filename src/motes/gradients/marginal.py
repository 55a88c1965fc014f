"""The score by Fisher's identity, over every pair of particles."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Distribution, Scalar
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.gradients.analysis import DependencyAnalysis
from motes.gradients.base import Redraw, Term, pairing, real_part
from motes.gradients.fisher import Fisher, redraws_initial
from motes.numerics.ancestors import take
from motes.runtime.tracing import masked_stop_gradient, select
from motes.smoothers.backward_kernel import Block, WeightedAncestors, living, over_blocks
from motes.smoothers.history import Record


class _Smoothed(eqx.Module):
    """One row's particles, weighted by the whole series."""

    states: PyTree
    weights: Float[Array, " particles"]
    adjoint: PyTree
    """The derivative in `states` of the terms after them."""
    redraws: bool = eqx.field(static=True)


@final
class Marginal(Fisher):
    """Fisher's identity under the `FFBSm` smoother (Poyiadjis, Doucet and Singh 2011).

    It needs what `Backward` does, and is what `Backward(centred=True)` averages to. The bias and
    the variance are of order T / N. Costs O(N^2 T) in time; memory is that of `Backward`.
    """

    def start(self, call: Call, analysis: DependencyAnalysis, cloud: Cloud) -> _Smoothed:
        zeros = jax.tree.map(jnp.zeros_like, real_part(cloud.particles))
        weights = cloud.weights.normalized()
        return _Smoothed(cloud.particles, weights, zeros, redraws_initial(analysis))

    def backward_step(self, call: Call, trace: _Smoothed, record: Record, row: Row) -> Term:
        pool = WeightedAncestors.of(record.before)
        parents = take(pool.parents, living(pool.log_weights > -jnp.inf, pool.log_weights))
        states = take(trace.states, living(trace.weights > 0, trace.weights))

        def objective(model: Model, row: Row, points: tuple[WeightedAncestors, PyTree]) -> Scalar:
            # The derivative of log sum_j W_j f_j is the mean of that of log f_j under the backward
            # kernel. In log W_j it is the kernel itself, and so gives the smoothed weights.
            moving, before, step = masked_stop_gradient((model, points[0], row.step), row.moves)

            @jax.checkpoint
            def visit(total: Scalar, block: tuple[PyTree, Array], counted: Array) -> tuple:
                predictive = Block.of(before.weigh_all(moving, block[0], step)).log_total
                return total + jnp.sum(jnp.where(counted, block[1] * predictive, 0)), None

            moves, _ = over_blocks(
                visit, jnp.zeros(()), (states, trace.weights), len(trace.weights)
            )
            seen = jnp.sum(trace.weights * laws.log_observations(model, points[1], row))
            return jnp.where(row.moves, moves, 0) + seen

        def resume(derivatives: tuple[WeightedAncestors, PyTree]) -> _Smoothed:
            (weights, in_parents), in_states = derivatives
            moved = _Smoothed(parents, weights / weights.sum(), in_parents, trace.redraws)
            adjoint = jax.tree.map(jnp.add, trace.adjoint, in_states)
            stayed = _Smoothed(states, trace.weights, adjoint, trace.redraws)
            return select(row.moves, moved, stayed)

        return Term(objective, (WeightedAncestors(pool.log_weights, parents), states), resume)

    def opening(self, trace: _Smoothed, law: Distribution, redraw: Redraw) -> Scalar:
        slots = living(trace.weights > 0, trace.weights)
        if not trace.redraws:
            return jnp.sum(trace.weights * jax.vmap(law.log_prob)(take(trace.states, slots)))
        drawn = redraw(slots)
        return jnp.sum(trace.weights * drawn.log_choices) + pairing(trace.adjoint, drawn.value)
