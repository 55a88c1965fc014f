"""The score of the measurement off-parameter filter, which needs no transition density."""

from collections.abc import Hashable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from motes.core import laws, options
from motes.core.dependence import union
from motes.core.model import Model
from motes.core.timeline import Row, Step
from motes.distributions.base import Scalar
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.filters.particle import draw_initial, step_key
from motes.gradients.base import Gradient, Record, Term, log_observations, pairing, real_part
from motes.gradients.survey import Survey
from motes.kernels.ancestors import take
from motes.kernels.keys import offset
from motes.runtime.tracing import gate, select


class _Adjoint(NamedTuple):
    """The derivative of the later steps' increments, in one step's log-weights and particles."""

    log_weights: Float[Array, " particles"]
    particles: PyTree


@final
class MOP(Gradient):
    """Differentiate through the draws, with weights that remember their derivative on resampling.

    This is MOP-alpha (Tan, Hooker and Ionides 2024). It needs samplers that are differentiable in
    the parameters; a draw from one of the count distributions is differentiated by its score. Time
    and memory are of the same order as for `Backward`, and the variance grows as T^2 / N.

    Args:
        alpha: The share of its derivative that a weight keeps from step to step. Only 1 is
            consistent. Less lowers the variance, and adds a bias that no N removes.
    """

    alpha: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = options.number(alpha, "alpha", "a share from 0 to 1", high=1)

    def check_model(self, survey: Survey) -> None:
        pass

    def check_parameters(self, survey: Survey) -> frozenset[Hashable]:
        routes = (survey.initial, survey.transition, survey.observation)
        total = union([[route.choices for route in routes], survey.observation.density])
        simulated = [leaf.as_value() for route in routes for leaf in route.draw]
        quantities = union([[route.arguments for route in routes], simulated])
        states = survey.along_paths()
        reaches = (total, survey.observation.edges, quantities)
        return survey.judge(*(survey.through(reach, states) for reach in reaches))

    def start(self, call: Call, survey: Survey, cloud: Cloud) -> _Adjoint:
        zeros = (cloud.weights.log, real_part(cloud.particles))
        return _Adjoint(*jax.tree.map(jnp.zeros_like, zeros))

    def retreat(self, call: Call, trace: _Adjoint, record: Record, row: Row) -> Term:
        selection, size = record.selection, len(record.log_weights)
        credit = jnp.exp(record.log_weights) / size + trace.log_weights
        # A particle with no weight earns no credit, but its derivative may be NaN, and 0 * NaN is
        # NaN. The best particle is replayed in its place.
        alive = (jnp.exp(record.log_weights) > 0) | (trace.log_weights != 0)
        slots = jnp.where(alive, lax.iota(jnp.int32, size), jnp.argmax(record.log_weights))
        keys = offset(step_key(call.key, row.step), slots)

        def objective(model: Model, row: Row, parents: PyTree) -> Scalar:
            moving, before, step = gate((model, parents, row.step), row.moves)
            drawn = jax.vmap(
                lambda key, x: laws.draw_state(laws.transition(moving, x, step), key, x)
            )(keys, before)
            particles = select(row.moves, drawn.value, parents)
            terms = log_observations(model, particles, row)
            terms += jnp.where(row.moves, drawn.log_choices, 0)
            return jnp.sum(credit * terms) + pairing(trace.particles, particles)

        def resume(derivatives: PyTree) -> _Adjoint:
            kept = jnp.where(row.moves, self.alpha, 1)
            owed = _Adjoint(kept * (credit - jnp.exp(selection.log_weights) / size), derivatives)
            return jax.tree.map(lambda x: jnp.zeros_like(x).at[selection.ancestors].add(x), owed)

        return Term(objective, take(selection.parents, slots), resume)

    def opening(
        self, call: Call, trace: _Adjoint, model: Model, step: Step, cloud: Cloud
    ) -> Scalar:
        slots = lax.iota(jnp.int32, len(trace.log_weights))
        drawn = draw_initial(model, step, call.key, slots, cloud.particles)
        return jnp.sum(trace.log_weights * drawn.log_choices) + pairing(
            trace.particles, drawn.value
        )
