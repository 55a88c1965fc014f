"""The Gaussian sum filter (Alspach and Sorenson 1972).

The belief is sum_i W_t^i N(m_t^i, P_t^i). Let f and g be mixtures, whose components j and k have
the probabilities a_j and b_k. Each triple (i, j, k) takes one extended Kalman step, which gives its
new mean and covariance, and a predictive density N(y_t; ŷ^{ijk}, S^{ijk}):

    w_t^{ijk} = W_{t-1}^i a_j b_k N(y_t; ŷ^{ijk}, S^{ijk})
    l_t       = l_{t-1} + log sum_{ijk} w_t^{ijk}

Two steps are added to that recursion. A law is linearised, and its mixture weights are taken, at a
component's mean. So if it is nonlinear, or those weights depend on the state, each component is
first split into three narrower ones. After the update, the components are merged down to K by
moment matching, so that their number does not grow.
"""

from collections.abc import Callable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.dependence import varies
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.base import Distribution, any_observed
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Weights, combine
from motes.filters import residuals
from motes.filters.base import Filter
from motes.filters.gaussian.kalman_steps import KalmanSteps, LawOf
from motes.gaussian.angles import periods_of
from motes.gaussian.mixtures import GaussianCloud, components, merge, split
from motes.gaussian.normal import Gaussian, flatten, unflatten
from motes.gaussian.reading import ConditionalMoments, Taylor
from motes.numerics.ancestors import take
from motes.numerics.factors import orthogonalize
from motes.runtime.tracing import masked_stop_gradient

Method = Callable[[Model, PyTree, Step], Distribution]

_STEPS = KalmanSteps(Taylor(), "GaussianSumFilter")
_GROWTH = 9  # A step may split each component in three, twice.


@final
class GaussianSumFilter(Filter):
    """A weighted sum of extended Kalman filters (Alspach and Sorenson 1972). It needs no key.

    It takes the models that `ExtendedKalmanFilter` does, with any `Mixture` of their laws. Each
    component branches at a mixture, and splits in three ahead of a law that is not linear. Near
    components are then merged, keeping their mean and covariance. It is exact for a linear model
    until merging begins, and biased otherwise. Which are merged changes in jumps, so the
    log-likelihood is only piecewise smooth. Costs O(T K^2 d^3).

    Args:
        num_components: K, the most that are kept from step to step.
    """

    num_components: int = eqx.field(static=True)
    is_random: ClassVar[bool] = False
    smoothing: ClassVar = "mixture"

    def __init__(self, num_components: int = 16) -> None:
        self.num_components = options.whole_number(num_components, "num_components")

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        remedy = "Lower `num_components`, or use ParticleFilter()."
        _STEPS.require_memory(model, timeline, _GROWTH * self.num_components**2, remedy)
        log_probabilities, parts = zip(
            *components(laws.initial(model, timeline.opening())), strict=True
        )
        with _STEPS.reading("initial"):
            parts = [_STEPS.linearization.read(part) for part in parts]
        x = _STEPS.real_state(model, timeline)
        _STEPS.require_signal(model, x, timeline.row(0).step)
        parts = [
            Gaussian(unflatten(flatten(law.mean), x), orthogonalize(law.factor)) for law in parts
        ]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
        log_weights = jnp.stack(log_probabilities).astype(float)
        valid = stacked.is_finite() & ~jnp.isnan(log_weights).any()
        belief = self._merged(model, timeline.row(0).step, log_weights, stacked)
        return StepResult(belief, fault=fault_if(~valid, Fault.INITIAL))

    def _merged(
        self, model: Model, step: Step, log_weights: Array, parts: Gaussian
    ) -> GaussianCloud:
        periods = periods_of(lambda: laws.transition(model, take(parts.mean, 0), step))
        log_weights, parts = merge(log_weights, parts, self.num_components, periods)
        return GaussianCloud(parts, Weights.of(log_weights))

    def step(self, model: Model, key: PRNGKeyArray, belief: GaussianCloud, row: Row) -> StepResult:
        def predict(law_of: LawOf, part: Gaussian) -> Gaussian:
            mean, factor = _STEPS.predict(law_of, model, part, row)
            return Gaussian(mean, orthogonalize(factor))

        def update(law_of: LawOf, part: Gaussian) -> tuple[Gaussian, Array, Array, Array]:
            result = _STEPS.update(law_of, model, part, row)
            return (
                result.posterior(),
                result.log_evidence(),
                result.standardized(),
                part.is_finite(),
            )

        log_prior = belief.weights.log_relative() - jnp.log(self.num_components)
        with _STEPS.reading("transition"):
            log_predicted, parts = _branch(
                laws.transition, predict, model, row.step, row.moves, log_prior, belief.particles
            )
        with _STEPS.reading("observation"):
            log_prior, (parts, log_evidence, standardized, valid) = _branch(
                laws.observation, update, model, row.step, any_observed(row.y), log_predicted, parts
            )
        log_evidence = jnp.where(jnp.isnan(log_prior), jnp.nan, log_evidence)
        weights = Weights.of(
            combine(log_prior, log_evidence, valid & ~jnp.isnan(log_predicted).any())
        )
        increment = weights.log_mean() + jnp.log(len(log_prior))
        # Merge back down to K components.
        merged = self._merged(model, row.step, weights.log_relative(), parts)
        return StepResult(merged, increment, weights.fault(), (log_prior, standardized))

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: GaussianCloud, row: Row, outcome: StepResult
    ) -> Array:
        return residuals.from_normals(*outcome.detail)


def _branch(
    method: Method,
    kalman_step: Callable[[LawOf, Gaussian], PyTree],
    model: Model,
    step: Step,
    applies: ArrayLike,
    log_weights: Array,
    parts: Gaussian,
) -> tuple[Array, PyTree]:
    """Apply `kalman_step` to each part under each component of the law, with new log-weights."""
    model, step = masked_stop_gradient((model, step), applies)

    def log_mixture_weights(x: PyTree) -> Array:
        return jnp.stack([chance for chance, _ in components(method(model, x, step))])

    def component(index: int) -> LawOf:
        return lambda model, x, step: components(method(model, x, step))[index][1]

    def reading(law_of: LawOf, x: PyTree) -> ConditionalMoments:
        return ConditionalMoments(_STEPS.linearization, lambda x: law_of(model, x, step), x)

    x = take(parts.mean, 0)
    component_laws = [component(index) for index in range(len(log_mixture_weights(x)))]
    nonlinear = [law_of for law_of in component_laws if not reading(law_of, x).is_linear]
    weights_vary = varies(log_mixture_weights, x)
    # Split each part in three, along the direction in which the law is least linear.
    if nonlinear or weights_vary:
        split_law = (nonlinear or component_laws)[0]
        log_fractions, split_parts = jax.vmap(
            lambda part: split(part, reading(split_law, part.mean), fully=weights_vary)
        )(parts)
        log_weights = (log_weights[:, None] + log_fractions).ravel()
        parts = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), split_parts)
    # Where the law does not apply, its first component takes all the weight.
    only_first = jnp.where(jnp.arange(len(component_laws)) == 0, 0, -jnp.inf)
    log_mixing = jnp.where(
        applies,
        jax.vmap(log_mixture_weights)(masked_stop_gradient(parts.mean, applies)),
        only_first,
    )
    results = [
        jax.vmap(lambda part, law_of=law_of: kalman_step(law_of, part))(parts)
        for law_of in component_laws
    ]
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results)
    return (log_mixing.T + log_weights).ravel(), joined
