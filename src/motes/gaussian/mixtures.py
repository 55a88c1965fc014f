"""Weighted sums of normal laws: their summaries, and making them finer or coarser."""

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
from motes.gaussian.reading import Reading
from motes.gaussian.sigma_points import differences, pooled
from motes.numerics.factors import Factor, orthogonalize, safe_sqrt, side_by_side
from motes.numerics.keys import Stream, derive, per_particle

# Gauss-Hermite nodes and weights. They take up to this share of one source's variance, and keep the
# first five moments of the law that they replace.
_NODES, _SHARES = (-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)
_SPLIT_VARIANCE = 0.75
# A split ripples the density, and so is made half as wide where the law bends by this share of its
# noise.
_SLIGHT_BEND = 0.03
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

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        below = jnp.where(scales > 0, ndtr((middle - means) / scales), means <= middle)
        reached = jnp.sum(jnp.where(weights > 0, weights * below, 0), 0) >= level
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    low = jnp.min(jnp.where(weights > 0, means - 9 * scales, jnp.inf), 0)
    high = jnp.max(jnp.where(weights > 0, means + 9 * scales, -jnp.inf), 0)
    return lax.fori_loop(0, _BISECTIONS, halve, (low, high))[1]


def components(law: Distribution) -> list[tuple[Scalar, Distribution]]:
    """A law as a sum of laws with no `Mixture` in them, each with its log-probability."""
    match law:
        case Mixture():
            chances = jnp.where(law.choice.in_range(), law.choice.log_probabilities(), jnp.nan)
            return [
                (chances[place] + chance, one)
                for place, part in enumerate(law.parts)
                for chance, one in components(part)
            ]
        case Joint():
            return [
                (
                    sum((chance for chance, _ in choice), jnp.zeros(())),
                    Joint(law.structure.unflatten(one for _, one in choice)),
                )
                for choice in itertools.product(*map(components, law.parts))
            ]
        case Pushforward():
            return [(chance, Pushforward(law.fn, one)) for chance, one in components(law.parts[0])]
    return [(jnp.zeros(()), law)]


def split(law: Gaussian, reading: Reading, *, fully: bool) -> tuple[Float[Array, " 3"], Gaussian]:
    """Three narrower laws with their log-shares, spread along where `reading` bends most."""
    factor = orthogonalize(law.factor)
    columns = factor.columns().T
    centre, odd, even, _ = differences(reading, columns, reading.periods())
    spread = jnp.sum(odd**2 + even**2, 0) + centre.factor.variances()
    bending = jnp.sum(even**2 / jnp.where(spread > 0, spread, 1), 1)
    # Where only the noise depends on the state, nothing bends: take the first, and widest, source.
    source = jnp.argmax(jnp.nan_to_num(bending))
    share = jnp.full((), _SPLIT_VARIANCE)
    if not (fully or reading.variance_varies):
        # An entry with no noise is judged against a tenth of its whole spread.
        noise = centre.factor.variances() + spread / 100
        bend = jnp.sum(even**2 / jnp.where(noise > 0, noise, 1))
        share *= bend / (bend + 3 * _SLIGHT_BEND**2)
    narrower = Factor(factor.root, factor.weights.at[source].multiply(1 - share))

    def at(node: Array) -> Gaussian:
        shift = node * safe_sqrt(share) * columns[source]
        return Gaussian(unflatten(flatten(law.mean) + shift, law.mean), narrower)

    return jnp.log(jnp.array(_SHARES)), jax.vmap(at)(jnp.array(_NODES))


def _clusters(weights: Array, means: Array, variances: Array, count: int) -> Int32[Array, " laws"]:
    """Seed each cluster with the law that is so far worst served, by weight times distance."""

    def distances(seed: Array) -> Array:
        # The symmetric Kullback-Leibler divergence of each entry, which no change of units alters.
        own, other = variances[seed], variances
        floor = jnp.finfo(own.dtype).eps * (own + other + (means - means[seed]) ** 2)
        gaps = (means - means[seed]) ** 2
        terms = (own + gaps + floor) / (other + floor) + (other + gaps + floor) / (own + floor) - 2
        return jnp.log1p(jnp.sum(jnp.where(floor > 0, jnp.maximum(terms, 0), 0), 1))

    def add(cluster: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, labels = carry
        new = distances(jnp.argmax(jnp.where(weights > 0, weights * nearest, -1)))
        closer = new < nearest
        return jnp.where(closer, new, nearest), jnp.where(closer, cluster, labels).astype(jnp.int32)

    start = (distances(jnp.argmax(weights)), jnp.zeros(len(weights), jnp.int32))
    return lax.fori_loop(1, count, add, start)[1]


def merge(
    log_weights: Array, laws: Gaussian, count: int, periods: Periods
) -> tuple[Array, Gaussian]:
    """`count` laws and their log-weights, with the mean and covariance of the many given.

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

    def matched(cluster: Array) -> tuple[Array, Gaussian]:
        own = jnp.where(labels == cluster, log_weights, -jnp.inf)
        total = log_sum(own)
        # An empty slot copies the heaviest law, so that the model is never asked anything wild.
        shares = jax.nn.softmax(jnp.where(total > -jnp.inf, own, _only_largest(log_weights)))
        anchor = means[jnp.argmax(shares)]
        mean = anchor + jnp.sum(shares[:, None] * (means - anchor), 0)
        factor = side_by_side(pooled(laws.factor, shares), Factor((means - mean).T, shares))
        return total, Gaussian(unflatten(mean, heaviest.mean), orthogonalize(factor))

    return jax.vmap(matched)(jnp.arange(count))


def _only_largest(log_weights: Array) -> Array:
    return jnp.where(jnp.arange(len(log_weights)) == jnp.argmax(log_weights), 0, -jnp.inf)
