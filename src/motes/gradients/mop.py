"""The score of the measurement off-parameter filter, which needs no transition density."""

import abc
import warnings
from collections.abc import Hashable
from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from motes.core import options
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Distribution, Scalar
from motes.engine.weights import Cloud
from motes.filters.base import step_key
from motes.filters.call import Call
from motes.filters.particle.base import ParticleAlgorithm
from motes.filters.particle.particle_filter import custom_proposal
from motes.gradients.analysis import DependencyAnalysis, PartialGradientWarning
from motes.gradients.base import Redraw, ReversePassGradient, Term, pairing, real_part
from motes.numerics.ancestors import take
from motes.numerics.keys import offset
from motes.smoothers.backward_kernel import living
from motes.smoothers.history import Record


class _Adjoint(NamedTuple):
    """The derivative of the later steps' increments, in one step's log-weights and particles."""

    log_weights: Float[Array, " particles"]
    particles: PyTree


class _Discounting(ReversePassGradient):
    """MOP-alpha, for any rule that gives alpha."""

    @abc.abstractmethod
    def discount(self, num_particles: int) -> ArrayLike: ...

    def check_filter(self, algorithm: ParticleAlgorithm, analysis: DependencyAnalysis) -> None:
        if algorithm.moves_states:
            raise TypeError(
                "MOP differentiates the model's own draws, which this filter's moves replace. Use "
                "the default gradient, or ParticleFilter() with no `move`."
            )
        if custom_proposal(algorithm) is not None:
            raise TypeError(
                "MOP differentiates the model's own draws, which a custom proposal replaces. Use "
                "motes.proposals.Laplace(), or Backward() if `transition` has a density."
            )

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        return analysis.judge_draws()

    def start(self, call: Call, analysis: DependencyAnalysis, cloud: Cloud) -> _Adjoint:
        zeros = (cloud.weights.log, real_part(cloud.particles))
        return _Adjoint(*jax.tree.map(jnp.zeros_like, zeros))

    def backward_step(self, call: Call, trace: _Adjoint, record: Record, row: Row) -> Term:
        selection, size = record.selection, len(record.log_weights)
        credit = jnp.exp(record.log_weights) / size + trace.log_weights
        # A particle with no weight earns no credit, but its derivative may be NaN, and 0 * NaN is
        # NaN. The best particle is replayed in its place.
        alive = (jnp.exp(record.log_weights) > 0) | (trace.log_weights != 0)
        slots = living(alive, record.log_weights)
        keys, noise = offset(step_key(call.key, row.step), slots), take(record.noise, slots)
        algorithm = cast(ParticleAlgorithm, call.algorithm)

        def objective(model: Model, row: Row, parents: PyTree) -> Scalar:
            particles, terms = algorithm.replay(model, keys, parents, noise, row)
            return jnp.sum(credit * terms) + pairing(trace.particles, particles)

        def resume(derivatives: PyTree) -> _Adjoint:
            kept = jnp.where(row.moves, self.discount(size), 1)
            owed = _Adjoint(kept * (credit - jax.nn.softmax(selection.log_weights)), derivatives)
            return jax.tree.map(lambda x: jnp.zeros_like(x).at[selection.ancestors].add(x), owed)

        return Term(objective, take(selection.parents, slots), resume)

    def opening(self, trace: _Adjoint, law: Distribution, redraw: Redraw) -> Scalar:
        drawn = redraw(lax.iota(jnp.int32, len(trace.log_weights)))
        choices = jnp.sum(trace.log_weights * drawn.log_choices)
        return choices + pairing(trace.particles, drawn.value)


@final
class MOP(_Discounting):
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

    def discount(self, num_particles: int) -> float:
        return self.alpha


@final
class RisingMOP(_Discounting):
    """MOP with alpha = 1 - 1 / sqrt(N), which is consistent as N grows; or else with alpha = 1.

    The choice is an array, so one compiled program serves both. It does not warn of a jump, since
    `fit` tests it against differences of the likelihood.
    """

    discounts: Array = eqx.field(converter=jnp.asarray)

    def discount(self, num_particles: int) -> Array:
        return 1 - self.discounts / num_particles**0.5

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PartialGradientWarning)
            return super().check_parameters(analysis)
