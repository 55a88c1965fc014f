"""MOP-alpha, the measurement off-parameter filter (Tan, Hooker and Ionides 2024).

Each particle is a differentiable function of θ, its parent and fixed noise. With sg for
stop-gradient, and m_t^i the log of g(y_t | x_t^i) times the probability of any discrete draws:

    v_t^i  = alpha u_{t-1}^{a_t^i}
    l_t    = logsumexp(v_t + m_t) - logsumexp(v_t)
    u_t^i  = v_t^i + m_t^i - sg(m_t^i)

This is for resampling at every step, on sg(m). The log-weights u are 0 in value, so sum_t l_t is
the bootstrap filter's log-likelihood, and only its derivative differs.

The paper differentiates that program as it stands. Ours runs the ordinary filter, with any trigger,
and then the adjoint recursion over a history that can be checkpointed to save memory. With V_t
the normalised weights before the move, and u* the derivative in u of the later increments:

    c_t^i       = W_t^i + u*_t^i                                the derivative in m_t^i
    u*_{t-1}^j  = alpha sum_{i: a_t^i = j} (c_t^i - V_t^i)
"""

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
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.analysis import DependencyAnalysis, PartialGradientWarning
from motes.gradients.base import Redraw, ReversePassGradient, Term, inner_product, real_part
from motes.gradients.stop_gradient import StopGradient
from motes.numerics.ancestors import take
from motes.numerics.keys import offset
from motes.proposals import Bootstrap
from motes.smoothers.backward_kernel import live_indices
from motes.smoothers.history import Record


class _Adjoint(NamedTuple):
    """The derivative of the later log-likelihood increments in one step's u and particles."""

    log_weights: Float[Array, " particles"]
    particles: PyTree


class _Discounting(ReversePassGradient):
    """MOP-alpha, for any rule that gives alpha."""

    @abc.abstractmethod
    def discount(self, num_particles: int) -> ArrayLike: ...

    def check_filter(self, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> None:
        if algorithm.moves_states:
            raise TypeError(
                "MOP differentiates the model's own draws, which this filter's moves replace. Use "
                "the default gradient, or ParticleFilter() with no `move`."
            )
        if not algorithm.is_replayable:
            raise TypeError(
                "MOP differentiates the model's own draws, which a custom proposal replaces. Use "
                "motes.proposals.Laplace(), or Backward() if `transition` has a density."
            )

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        return analysis.check_draws()

    def start(self, call: Call, analysis: DependencyAnalysis, cloud: Cloud) -> _Adjoint:
        zeros = (cloud.weights.log, real_part(cloud.particles))
        return _Adjoint(*jax.tree.map(jnp.zeros_like, zeros))

    def backward_step(self, call: Call, trace: _Adjoint, record: Record, row: Row) -> Term:
        selection, size = record.selection, len(record.log_weights)
        # c_t = W_t + u*_t.
        coefficients = jnp.exp(record.log_weights) / size + trace.log_weights
        # A particle with no weight has c = 0, but its derivative may be NaN, and 0 * NaN is NaN.
        # The particle with the largest weight is replayed in its place.
        alive = (jnp.exp(record.log_weights) > 0) | (trace.log_weights != 0)
        indices = live_indices(alive, record.log_weights)
        keys, noise = offset(step_key(call.key, row.step), indices), take(record.noise, indices)
        algorithm = cast(FeynmanKacFilter, call.algorithm)

        def objective(model: Model, row: Row, parents: PyTree) -> Scalar:
            particles, terms = algorithm.replay(model, keys, parents, noise, row)
            return jnp.sum(coefficients * terms) + inner_product(trace.particles, particles)

        def resume(derivatives: PyTree) -> _Adjoint:
            alpha = jnp.where(row.moves, self.discount(size), 1)
            by_offspring = _Adjoint(
                alpha * (coefficients - jax.nn.softmax(selection.log_weights)), derivatives
            )
            # Each ancestor sums the adjoints of its offspring.
            return jax.tree.map(
                lambda x: jnp.zeros_like(x).at[selection.ancestors].add(x), by_offspring
            )

        return Term(objective, take(selection.parents, indices), resume)

    def opening(self, trace: _Adjoint, law: Distribution, redraw: Redraw) -> Scalar:
        drawn = redraw(lax.iota(jnp.int32, len(trace.log_weights)))
        choices = jnp.sum(trace.log_weights * drawn.log_choices)
        return choices + inner_product(trace.particles, drawn.value)


@final
class MOP(_Discounting):
    """Differentiate through the draws, with weights that keep their derivative on resampling.

    This is MOP-alpha (Tan, Hooker and Ionides 2024). It needs samplers that are differentiable in
    the parameters; a draw from one of the count distributions is differentiated by its score. Time
    and memory are of the same order as for `Backward`, and the variance grows as T^2 / N.

    Args:
        alpha: The fraction of its derivative that a weight keeps from step to step. Only 1 is
            consistent. Less lowers the variance, and adds a bias that no N removes.
    """

    alpha: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = options.number(alpha, "alpha", "a share from 0 to 1", high=1)

    def discount(self, num_particles: int) -> float:
        return self.alpha

    def differentiable(self, call: Call) -> Call:
        is_bootstrap = isinstance(getattr(call.algorithm, "proposal", None), Bootstrap)
        return StopGradient(self.alpha, is_bootstrap).differentiable(call)


@final
class RisingMOP(_Discounting):
    """MOP with alpha = 1 - 1 / sqrt(N) if `discounts` is true, and with alpha = 1 otherwise.

    Both are consistent as N grows. The choice is an array, so one compiled program serves both. It
    does not warn of a jump, since `fit` tests it against differences of the likelihood.
    """

    discounts: Array = eqx.field(converter=jnp.asarray)

    def discount(self, num_particles: int) -> Array:
        return 1 - self.discounts / num_particles**0.5

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PartialGradientWarning)
            return super().check_parameters(analysis)
