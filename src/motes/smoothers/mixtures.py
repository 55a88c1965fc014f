"""Smoothers for the filters whose belief is a mixture of normal laws, sum_i W_t^i N_t^i.

Given a path's next state x', each normal law takes a Kalman update in which x' is the observation.
That gives its law N_t^i(. | x'), and the predictive density p^i(x'):

    p(x_t | x', y_{1:t}) ∝ sum_i W_t^i p^i(x') N_t^i(x_t | x')

`ConditionalSampling` draws from this for the Rao-Blackwellised filter (Fong, Godsill, Doucet and
West 2002). It starts at the true ancestor, and makes one Metropolis move that proposes another
parent with new draws of the transition's discrete parts. So it needs no density and costs O(N) for
each row.

`GaussianSumSmoother` averages it over x' by quadrature, and matches the moments for each i and
branch of f. That is expectation correction (Barber 2006). It is exact for a linear-Gaussian model.
"""

from typing import Any, ClassVar, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, PRNGKeyArray, PyTree
from scipy.special import ndtri

from motes.core import laws
from motes.core.timeline import Row
from motes.distributions.base import log_sum
from motes.engine.weights import Cloud, Weights
from motes.filters.base import step_key
from motes.filters.call import Call
from motes.filters.particle.rao_blackwell import RaoBlackwellizedFilter
from motes.gaussian.angles import periods_of
from motes.gaussian.mixtures import GaussianCloud, components
from motes.gaussian.normal import Gaussian, KalmanUpdate, flatten, unflatten, wrapped
from motes.gaussian.reading import Taylor
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.factors import Factor, orthogonalize, side_by_side
from motes.numerics.keys import Stream, derive, offset, per_particle
from motes.runtime.tracing import select
from motes.smoothers.base import BackwardSmoother, Marginals
from motes.smoothers.history import Record
from motes.smoothers.paths import final_indices

_FEWEST_POINTS = 32


class _Paths(NamedTuple):
    indices: Int32[Array, " paths"]
    states: PyTree


@final
class ConditionalSampling(BackwardSmoother):
    """The smoother of `RaoBlackwellizedFilter`, which draws whole states."""

    num_paths: int | None = eqx.field(static=True, default=None)
    needs_density: ClassVar[bool] = False

    def init_backward(self, call: Call, belief: Cloud) -> _Paths:
        # A few particles may stand for the state well, and so few paths would not.
        count = self.num_paths or max(len(belief.weights.log), 1000)
        keys = per_particle(derive(call.key, Stream.BACKWARD, -3), count)
        indices = final_indices(call, belief, count)
        indices = jax.random.permutation(derive(call.key, Stream.BACKWARD, -2), indices)
        return _Paths(indices, jax.vmap(Gaussian.sample)(take(belief.particles, indices), keys))

    def backward_step(
        self, call: Call, estimate: _Paths, record: Record, row: Row
    ) -> tuple[_Paths, Array]:
        algorithm = cast(RaoBlackwellizedFilter, call.algorithm)
        parents, log_weights, ancestors = record.selection

        def given(index: Array, key: PRNGKeyArray, x: PyTree) -> tuple[Gaussian, Array, Array]:
            """The parent's law given x; its log-weight; and how many entries it fixes exactly."""
            law, update = algorithm.given_child(call.model, key, take(parents, index), x, row)
            num_exact = jnp.sum(update.joint.weights[: len(update.y)] == 0)
            return law, log_weights[index] + update.log_evidence(), num_exact

        def step_back(key: PRNGKeyArray, index: Array, x: PyTree) -> _Paths:
            other = draws.index_from_bits(draws.bits(derive(key, Stream.PART)), len(ancestors))
            old, log_old, exact_old = given(index, offset(step_key(call.key, row.step), index), x)
            new, log_new, exact_new = given(other, derive(key, Stream.MOVE), x)
            u = draws.uniform(derive(key, Stream.ACCEPTANCE), (), float)
            # Densities on supports of different dimensions cannot be compared.
            accepts = (jnp.log(u) < log_new - log_old) & (exact_new == exact_old)
            index, law = select(accepts, (other, new), (index, old))
            return _Paths(ancestors[index], law.sample(derive(key, Stream.BACKWARD)))

        keys = per_particle(call.backward_key(row), len(estimate.indices))
        earlier = jax.vmap(step_back)(keys, *estimate)
        return earlier, laws.is_valid(earlier.states)

    def describe(self, call: Call, estimate: _Paths) -> Marginals:
        cloud = Cloud(estimate.states, Weights.equal(len(estimate.indices)))
        return Marginals(*cloud.moments(), estimate.states)


def _standard_points(size: int) -> np.ndarray:
    """Equally weighted points with the mean and the covariance of a standard normal law."""
    half = max(_FEWEST_POINTS // 2, 2 * size)
    levels, random = ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half)), np.random.default_rng(0)
    points = np.stack([random.permutation(levels) for _ in range(size)], 1)
    points *= random.choice([-1, 1], points.shape)
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / half), points.T).T
    return np.vstack([points, -points])


@final
class GaussianSumSmoother(BackwardSmoother):
    """The smoother of `GaussianSumFilter`."""

    needs_density: ClassVar[bool] = False

    def init_backward(self, call: Call, belief: GaussianCloud) -> GaussianCloud:
        # The estimate has a component for each of the filter's and each branch of the transition.
        law = laws.transition(call.model, take(belief.particles.mean, 0), call.timeline.row(0).step)
        places = jnp.repeat(jnp.arange(len(belief.weights.log)), len(components(law)))
        return GaussianCloud(take(belief.particles, places), Weights.of(belief.weights.log[places]))

    def backward_step(
        self, call: Call, estimate: GaussianCloud, record: Record, row: Row
    ) -> tuple[GaussianCloud, Array]:
        before: GaussianCloud = record.before
        like = take(before.particles.mean, 0)
        periods = periods_of(lambda: laws.transition(call.model, like, row.step))
        z = jnp.asarray(_standard_points(len(flatten(like))), float)
        points = jax.vmap(lambda law: flatten(law.mean) + z @ law.factor.columns().T)(
            estimate.particles
        )
        points, log_masses = (
            lax.collapse(points, 0, 2),
            jnp.repeat(estimate.weights.log_normalized(), len(z)),
        )

        def branches(x: PyTree) -> list:
            return components(laws.transition(call.model, x, row.step))

        def given_points(part: Gaussian, branch: int) -> tuple[Array, Array, Factor]:
            """For one branch of the transition: log p^i and the mean by point, and the factor."""
            image = Taylor().image(lambda x: branches(x)[branch][1], part)
            update = KalmanUpdate.of(image, image.value.mean)

            def at(point: Array) -> tuple[Array, Array]:
                own = update._replace(y=point)
                mean = own.posterior().mean
                return branches(mean)[branch][0] + own.log_evidence(), flatten(mean)

            return *jax.vmap(at)(points), update.posterior().factor

        def of_part(part: Gaussian) -> Any:
            results = [given_points(part, branch) for branch in range(len(branches(like)))]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

        # The axes are the filter's component, the branch and the point.
        log_densities, means, factors = jax.vmap(of_part)(before.particles)
        log_joint = before.weights.log_normalized()[:, None, None] + log_densities
        log_total = log_sum(lax.collapse(log_joint, 0, 2))
        log_joint = jnp.where(log_total > -jnp.inf, log_joint + log_masses - log_total, -jnp.inf)

        def matched(part: Gaussian, log_weights: Array, means: Array, factor: Factor) -> tuple:
            log_mass = log_sum(log_weights)
            weights = jnp.exp(log_weights - jnp.where(log_mass > -jnp.inf, log_mass, 0))
            offsets = wrapped(means - flatten(part.mean), periods)
            shift = jnp.sum(weights[:, None] * offsets, 0)
            factor = orthogonalize(side_by_side(factor, Factor((offsets - shift).T, weights)))
            return Gaussian(unflatten(flatten(part.mean) + shift, like), factor), log_mass

        results = jax.vmap(jax.vmap(matched, (None, 0, 0, 0)))(
            before.particles, log_joint, means, factors
        )
        parts, log_weights = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), results)
        earlier = GaussianCloud(parts, Weights.of(log_weights))
        return earlier, jnp.isfinite(earlier.weights.log_max)

    def describe(self, call: Call, estimate: GaussianCloud) -> Marginals:
        return Marginals(*estimate.moments())
