"""Gaussian mixtures (Alspach and Sorenson 1972): their summaries, and splitting and merging them.

`split` replaces N(m, P) by three components along one column l of a square root of P. With the
Gauss-Hermite nodes n_k = -sqrt(3), 0, sqrt(3), and a fraction s of at most 0.75:

    N(m + n_k sqrt(s) l,  P - s l l'),    with weights 1/6, 2/3, 1/6

`merge` clusters the components, and replaces each cluster by the normal law with its moments. With
the weights W_k normalised within the cluster:

    m = sum_k W_k m_k,    P = sum_k W_k [P_k + (m_k - m) (m_k - m)']
"""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.distributions import Joint, Mixture, Pushforward
from motes.distributions.base import Distribution, Scalar, log_sum
from motes.engine.weights import Cloud, weighted_quantiles
from motes.gaussian.normal import Gaussian, Periods, flatten, unflatten, wrapped
from motes.gaussian.reading import ConditionalMoments
from motes.gaussian.sigma_points import differences, pooled
from motes.numerics.factors import Factor, orthogonalize, safe_sqrt, side_by_side
from motes.numerics.keys import Stream, derive, per_particle

# The three components keep the first five moments of the law that they replace.
_NODES, _NODE_WEIGHTS = (-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)
# The largest s: the fraction of one source's variance that the spread of their means takes up.
_SPLIT_VARIANCE = 0.75
# A split puts ripples in the density, so it is narrowed where the model is nearly linear. It is
# half as wide where the second-order term of the mean is this fraction of the noise.
_SLIGHT_CURVATURE = 0.03
_BISECTIONS = 60


class GaussianCloud(Cloud):
    """A cloud whose particles are normal laws."""

    __slots__ = ()

    def centres(self) -> PyTree:
        return self.particles.mean

    def _variances(self) -> PyTree:
        return jax.vmap(Gaussian.moments)(self.particles)[1]

    def moments(self) -> tuple[PyTree, PyTree]:
        mean, between = Cloud(self.particles.mean, self.weights).moments()
        within, _ = Cloud(self._variances(), self.weights).moments()
        return mean, jax.tree.map(jnp.add, between, within)

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        weights = self.weights.normalized()

        def of_leaf(means: Array, variances: Array) -> Array:
            if not eqx.is_inexact_array(means):
                return weighted_quantiles(means, weights, levels)
            solve = jax.vmap(_quantile, (None, None, None, 0))
            return solve(means, jnp.sqrt(variances), weights, jnp.array(levels))

        return jax.tree.map(of_leaf, self.particles.mean, self._variances())

    def draw(self, key: PRNGKeyArray, count: int) -> PyTree:
        keys = per_particle(derive(key, Stream.PART), count)
        return jax.vmap(Gaussian.sample)(super().draw(key, count), keys)


def _quantile(means: Array, scales: Array, weights: Array, level: Array) -> Array:
    weights = weights.reshape(-1, *[1] * (means.ndim - 1))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        cdf = jnp.where(scales > 0, ndtr((middle - means) / scales), means <= middle)
        reached = jnp.sum(jnp.where(weights > 0, weights * cdf, 0), 0) >= level
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    low = jnp.min(jnp.where(weights > 0, means - 9 * scales, jnp.inf), 0)
    high = jnp.max(jnp.where(weights > 0, means + 9 * scales, -jnp.inf), 0)
    return lax.fori_loop(0, _BISECTIONS, bisect, (low, high))[1]


def components(law: Distribution) -> list[tuple[Scalar, Distribution]]:
    """Expand a law into components with no `Mixture` in them, each with its log-probability."""
    match law:
        case Mixture():
            log_probs = jnp.where(law.choice.in_range(), law.choice.log_probabilities(), jnp.nan)
            return [
                (log_probs[index] + log_prob, component)
                for index, part in enumerate(law.parts)
                for log_prob, component in components(part)
            ]
        case Joint():
            return [
                (
                    sum((log_prob for log_prob, _ in choice), jnp.zeros(())),
                    Joint(law.structure.unflatten(component for _, component in choice)),
                )
                for choice in itertools.product(*map(components, law.parts))
            ]
        case Pushforward():
            return [
                (log_prob, Pushforward(law.fn, component))
                for log_prob, component in components(law.parts[0])
            ]
    return [(jnp.zeros(()), law)]


def split(
    law: Gaussian, conditional: ConditionalMoments, *, fully: bool
) -> tuple[Float[Array, " 3"], Gaussian]:
    """Three narrower laws and their log-weights, split where `conditional` is most nonlinear."""
    factor = orthogonalize(law.factor)
    columns = factor.columns().T
    centre, odd, even, _ = differences(conditional, columns, conditional.periods())
    variances = jnp.sum(odd**2 + even**2, 0) + centre.factor.variances()
    curvatures = jnp.sum(even**2 / jnp.where(variances > 0, variances, 1), 1)
    # If only the noise depends on the state, all curvatures are 0: take the first, widest source.
    source = jnp.argmax(jnp.nan_to_num(curvatures))
    fraction = jnp.full((), _SPLIT_VARIANCE)
    if not (fully or conditional.variance_varies):
        # An entry with no noise is judged against a tenth of its total standard deviation.
        noise = centre.factor.variances() + variances / 100
        curvature = jnp.sum(even**2 / jnp.where(noise > 0, noise, 1))
        fraction *= curvature / (curvature + 3 * _SLIGHT_CURVATURE**2)
    narrower = Factor(factor.root, factor.weights.at[source].multiply(1 - fraction))

    def component(node: Array) -> Gaussian:
        shift = node * safe_sqrt(fraction) * columns[source]
        return Gaussian(unflatten(flatten(law.mean) + shift, law.mean), narrower)

    return jnp.log(jnp.array(_NODE_WEIGHTS)), jax.vmap(component)(jnp.array(_NODES))


def _clusters(weights: Array, means: Array, variances: Array, count: int) -> Int32[Array, " laws"]:
    """A cluster label for each law, by greedy farthest-point clustering.

    Each new seed is the law with the largest weight times distance to its nearest seed.
    """

    def distances(seed: Array) -> Array:
        # The symmetric Kullback-Leibler divergence of each entry, which no change of units alters.
        own, other = variances[seed], variances
        floor = jnp.finfo(own.dtype).eps * (own + other + (means - means[seed]) ** 2)
        gaps = (means - means[seed]) ** 2
        terms = (own + gaps + floor) / (other + floor) + (other + gaps + floor) / (own + floor) - 2
        return jnp.log1p(jnp.sum(jnp.where(floor > 0, jnp.maximum(terms, 0), 0), 1))

    def add_seed(cluster: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, labels = carry
        new = distances(jnp.argmax(jnp.where(weights > 0, weights * nearest, -1)))
        closer = new < nearest
        return jnp.where(closer, new, nearest), jnp.where(closer, cluster, labels).astype(jnp.int32)

    start = (distances(jnp.argmax(weights)), jnp.zeros(len(weights), jnp.int32))
    return lax.fori_loop(1, count, add_seed, start)[1]


def merge(
    log_weights: Array, laws: Gaussian, count: int, periods: Periods
) -> tuple[Array, Gaussian]:
    """Reduce a mixture to `count` laws and their log-weights, keeping its mean and covariance.

    Nothing is lost while at most `count` have any weight. Slots left over get a weight of zero.
    """
    alive = log_weights != -jnp.inf
    heaviest = jax.tree.map(lambda leaf: leaf[jnp.argmax(log_weights)], laws)
    laws = jax.vmap(lambda ok, law: jax.tree.map(lambda a, b: jnp.where(ok, a, b), law, heaviest))(
        alive, laws
    )
    means, variances = jax.vmap(flatten)(laws.mean), jax.vmap(Factor.variances)(laws.factor)
    if periods is not None:
        means = flatten(heaviest.mean) + wrapped(means - flatten(heaviest.mean), periods)
    labels = _clusters(*lax.stop_gradient((jax.nn.softmax(log_weights), means, variances)), count)

    def match_moments(cluster: Array) -> tuple[Array, Gaussian]:
        log_members = jnp.where(labels == cluster, log_weights, -jnp.inf)
        log_total = log_sum(log_members)
        # An empty slot copies the heaviest law, so the model is only called at plausible states.
        weights = jax.nn.softmax(
            jnp.where(log_total > -jnp.inf, log_members, _only_largest(log_weights))
        )
        anchor = means[jnp.argmax(weights)]
        mean = anchor + jnp.sum(weights[:, None] * (means - anchor), 0)
        factor = side_by_side(pooled(laws.factor, weights), Factor((means - mean).T, weights))
        return log_total, Gaussian(unflatten(mean, heaviest.mean), orthogonalize(factor))

    return jax.vmap(match_moments)(jnp.arange(count))


def _only_largest(log_weights: Array) -> Array:
    return jnp.where(jnp.arange(len(log_weights)) == jnp.argmax(log_weights), 0, -jnp.inf)
