"""Moving every particle of a cloud by MCMC, with a kernel that is tuned from the others.

A proposal fitted to the very particles that it moves biases the normalising constant, by about
d^2 / N at each stage. So the cloud is cut into folds, and each is moved by a fit to the rest.
Resampling keeps the order, so a particle's relatives are in its own fold.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.distributions.base import Scalar
from motes.engine.weights import Weights
from motes.mcmc.base import AdaptationParameters, Kernel, Point, Report, Target, turned
from motes.mcmc.positions import flatten
from motes.mcmc.preconditioner import Preconditioner, second_moments
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total
from motes.runtime.sharding import sharded_map

FOLDS = 6
_POOL_PER_FOLD = 48
_FEWEST_DF, _MOST_DF = 4, 100
# Moves go on until the correlation with the start would be exp(-_ENOUGH), if it fell geometrically.
_ENOUGH = 2.0
# And until all but this share have gone some way. A small mode that the fit ignores would otherwise
# never be moved, and die out.
_FEW, _SOME_WAY = 0.004, 1.0
# An acceptance rate falls by about a half for each unit of a dial, so this nearly corrects at once.
_GAIN = 1.5
_FEWEST_FOR_FULL_GAIN = 30


def fit_folds(
    values: Float[Array, "particles size"], weights: Weights, whole: np.ndarray, num_known: int = 0
) -> Preconditioner:
    """For each fold, a fit to the others. The first `num_known` entries will not be moved."""
    shares = weights.normalized()
    reached = jnp.cumsum(shares)
    folds = jnp.floor(FOLDS * (reached - shares / 2))
    comb = (jnp.arange(FOLDS * _POOL_PER_FOLD) + 0.5) / (FOLDS * _POOL_PER_FOLD)
    pool = values[jnp.searchsorted(reached, comb * reached[-1])]

    def without(fold: Array) -> Preconditioner:
        # A trace of the fold itself keeps the rest from being empty.
        rest = jnp.where(folds == fold, 1e-6, 1) * shares
        rest /= rest.sum()
        others = jnp.roll(pool, -fold * _POOL_PER_FOLD, 0)[_POOL_PER_FOLD:]
        # Measured from a particle, so that a small spread survives beside a large mean.
        distances = jnp.where(rest[:, None] > 0, values - others[0], 0)
        shift = jnp.sum(rest[:, None] * distances, 0)
        covariance = second_moments(rest, distances - shift)
        fit = Preconditioner.fitted(others[0] + shift, covariance, 1 / jnp.sum(rest**2), whole)

        def residual(row: Array) -> tuple[Array, Scalar]:
            given = fit.given(row[:num_known])
            distance = row[num_known:] - given.mean
            return distance, total(given.standardized(distance) ** 2)

        residuals, radii = jax.vmap(residual)(others)
        return fit._replace(df=_degrees(radii, residuals.shape[1]), pool=residuals)

    return jax.vmap(without)(jnp.arange(FOLDS))


def _degrees(radii: Array, size: int) -> Scalar:
    """Of the Student t law whose squared radii vary as much (Mardia 1970)."""
    excess = jnp.mean(radii**2) / jnp.mean(radii) ** 2 * size / (size + 2) - 1
    return jnp.clip(jnp.where(excess > 0, 4 + 2 / excess, _MOST_DF), _FEWEST_DF, _MOST_DF)


def by_fold(
    fn: Callable[[Preconditioner, PyTree], PyTree],
    fits: Preconditioner,
    items: PyTree,
    lanes: int | None = None,
) -> PyTree:
    """`fn` of each item and the fit for its fold."""
    size = len(jax.tree.leaves(items)[0])
    width = -(-size // FOLDS)

    def folded(leaf: Array) -> Array:
        filler = take(leaf, np.zeros(FOLDS * width - size, np.int32))
        return jnp.concatenate([leaf, filler]).reshape(FOLDS, width, *leaf.shape[1:])

    found = jax.vmap(lambda fit, own: sharded_map(partial(fn, fit), lanes)(own))(
        fits, jax.tree.map(folded, items)
    )
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], found)


class Summary(NamedTuple):
    """How the moves of a stage went."""

    adapted: AdaptationParameters
    num_moves: Int32[Array, ""]
    accepted: Scalar
    """By the average particle."""
    failed: Int32[Array, ""]
    mixing: Float[Array, " 2"]
    """Sums over moves of 1 less the correlation across them: of the values, and the log-density."""
    impossible: Int32[Array, ""]

    @classmethod
    def fresh(cls, adapted: AdaptationParameters) -> "Summary":
        return cls(adapted, jnp.int32(0), jnp.zeros(()), jnp.int32(0), jnp.zeros(2), jnp.int32(0))


class _Crowd(NamedTuple):
    points: Point
    travelled: Float[Array, " particles"]
    """Each particle's own part in the first entry of `Summary.mixing`."""
    summary: Summary


class Rejuvenation(NamedTuple):
    """A kernel, with what it needs for each particle."""

    kernel: Kernel
    fits: Preconditioner
    target_of: Callable[[PyTree], Target]
    keys: PRNGKeyArray
    context: PyTree = None
    """For each particle, what its target depends on."""
    known: Float[Array, "particles known"] | None = None
    """The same, as the entries that the fits regress on."""
    lanes: int | None = None
    """The number of particles in the filter that a target runs, if it runs one."""

    def _gathered(self, points: Point, adapted: AdaptationParameters) -> _Crowd:
        def one(key: PRNGKeyArray, point: Point, context: PyTree) -> Point:
            self.kernel.check(point.position, self.target_of(context))
            return self.kernel.prepared(key, point, self.target_of(context))

        points = jax.vmap(one)(self.keys, points, self.context)
        return _Crowd(points, jnp.zeros(len(self.keys)), Summary.fresh(adapted))

    def _once(self, crowd: _Crowd) -> _Crowd:
        points, travelled, so_far = crowd

        def one(fit: Preconditioner, item: tuple) -> tuple[Point, Report, Scalar]:
            key, old, context, known = item
            key, fit = derive(key, Stream.MOVE, so_far.num_moves), fit.given(known)
            new, report = self.kernel.step(key, old, self.target_of(context), fit, so_far.adapted)
            jump = fit.standardized(flatten(new.position) - flatten(old.position))
            return new, report, total(jump**2) / len(jump)

        moved, reports, jumps = by_fold(
            one, self.fits, (self.keys, points, self.context, self.known), self.lanes
        )
        # Particles with targets of their own differ in log-density however well they mix.
        sharded_map = jnp.var(points.log_density) if self.context is None else 0
        change = jnp.mean((moved.log_density - points.log_density) ** 2) / sharded_map
        mixing = jnp.stack([jumps.mean(), jnp.where(sharded_map > 0, change, jumps.mean())]) / 2
        # The dials serve those that have yet to move.
        need = jnp.exp(-travelled / _SOME_WAY * 3) + max(
            _FEW, _FEWEST_FOR_FULL_GAIN / len(jumps) / 4
        )
        push = jnp.sum(need[:, None] * reports.push, 0) / need.sum()
        gain = _GAIN * min(len(jumps) / _FEWEST_FOR_FULL_GAIN, 1)
        summary = Summary(
            turned(so_far.adapted, gain * push),
            so_far.num_moves + 1,
            so_far.accepted + reports.acceptance.mean(),
            so_far.failed + reports.failed.sum(dtype=jnp.int32),
            so_far.mixing + jnp.minimum(mixing, 1),
            so_far.impossible + jnp.sum(reports.impossible, dtype=jnp.int32),
        )
        return _Crowd(moved, travelled + jumps / 2, summary)

    def run(
        self,
        points: Point,
        adapted: AdaptationParameters,
        num_moves: int | None,
        most_moves: int,
        enough: float | None = None,
    ) -> tuple[Point, Summary]:
        """So many moves, or else as many as the cloud needs to forget where it was.

        Where moves are costly, it is `enough` that the values have mixed so much on average.
        """

        def goes_on(crowd: _Crowd) -> Array:
            so_far = crowd.summary
            if num_moves is not None:
                return so_far.num_moves < num_moves
            if enough is not None:
                return (so_far.num_moves < most_moves) & (so_far.mixing[0] < enough)
            lags = jnp.mean(crowd.travelled < _SOME_WAY) > _FEW
            return (so_far.num_moves < most_moves) & (lags | (so_far.mixing.min() < _ENOUGH))

        end = lax.while_loop(goes_on, self._once, self._gathered(points, adapted))
        return end.points, end.summary

    def chains(
        self, points: Point, adapted: AdaptationParameters, length: int
    ) -> tuple[Point, Summary]:
        """Every state of a chain from each point, by place and then chain."""

        def visit(crowd: _Crowd, _: None) -> tuple[_Crowd, Point]:
            crowd = self._once(crowd)
            return crowd, crowd.points

        first = self._gathered(points, adapted)
        end, later = lax.scan(visit, first, length=length - 1)
        joined = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first.points, later)
        return joined, end.summary
