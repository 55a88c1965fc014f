"""The information in one row of path and data, which puts online steps in the right units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.parameters import Space
from motes.core.timeline import Row
from motes.distributions.base import is_observed
from motes.estimators.em.m_step import MOST_FOR_NEWTON
from motes.estimators.objective import Point
from motes.gradients import joint
from motes.numerics.factors import decompose, invert
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import apply, total

Metric = Float[Array, "size size"] | Float[Array, " size"]
"""Only the diagonal, where there is one number, or many."""

_DRAWS = 4
# Of the diagonal, added so that parameters which act alike can be solved for.
_RIDGE = 1e-4


def square(score: Point) -> Metric:
    return jnp.outer(score, score) if 1 < len(score) <= MOST_FOR_NEWTON else score**2


def diagonal(metric: Metric) -> Point:
    return metric if metric.ndim == 1 else jnp.diagonal(metric)


def solve(metric: Metric, score: Point) -> Point:
    """The step that this score asks for. It is 0 in any entry that has no information yet."""
    known = diagonal(metric) > 0
    scales = jnp.where(known, jax.lax.rsqrt(diagonal(metric)), 0)
    if metric.ndim == 1:
        return scales**2 * score
    root, weights = decompose(scales[:, None] * metric * scales + jnp.diag(_RIDGE + ~known))
    inverse = invert(root)
    return scales * apply(inverse.T, apply(inverse, scales * score) / weights)


def sampled(space: Space, point: Point, key: PRNGKeyArray, belief: PyTree, row: Row) -> Metric:
    """The square of the score, on moves that the model itself draws from the belief.

    On the real data it would be far too large at a poor estimate, and all but stop the search.
    """
    model, key = space.at(point), derive(key, Stream.METRIC, row.step.index)

    def one(key: PRNGKeyArray, parent: PyTree) -> Metric:
        x = laws.draw_state(laws.transition(model, parent, row.step), key, parent).value
        law, seen = laws.observation(model, x, row.step), row
        if law.has_sampler():
            drawn = law.sample(derive(key, Stream.OBSERVATION))
            y = jax.tree.map(
                lambda real, own: jnp.where(is_observed(real), own, real),
                laws.conform(row.y, law.template()),
                drawn,
            )
            seen = row._replace(y=y)
        found = square(jax.grad(lambda at: joint.of_move(space.at(at), parent, x, seen))(point))
        return jnp.where(jnp.isfinite(found).all(), found, 0)

    parents = belief.draw(derive(key, Stream.PART), _DRAWS)
    return total(jax.vmap(one)(per_particle(key, _DRAWS), parents), 0) / _DRAWS
