"""The Gaussian sum filter."""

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
from motes.engine.scan import Run, StepResult, begin
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Weights, combine
from motes.filters import residuals
from motes.filters.base import Algorithm
from motes.filters.gaussian.kalman_steps import LawOf, Steps
from motes.gaussian.angles import periods_of
from motes.gaussian.mixtures import GaussianCloud, components, merge, split
from motes.gaussian.normal import Gaussian, flatten, unflatten
from motes.gaussian.reading import Reading, Taylor
from motes.numerics.ancestors import take
from motes.numerics.factors import orthogonalize
from motes.runtime.tracing import masked_stop_gradient

Method = Callable[[Model, PyTree, Step], Distribution]

_STEPS = Steps(Taylor(), "GaussianSumFilter")
_GROWTH = 9  # Within a step: two splits, each into three.


@final
class GaussianSumFilter(Algorithm):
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

    def __init__(self, num_components: int = 16) -> None:
        self.num_components = options.whole_number(num_components, "num_components")

    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run[GaussianCloud]:
        fewer = "Lower `num_components`, or use ParticleFilter()."
        _STEPS.require_memory(model, timeline, _GROWTH * self.num_components**2, fewer)
        chances, parts = zip(*components(laws.initial(model, timeline.opening())), strict=True)
        with _STEPS.reading("initial"):
            parts = [_STEPS.linearization.read(part) for part in parts]
        x = _STEPS.real_state(model, timeline)
        _STEPS.require_signal(model, x, timeline.row(0).step)
        parts = [
            Gaussian(unflatten(flatten(one.mean), x), orthogonalize(one.factor)) for one in parts
        ]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
        log_weights = jnp.stack(chances).astype(float)
        valid = stacked.is_finite() & ~jnp.isnan(log_weights).any()
        belief = self._merged(model, timeline.row(0).step, log_weights, stacked)
        return begin(belief, fault_if(~valid, Fault.INITIAL))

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
            found = _STEPS.update(law_of, model, part, row)
            return found.posterior(), found.log_evidence(), found.standardized(), part.is_finite()

        prior = belief.weights.log_relative() - jnp.log(self.num_components)
        with _STEPS.reading("transition"):
            moved, parts = _branch(
                laws.transition, predict, model, row.step, row.moves, prior, belief.particles
            )
        with _STEPS.reading("observation"):
            prior, (parts, evidence, standardized, valid) = _branch(
                laws.observation, update, model, row.step, any_observed(row.y), moved, parts
            )
        evidence = jnp.where(jnp.isnan(prior), jnp.nan, evidence)
        weights = Weights.of(combine(prior, evidence, valid & ~jnp.isnan(moved).any()))
        increment = weights.log_mean() + jnp.log(len(prior))
        merged = self._merged(model, row.step, weights.log_relative(), parts)
        return StepResult(merged, increment, weights.fault(), (prior, standardized))

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: GaussianCloud, row: Row, outcome: StepResult
    ) -> Array:
        return residuals.from_normals(*outcome.detail)


def _branch(
    method: Method,
    act: Callable[[LawOf, Gaussian], PyTree],
    model: Model,
    step: Step,
    applies: ArrayLike,
    log_weights: Array,
    parts: Gaussian,
) -> tuple[Array, PyTree]:
    """`act` on each part, for each component of the method's law, with the new log-weights."""
    model, step = masked_stop_gradient((model, step), applies)

    def chances(x: PyTree) -> Array:
        return jnp.stack([chance for chance, _ in components(method(model, x, step))])

    def component(place: int) -> LawOf:
        return lambda model, x, step: components(method(model, x, step))[place][1]

    def reading(law_of: LawOf, x: PyTree) -> Reading:
        return Reading(_STEPS.linearization, lambda x: law_of(model, x, step), x)

    x = take(parts.mean, 0)
    choices = [component(place) for place in range(len(chances(x)))]
    curved = [law_of for law_of in choices if not reading(law_of, x).is_linear]
    fully = varies(chances, x)
    if curved or fully:
        guide = (curved or choices)[0]
        shares, finer = jax.vmap(lambda part: split(part, reading(guide, part.mean), fully=fully))(
            parts
        )
        log_weights = (log_weights[:, None] + shares).ravel()
        parts = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), finer)
    only_first = jnp.where(jnp.arange(len(choices)) == 0, 0, -jnp.inf)
    found = jnp.where(
        applies, jax.vmap(chances)(masked_stop_gradient(parts.mean, applies)), only_first
    )
    results = [jax.vmap(lambda part, law_of=law_of: act(law_of, part))(parts) for law_of in choices]
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results)
    return (found.T + log_weights).ravel(), joined
