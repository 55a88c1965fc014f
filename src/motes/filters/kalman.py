"""The Kalman filter."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import all_of, any_observed, is_observed
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.engine.scan import Outcome, Run, begin
from motes.engine.status import Fault, fault_if
from motes.filters.base import Algorithm, Summary
from motes.filters.linear import Gaussian, flatten, read_affine, read_gaussian, unflatten
from motes.kernels.factors import Factor, invert, orthogonalize
from motes.runtime import memory
from motes.runtime.tracing import gate, select

# The joint factor of a state and an observation, and the copies made in orthogonalising it.
_WORKING_MATRICES = 6


@final
class KalmanFilter(Algorithm):
    """The exact filter for a linear-Gaussian model (Kalman 1960). It needs no key.

    Each law must be a `Normal`, `MultivariateNormal` or `Dirac`, or a `Joint` or linear
    `Pushforward` of those, with a mean that is linear in the state and a variance that does not
    depend on it. Any other model is refused. Covariances stay in factored form, so they remain
    positive semidefinite in float32. Costs O(T d^3), for d entries of state and observation.
    """

    is_random: ClassVar[bool] = False

    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run[Gaussian]:
        template = laws.state_template(model, timeline)
        size = sum(leaf.size for leaf in jax.tree.leaves((template, timeline.row(0).y)))
        memory.require(
            _WORKING_MATRICES * size**2 * jnp.result_type(float).itemsize,
            f"A Kalman filter on {size:,} entries of state and observation",
            "Use a smaller state, or ParticleFilter().",
            arguments=(model, timeline),
        )
        law = read_gaussian(laws.initial(model, timeline.opening()), "initial")
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(template)):
            raise TypeError(
                "KalmanFilter needs a real-valued state, but this one has integer leaves. Count "
                "steps with `step.index`, or use ParticleFilter()."
            )
        belief = Gaussian(unflatten(flatten(law.mean), law.mean), orthogonalize(law.factor))
        return begin(belief, fault_if(~_is_finite(law), Fault.INITIAL))

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Gaussian, row: Row
    ) -> Outcome[Gaussian, None]:
        predicted = _predict(model, belief, row)
        updated, increment = _update(model, predicted, row)
        fault = fault_if(increment == -jnp.inf, Fault.COLLAPSE)
        fault = fault_if(~(increment < jnp.inf), Fault.OBSERVATION, fault)
        fault = fault_if(~_is_finite(predicted), Fault.TRANSITION, fault)
        return Outcome(updated, increment, fault, None)

    def summarize(self, belief: Gaussian) -> Summary:
        return Summary(belief.mean, unflatten(belief.factor.variances(), belief.mean), None)


def _is_finite(law: Gaussian) -> Bool[Array, ""]:
    return all_of(map(jnp.isfinite, jax.tree.leaves(law)))


def _predict(model: Model, belief: Gaussian, row: Row) -> Gaussian:
    model, before, step = gate((model, belief, row.step), row.moves)
    affine = read_affine(lambda x: laws.transition(model, x, step), before.mean, "transition")
    moved = Gaussian(unflatten(flatten(affine.law.mean), belief.mean), affine.spread(before.factor))
    extra = len(moved.factor.weights) - len(belief.factor.weights)
    root, weights = belief.factor
    stayed = Factor(jnp.pad(root, ((0, 0), (0, extra))), jnp.pad(weights, (0, extra)))
    return select(row.moves, moved, Gaussian(belief.mean, stayed))


def _update(model: Model, predicted: Gaussian, row: Row) -> tuple[Gaussian, Array]:
    """Condition the state, by orthogonalising its joint covariance with the observation."""
    present = any_observed(row.y)
    model, x, step = gate((model, predicted.mean, row.step), present)
    affine = read_affine(lambda x: laws.observation(model, x, step), x, "observation")
    affine = select(present, affine, jax.tree.map(jnp.zeros_like, affine))
    y = flatten(laws.conform(row.y, affine.law.mean))
    observed, count = is_observed(y), len(y)

    # A missing entry has no variance and no residual, so the elimination passes it over.
    seen, weights = affine.spread(predicted.factor)
    hidden = jnp.pad(predicted.factor.root, ((0, 0), (0, len(affine.law.factor.weights))))
    joint = Factor(jnp.vstack([jnp.where(observed[:, None], seen, 0), hidden]), weights)
    root, variances = orthogonalize(joint, ordered=count)
    residual = jnp.where(observed, y - flatten(affine.law.mean), 0)
    residual = jnp.sum(invert(root[:count, :count]) * residual, axis=1)

    spread = jnp.where(observed, variances[:count], 1)
    terms = -0.5 * (residual**2 / spread + jnp.log(spread)) - HALF_LOG_TWO_PI
    terms = jnp.where(spread == 0, jnp.where(residual == 0, jnp.inf, -jnp.inf), terms)
    mean = flatten(predicted.mean) + jnp.sum(root[count:, :count] * residual, axis=1)
    updated = Gaussian(unflatten(mean, x), Factor(root[count:, count:], variances[count:]))
    return updated, jnp.sum(jnp.where(observed, terms, 0))
