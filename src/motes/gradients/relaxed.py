"""A particle filter with a differentiable resampling, which JAX differentiates as it stands.

A look-ahead η is the exception. The step treats it as a constant, because a derivative through the
weights 1 / η alone would have the wrong sign. Its own arrays get the derivative of the increment's
expectation over the ancestors a (Mnih and Rezende 2016), to second order in the new weights W:

    ∇E[l_t] ≈ 1/2 sum_i ((W_t^i)^2 - mean_j (W_t^j)^2) ∇log P(a^i)

This is 0 where η minimises the variance of the increment. It ignores the effect on later steps.
"""

import abc
from collections.abc import Callable, Hashable
from typing import ClassVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.core.verbs import entry_point
from motes.distributions.base import all_of, any_observed
from motes.engine.feynman_kac import BatchedFeynmanKac, Move, Selection
from motes.engine.scan import StepResult
from motes.engine.step import StepInfo, Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.filters.particle.particle_filter import ParticleFilter
from motes.gaussian.normal import unflatten
from motes.gradients.analysis import DependencyAnalysis, Subject, analyse, leaf_names
from motes.gradients.base import Gradient, real_part
from motes.lookaheads.base import Lookahead
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.proposals import Bootstrap
from motes.proposals.custom import is_complete
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.runtime.tracing import masked_stop_gradient, nan_unless_zero, only_derivative
from motes.smoothers.backward_kernel import live_indices
from motes.triggers import ESS


def require_no_trigger(algorithm: FeynmanKacFilter, user: str) -> None:
    """Refuse a rule for resampling other than the default, or at every step."""
    if cast(ParticleFilter, algorithm).ess_threshold not in (0.5, 1):
        raise ValueError(
            f"{user} resamples at every step. Drop the filter's `ess_threshold` or `trigger`."
        )


class Relaxation(Gradient):
    """An estimator that replaces the filter's resampling with a differentiable one."""

    uses_resampler: ClassVar[bool] = False
    """Whether it uses the filter's resampler. If not, a filter that names one is refused."""
    is_continuous: ClassVar[bool] = False
    """Whether it resamples at every step, since a trigger would make the likelihood jump."""
    has_ancestors: ClassVar[bool] = False
    may_fail: ClassVar[bool] = True
    """Whether what `resample` returns must be checked for NaN."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def reweights(self) -> bool:
        """Whether `resample` may leave the weights unequal."""
        return self.may_fail

    def initial_weights(self, log_choices: Array) -> Weights:
        """The first weights, given the log-probability of each particle's discrete draws."""
        return Weights.equal(len(log_choices))

    def carried(self, weights: Weights, row: Row) -> Weights:
        """The weights as a step receives them."""
        return weights

    @abc.abstractmethod
    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        """New parents, with log-weights whose exponentials average 1 in expectation."""

    def offspring(self, expected: Array) -> Array:
        """The expected offspring that ancestors are drawn with, given those of the weights."""
        return expected

    def check_filter(self, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> None:
        name = self.name
        if not isinstance(algorithm, ParticleFilter) or algorithm.move:
            raise TypeError(
                f"{name} takes over the resampling, so it needs a ParticleFilter with no move. Use "
                "one, or the default gradient."
            )
        if algorithm.lookahead is not None and not self.has_ancestors:
            raise TypeError(
                f"With {name} a particle has no single ancestor, at which to undo a look-ahead. "
                "Drop `lookahead`, or pass gradient=motes.gradients.Soft(1.0)."
            )
        if not self.uses_resampler and not isinstance(algorithm.resampler, Systematic):
            raise ValueError(f"{name} resamples in its own way. Drop the filter's `resampler`.")
        if self.is_continuous and not isinstance(algorithm.proposal, Bootstrap):
            raise TypeError(
                f"{name} is continuous only with the bootstrap proposal. Drop `proposal`, or pass "
                "gradient=motes.gradients.OptimalTransport()."
            )
        if self.is_continuous:
            require_no_trigger(algorithm, name)

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        return analysis.check_draws(
            blind=f"{type(self).__name__} cannot see. Use the default gradient."
        )

    def relaxed(self, call: Call) -> Call:
        return call._replace(algorithm=self.applied(cast(FeynmanKacFilter, call.algorithm)))

    def differentiable(self, call: Call) -> Call:
        subject, algorithm = (call.model, call.timeline), cast(FeynmanKacFilter, call.algorithm)
        self.check_call(subject, algorithm)
        model, timeline = _checked_when_differentiated(subject, self)
        return call._replace(model=model, timeline=timeline, algorithm=self.applied(algorithm))

    def applied(
        self, algorithm: FeynmanKacFilter, *, always: bool = False, corrects_bias: bool = False
    ) -> "Relaxed":
        """The filter with this resampling in place of its own, at every step if `always`."""
        plain = cast(ParticleFilter, algorithm)
        trigger = ESS(1) if self.is_continuous or always else plain.trigger
        return Relaxed(plain, self, trigger, corrects_bias)


@eqx.filter_custom_jvp
def _checked_when_differentiated(subject: Subject, relaxation: Relaxation) -> Subject:
    """The same model and series. Only a derivative shows which of their leaves must be checked."""
    return subject


@_checked_when_differentiated.def_jvp
@entry_point
def _(primals: tuple[Subject, Relaxation], tangents: tuple) -> tuple[Subject, Subject]:
    (subject, relaxation), direction = primals, tangents[0]
    is_free = jax.tree.map(lambda _, tangent: eqx.is_inexact_array(tangent), subject, direction)
    biased = relaxation.check_parameters(analyse(*eqx.partition(subject, is_free)))
    leaves, structure = jax.tree.flatten(direction)
    pairs = zip(leaf_names(direction), leaves, strict=True)
    marked = [nan_unless_zero(leaf, True) if name in biased else leaf for name, leaf in pairs]
    return subject, structure.unflatten(marked)


@final
class Relaxed(FeynmanKacFilter):
    """A `ParticleFilter` whose resampling is that of a `Relaxation`."""

    plain: ParticleFilter
    relaxation: Relaxation
    num_particles: int = eqx.field(static=True)
    trigger: Trigger
    resampler: Resampler
    corrects_bias: bool = eqx.field(static=True)
    """Whether to correct the downward bias of the logarithm of each step's mean weight.

    The correction adds half the relative variance of that mean (Pitt 2002).
    """
    has_pathwise_gradient: ClassVar[bool] = True

    def __init__(
        self, plain: ParticleFilter, relaxation: Relaxation, trigger: Trigger, corrects_bias: bool
    ) -> None:
        self.plain, self.relaxation, self.trigger = plain, relaxation, trigger
        self.num_particles, self.resampler = plain.num_particles, plain.resampler
        self.corrects_bias = corrects_bias

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        start = self.plain.init(model, timeline, key)
        drawn = self.first_draws(model, timeline, key, lax.iota(jnp.int32, self.num_particles))
        weights = self.relaxation.initial_weights(drawn.log_choices)
        return start._replace(belief=start.belief._replace(weights=weights))

    def plan(self, model: Model, timeline: Timeline, key: PRNGKeyArray, belief: Cloud) -> "Relaxed":
        plain = self.plain.plan(model, lax.stop_gradient(timeline), key, belief)
        return Relaxed(plain, self.relaxation, self.trigger, self.corrects_bias)

    def may_resample(self, row: Row) -> ArrayLike:
        # Unequal weights would give a missing row an increment, which is never counted.
        may_resample = jnp.asarray(self.plain.may_resample(row))
        return may_resample & any_observed(row.y) if self.relaxation.reweights else may_resample

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        return _RelaxedFeynmanKac(model, self, self.plain.feynman_kac(model, key, cloud, row))

    def step(self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row) -> StepResult:
        belief = belief._replace(weights=self.relaxation.carried(belief.weights, row))
        outcome = super().step(model, key, belief, row)
        if jax.tree.leaves(real_part(self.plain.lookahead)):
            term = self._lookahead_term(model, key, belief, row, outcome.detail)
            outcome = outcome._replace(increment=outcome.increment + term)
        if not self.corrects_bias or self.num_particles == 1:
            return outcome
        relative_variance = (self.num_particles / self.ess(outcome) - 1) / (self.num_particles - 1)
        return outcome._replace(increment=outcome.increment + relative_variance / 2)

    def _lookahead_term(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row, info: StepInfo
    ) -> Array:
        """A zero whose derivative, in the look-ahead's own arrays, is the estimate above."""
        model, cloud, row, plain = masked_stop_gradient((model, cloud, row, self.plain), False)
        lookahead = cast(Lookahead, self.plain.lookahead)
        is_used = info.resampled & (is_complete(row) | lookahead.acts_at_gaps)
        lookahead, key = masked_stop_gradient(lookahead, is_used), derive(key, Stream.LOOKAHEAD)
        log_eta = lookahead.applied(
            lookahead.log_weights(model, plain.proposal, key, cloud, row), cloud, row
        )
        expected = jax.nn.softmax(cloud.weights.log_relative() + log_eta) * self.num_particles
        log_p = jnp.log(self.relaxation.offspring(take(expected, info.selection.ancestors)))
        squares = lax.stop_gradient(info.new_weights.normalized() ** 2)
        return jnp.sum((squares - squares.mean()) * only_derivative(log_p)) / 2


@final
class _RelaxedFeynmanKac(BatchedFeynmanKac):
    """The plain filter's Feynman-Kac model, with a differentiable move and resampling."""

    model: Model
    algorithm: Relaxed
    inner: BatchedFeynmanKac

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        move = self.inner.move(keys, parents, row)
        if not isinstance(self.algorithm.plain.proposal, Bootstrap):
            return move
        # The bootstrap move lets through the derivatives of values that it discards, which may be
        # NaN. So the derivative is taken from a replay of the move.
        particles, terms = self.algorithm.replay(self.model, keys, parents, None, row)
        potentials = lax.stop_gradient(move.log_potentials) + only_derivative(terms)
        return move._replace(particles=particles, log_potentials=potentials)

    def resample(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Row
    ) -> Selection:
        # A particle with no weight may be NaN, and so would any average that includes it.
        particles = take(cloud.particles, live_indices(weights.log > -jnp.inf, weights.log))
        relaxation = self.algorithm.relaxation
        new = relaxation.resample(resampler, key, Cloud(particles, weights))
        if not relaxation.may_fail:
            return new
        valid = all_of([new.log_weights < jnp.inf, laws.is_valid(new.parents)])
        return new._replace(ancestors=jnp.where(valid, new.ancestors, -1).astype(jnp.int32))

    def may_fail(self, resampler: Resampler) -> bool:
        return resampler.may_fail or self.algorithm.relaxation.may_fail

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> Array | None:
        return lax.stop_gradient(self.inner.look_ahead(key, cloud, row))

    def cond(
        self, is_due: Array, resample: Callable[[], Selection], carry_over: Callable[[], Selection]
    ) -> Selection:
        # A `batched_cond` cannot be differentiated from outside its batch.
        return lax.cond(is_due, resample, carry_over)


def require_real(analysis: DependencyAnalysis, name: str) -> None:
    if not all(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(analysis.state)):
        raise TypeError(
            f"{name} averages particles, so it needs a real-valued state, but this one has integer "
            "leaves. Use the default gradient."
        )


def equally_weighted(points: Float[Array, "particles size"], cloud: Cloud) -> Selection:
    """These new points as equally weighted parents. Their ancestor indices are placeholders."""
    like, size = take(cloud.particles, 0), len(points)
    parents = jax.vmap(lambda point: laws.cast(unflatten(point, like), like))(points)
    return Selection(parents, jnp.zeros(size), lax.iota(jnp.int32, size))
