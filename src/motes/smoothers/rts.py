"""The Rauch-Tung-Striebel smoother (1965), for the filters whose belief is one normal law.

The result is that of the paper, under the filter's own linearisation. But the paper's smoother
gain inverts the predicted covariance, and may magnify rounding at every step. So the recursion runs
on the filter's noise z_t, where x_t = m_t + L_t z_t, by the kernel of `motes.gaussian.backward`:

    z_T       ~ N(0, I)
    z_{t-1}   ~ N(A_t e_t + B_t E z_t,  B_t cov(z_t) B_t' + C_t C_t')
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from motes.core.timeline import Row
from motes.engine.scan import StepResult
from motes.filters.call import Call
from motes.gaussian.backward import BackwardKernel, Noise, noise_of, state_at, state_under
from motes.gaussian.normal import Gaussian, flatten, unflatten
from motes.numerics.factors import orthogonalize
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime.tracing import select
from motes.smoothers.base import BackwardSmoother, Extend, ForwardSmoother, Marginals, Pairs
from motes.smoothers.history import Record


def _cubature_points(law: Gaussian) -> PyTree:
    """Two equally weighted points for each source of noise, which integrate cubics exactly."""
    offsets = math.sqrt(len(law.factor.weights)) * law.factor.columns().T
    vectors = flatten(law.mean) + jnp.vstack([offsets, -offsets])
    return jax.vmap(lambda vector: unflatten(vector, law.mean))(vectors)


class _SmoothedNoise(NamedTuple):
    """The filter's belief at a time step, and the law of its noise z given the whole series."""

    belief: Gaussian
    noise: Gaussian
    draws: Float[Array, "paths size"] | None


class _Quadratic(NamedTuple):
    """A statistic as a quadratic function of the belief's noise z."""

    value: PyTree
    slope: PyTree
    curvature: PyTree
    is_in_noise: PyTree
    """All ones, or zeros in a state saved by the first release, whose function is of x - m."""

    def at(self, z: Noise, distance: Array) -> PyTree:
        def evaluate(value: Array, slope: Array, curvature: Array, is_in_noise: Array) -> Array:
            u = jnp.where(is_in_noise[..., None] > 0, z, distance)
            return value + jnp.sum((slope + jnp.sum(curvature * u[..., None, :], -1) / 2) * u, -1)

        return jax.tree.map(evaluate, *self)

    @classmethod
    def of(cls, statistic: Callable[[Noise], PyTree], belief: Gaussian) -> "_Quadratic":
        def value(z: Noise) -> tuple[PyTree, PyTree]:
            result = statistic(z)
            return result, result

        def slope(z: Noise) -> tuple[PyTree, tuple[PyTree, PyTree]]:
            jacobian, value_at_mean = jax.jacfwd(value, has_aux=True)(z)
            return jacobian, (value_at_mean, jacobian)

        curvature, (value_at_mean, slopes) = jax.jacfwd(slope, has_aux=True)(noise_of(belief).mean)
        return cls(value_at_mean, slopes, curvature, jax.tree.map(jnp.ones_like, value_at_mean))


@final
class RTS(BackwardSmoother, ForwardSmoother):
    """The smoother of every Gaussian filter.

    A statistic is carried as a quadratic function of z, which is exact for quadratic terms.
    """

    num_paths: int | None = eqx.field(static=True, default=None)
    needs_density: ClassVar[bool] = False

    def init_backward(self, call: Call, belief: Gaussian) -> _SmoothedNoise:
        key, noise = derive(call.key, Stream.BACKWARD, -1), noise_of(belief)
        draws = noise.draw(key, self.num_paths) if self.num_paths else None
        return _SmoothedNoise(belief, noise, draws)

    def backward_step(
        self, call: Call, estimate: _SmoothedNoise, record: Record, row: Row
    ) -> tuple[_SmoothedNoise, Array]:
        kernel, draws = record.detail, None
        mean, factor = kernel.over(estimate.noise)
        if self.num_paths:
            keys = per_particle(call.backward_key(row), self.num_paths)
            draws = jax.vmap(lambda key, z: kernel.given(z).sample(key))(keys, estimate.draws)
        noise = Gaussian(mean, orthogonalize(factor))
        return _SmoothedNoise(record.before, noise, draws), noise.is_finite()

    def describe(self, call: Call, estimate: _SmoothedNoise) -> Marginals:
        belief, noise, draws = estimate
        paths = None if draws is None else jax.vmap(lambda z: state_at(belief, z))(draws)
        return Marginals(*state_under(belief, noise).moments(), paths)

    def pair(
        self,
        call: Call,
        earlier: _SmoothedNoise,
        estimate: _SmoothedNoise,
        record: Record,
        row: Row,
    ) -> Pairs:
        before = state_under(record.before, record.detail.over(estimate.noise))
        count = len(before.factor.weights)
        mean, factor = state_under(estimate.belief, estimate.noise)
        states = _cubature_points(Gaussian(mean, factor.widened(count)))
        parents = select(row.moves, _cubature_points(before), states)
        return Pairs(parents, states, jnp.full(2 * count, 0.5 / count))

    def init_forward(self, belief: Gaussian, statistic: Callable[[PyTree], PyTree]) -> _Quadratic:
        return _Quadratic.of(lambda z: statistic(state_at(belief, z)), belief)

    def forward_step(
        self,
        call: Call,
        statistics: _Quadratic,
        before: Gaussian,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[_Quadratic, bool]:
        kernel = BackwardKernel.of(before, outcome.detail)

        def tau_at(z: Noise) -> PyTree:
            def extend_from(earlier: Noise) -> PyTree:
                parent = state_at(before, earlier)
                old = statistics.at(earlier, flatten(parent) - flatten(before.mean))
                return extend(old, parent, state_at(outcome.belief, z))

            terms = jax.vmap(extend_from)(_cubature_points(kernel.given(z)))
            return jax.tree.map(lambda leaf: leaf.mean(0), terms)

        return _Quadratic.of(tau_at, outcome.belief), True

    def mean(self, statistics: _Quadratic, belief: Gaussian) -> PyTree:
        variances = noise_of(belief).factor.weights

        def expectation(value: Array, curvature: Array) -> Array:
            return value + jnp.sum(jnp.diagonal(curvature, 0, -2, -1) * variances, -1) / 2

        return jax.tree.map(expectation, statistics.value, statistics.curvature)
