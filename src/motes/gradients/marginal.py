"""The score by Fisher's identity over all pairs of particles (Poyiadjis, Doucet and Singh 2011).

With W_{t|T} and B_t the smoothed weights and the backward kernel of FFBSm, the term of step t is

    sum_j W_{t|T}^j [sum_i B_{t-1}(j, i) ∇log f(x_t^j | x_{t-1}^i) + ∇log g(y_t | x_t^j)]

which is the gradient in θ, with the weights held constant, of

    sum_j W_{t|T}^j [log sum_i W_{t-1}^i f(x_t^j | x_{t-1}^i) + log g(y_t | x_t^j)]

The derivative of the same function in log W_{t-1}^i is W_{t-1|T}^i, so one reverse-mode derivative
gives both the term and the smoother's step. The paper computes the same sum forwards, with a vector
of derivatives for each particle. Going backwards needs only one such vector in all.
"""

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
from motes.gradients.base import Redraw, ReversePassGradient, Term, inner_product, real_part
from motes.gradients.fisher import Fisher, redraws_initial
from motes.numerics.ancestors import take
from motes.runtime.tracing import masked_stop_gradient, select
from motes.smoothers.backward_kernel import (
    KernelBlock,
    WeightedAncestors,
    live_indices,
    over_blocks,
)
from motes.smoothers.history import Record


class _Smoothed(eqx.Module):
    """The particles of one time step, with their smoothed weights W_{t|T}."""

    states: PyTree
    weights: Float[Array, " particles"]
    adjoint: PyTree
    """The derivative in `states` of the terms after them."""
    redraws: bool = eqx.field(static=True)
    """Whether the first state is differentiated through its draw."""


@final
class Marginal(Fisher, ReversePassGradient):
    """Fisher's identity under the `FFBSm` smoother (Poyiadjis, Doucet and Singh 2011).

    It needs what `Backward` does, and is what `Backward(centred=True)` averages to. The bias and
    the variance are of order T / N. Costs O(N^2 T) in time; memory is that of `Backward`.
    """

    def start(self, call: Call, analysis: DependencyAnalysis, cloud: Cloud) -> _Smoothed:
        zeros = jax.tree.map(jnp.zeros_like, real_part(cloud.particles))
        weights = cloud.weights.normalized()
        return _Smoothed(cloud.particles, weights, zeros, redraws_initial(analysis))

    def backward_step(self, call: Call, trace: _Smoothed, record: Record, row: Row) -> Term:
        filtered = WeightedAncestors.of(record.before)
        parents = take(
            filtered.parents, live_indices(filtered.log_weights > -jnp.inf, filtered.log_weights)
        )
        states = take(trace.states, live_indices(trace.weights > 0, trace.weights))

        def objective(model: Model, row: Row, points: tuple[WeightedAncestors, PyTree]) -> Scalar:
            candidates, particles = points
            masked_model, before, step = masked_stop_gradient(
                (model, candidates, row.step), row.moves
            )

            @jax.checkpoint
            def add_block(total: Scalar, block: tuple[PyTree, Array], counted: Array) -> tuple:
                block_states, block_weights = block
                kernel = KernelBlock.of(before.log_kernel_rows(masked_model, block_states, step))
                terms = jnp.where(counted, block_weights * kernel.log_row_sum, 0)
                return total + jnp.sum(terms), None

            transition_term, _ = over_blocks(
                add_block, jnp.zeros(()), (states, trace.weights), len(trace.weights)
            )
            observation_term = jnp.sum(trace.weights * laws.log_observations(model, particles, row))
            return jnp.where(row.moves, transition_term, 0) + observation_term

        def resume(derivatives: tuple[WeightedAncestors, PyTree]) -> _Smoothed:
            (weights, in_parents), in_states = derivatives
            moved = _Smoothed(parents, weights / weights.sum(), in_parents, trace.redraws)
            adjoint = jax.tree.map(jnp.add, trace.adjoint, in_states)
            stayed = _Smoothed(states, trace.weights, adjoint, trace.redraws)
            return select(row.moves, moved, stayed)

        return Term(objective, (WeightedAncestors(filtered.log_weights, parents), states), resume)

    def opening(self, trace: _Smoothed, law: Distribution, redraw: Redraw) -> Scalar:
        indices = live_indices(trace.weights > 0, trace.weights)
        if not trace.redraws:
            return jnp.sum(trace.weights * jax.vmap(law.log_prob)(take(trace.states, indices)))
        drawn = redraw(indices)
        return jnp.sum(trace.weights * drawn.log_choices) + inner_product(
            trace.adjoint, drawn.value
        )
