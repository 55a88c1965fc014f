"""The complete-data information of one time step, which scales the steps of online estimators.

    I = E[s s'],    s = the gradient in θ of log f(x_t | x_{t-1}) + log g(y_t | x_t)

Here x_{t-1} is drawn from the filter, and x_t and y_t from the model. The real y_t is used only if
the observation law has no sampler.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.parameters import Space
from motes.core.timeline import Row
from motes.distributions.base import is_observed
from motes.estimators.em.m_step import MOST_FOR_NEWTON
from motes.estimators.objective import Theta
from motes.gradients import joint
from motes.numerics.factors import decompose, invert
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import apply, total

Metric = Float[Array, "size size"] | Float[Array, " size"]
"""An information matrix. With one parameter, or very many, only its diagonal is kept."""

_DRAWS = 4
# This fraction of the diagonal is added, so that parameters which act alike can be solved for.
_RIDGE = 1e-4


def square(score: Theta) -> Metric:
    return jnp.outer(score, score) if 1 < len(score) <= MOST_FOR_NEWTON else score**2


def diagonal(metric: Metric) -> Theta:
    return metric if metric.ndim == 1 else jnp.diagonal(metric)


def solve(metric: Metric, score: Theta) -> Theta:
    """The Newton step I^-1 score. It is 0 in any entry that has no information yet."""
    is_informed = diagonal(metric) > 0
    scales = jnp.where(is_informed, jax.lax.rsqrt(diagonal(metric)), 0)
    if metric.ndim == 1:
        return scales**2 * score
    root, pivots = decompose(scales[:, None] * metric * scales + jnp.diag(_RIDGE + ~is_informed))
    inverse = invert(root)
    return scales * apply(inverse.T, apply(inverse, scales * score) / pivots)


def sampled(space: Space, point: Theta, key: PRNGKeyArray, belief: PyTree, row: Row) -> Metric:
    """The mean outer product of the score, over a few transitions simulated from the belief.

    On the real data it would be far too large at a poor estimate, and all but stop the search.
    """
    model, key = space.at(point), derive(key, Stream.METRIC, row.step.index)

    def squared_score(key: PRNGKeyArray, parent: PyTree) -> Metric:
        x = laws.draw_state(laws.transition(model, parent, row.step), key, parent).value
        law, simulated_row = laws.observation(model, x, row.step), row
        if law.has_sampler():
            drawn = law.sample(derive(key, Stream.OBSERVATION))
            y = jax.tree.map(
                lambda real, simulated: jnp.where(is_observed(real), simulated, real),
                laws.conform(row.y, law.template()),
                drawn,
            )
            simulated_row = row._replace(y=y)
        outer = square(
            jax.grad(lambda at: joint.of_move(space.at(at), parent, x, simulated_row))(point)
        )
        return jnp.where(jnp.isfinite(outer).all(), outer, 0)

    parents = belief.draw(derive(key, Stream.PART), _DRAWS)
    return total(jax.vmap(squared_score)(per_particle(key, _DRAWS), parents), 0) / _DRAWS
