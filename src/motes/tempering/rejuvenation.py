"""Rejuvenation: MCMC moves of every particle, by a kernel that is tuned from the cloud.

The kernel's preconditioner is fitted to the weighted particles, as in Chopin (2002). But a proposal
fitted to the very particles that it moves biases the normalising constant, by about d^2 / N at each
stage in d dimensions. So the cloud is cut into folds, and each is moved by a fit to the rest.
Resampling keeps the order, so a particle's relatives are in its own fold.

The number of moves is adaptive. With L L^T the fitted covariance and x -> x' one move, the mean

    j = mean_i |L^-1 (x'^i - x^i)|^2 / (2 d)

estimates 1 less the autocorrelation of the positions. The same is measured for the log-density.
Moves go on until the sum of j over the moves reaches 2 by both measures, and nearly every particle
has moved some way. The kernel's adaptation parameters are updated after each move.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes import native
from motes.distributions.base import Scalar
from motes.engine.weights import Weights
from motes.mcmc.base import AdaptationParameters, Kernel, MoveInfo, Point, Target, apply_update
from motes.mcmc.positions import flatten
from motes.mcmc.preconditioner import Preconditioner, second_moments
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total
from motes.runtime.sharding import sharded_map

FOLDS = 6
_POPULATION_PER_FOLD = 48
_FEWEST_DF, _MOST_DF = 4, 100
# Moves go on until the correlation with the start, if it fell geometrically, would be
# exp(-_ENOUGH_MIXING).
_ENOUGH_MIXING = 2.0
# They also go on until all but this fraction of the particles have travelled this far. A small mode
# that the fit ignores would otherwise never be moved, and would die out.
_LAGGING_FRACTION, _LEAST_TRAVEL = 0.004, 1.0
# An acceptance rate falls by about a half for each unit of log step size, so this gain corrects the
# step size in nearly one update.
_GAIN = 1.5
_FEWEST_FOR_FULL_GAIN = 30


def fit_folds(
    values: Float[Array, "particles size"],
    weights: Weights,
    is_integer: np.ndarray,
    num_known: int = 0,
) -> Preconditioner:
    """For each fold, a preconditioner that is fitted to the other folds.

    The first `num_known` entries will not be moved. So `df` and `population` describe the
    residuals of the other entries, after regression on those.
    """
    # Folds have equal weight. A systematic subsample has the same number of particles from each.
    normalized = weights.normalized()
    cumulative = jnp.cumsum(normalized)
    folds = jnp.floor(FOLDS * (cumulative - normalized / 2))
    grid = (jnp.arange(FOLDS * _POPULATION_PER_FOLD) + 0.5) / (FOLDS * _POPULATION_PER_FOLD)
    subsample = values[jnp.searchsorted(cumulative, grid * cumulative[-1])]

    def fit_without(fold: Array) -> Preconditioner:
        # The fold itself keeps a tiny weight, in case the other folds are empty.
        fit_weights = jnp.where(folds == fold, 1e-6, 1) * normalized
        fit_weights /= fit_weights.sum()
        others = jnp.roll(subsample, -fold * _POPULATION_PER_FOLD, 0)[_POPULATION_PER_FOLD:]
        # Measured from a particle, so that a small spread survives beside a large mean.
        deviations = jnp.where(fit_weights[:, None] > 0, values - others[0], 0)
        shift = jnp.sum(fit_weights[:, None] * deviations, 0)
        covariance = second_moments(fit_weights, deviations - shift)
        fit = Preconditioner.fitted(
            others[0] + shift, covariance, 1 / jnp.sum(fit_weights**2), is_integer
        )

        def residual(row: Array) -> tuple[Array, Scalar]:
            conditional = fit.given(row[:num_known])
            deviation = row[num_known:] - conditional.mean
            return deviation, total(conditional.standardized(deviation) ** 2)

        residuals, radii_sq = jax.vmap(residual)(others)
        return fit._replace(
            df=_degrees_of_freedom(radii_sq, residuals.shape[1]), population=residuals
        )

    return jax.vmap(fit_without)(jnp.arange(FOLDS))


def _degrees_of_freedom(squared_radii: Array, size: int) -> Scalar:
    """The degrees of freedom of the Student t law with the same kurtosis (Mardia 1970)."""
    excess = jnp.mean(squared_radii**2) / jnp.mean(squared_radii) ** 2 * size / (size + 2) - 1
    return jnp.clip(jnp.where(excess > 0, 4 + 2 / excess, _MOST_DF), _FEWEST_DF, _MOST_DF)


def by_fold(
    fn: Callable[[Preconditioner, PyTree], PyTree],
    fits: Preconditioner,
    items: PyTree,
    lanes: int | None = None,
    split_map: Callable | None = None,
) -> PyTree:
    """Apply `fn(fit, item)` to each item, with the preconditioner of the item's fold."""
    size = len(jax.tree.leaves(items)[0])
    width = -(-size // FOLDS)

    def in_fold(fold: Array, item: PyTree) -> PyTree:
        return native.run(partial(fn, take(fits, fold), item), lanes=lanes)

    if split_map is not None:  # The items stay on their devices, and each looks up its own fold.
        return split_map(in_fold)(jnp.arange(size) // width, items)

    def folded(leaf: Array) -> Array:
        padding = take(leaf, np.zeros(FOLDS * width - size, np.int32))
        return jnp.concatenate([leaf, padding]).reshape(FOLDS, width, *leaf.shape[1:])

    results = jax.vmap(lambda fit, fold_items: sharded_map(partial(fn, fit), lanes)(fold_items))(
        fits, jax.tree.map(folded, items)
    )
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], results)


class MoveSummary(NamedTuple):
    """The diagnostics of a stage's moves, and the adaptation parameters after them."""

    adapted: AdaptationParameters
    num_moves: Int32[Array, ""]
    accepted: Scalar
    """The sum over moves of the particles' mean acceptance probability."""
    failed: Int32[Array, ""]
    mixing: Float[Array, " 2"]
    """The sums over moves of 1 less the autocorrelation, for the positions and the log-density."""
    impossible: Int32[Array, ""]

    @classmethod
    def fresh(cls, adapted: AdaptationParameters) -> "MoveSummary":
        return cls(adapted, jnp.int32(0), jnp.zeros(()), jnp.int32(0), jnp.zeros(2), jnp.int32(0))


class _MoveState(NamedTuple):
    """The state of the loop over moves."""

    points: Point
    travelled: Float[Array, " particles"]
    """Each particle's own part in the first entry of `MoveSummary.mixing`."""
    summary: MoveSummary


class Rejuvenation(NamedTuple):
    """A kernel, with the key, target and preconditioner that it needs for each particle."""

    kernel: Kernel
    fits: Preconditioner
    target_of: Callable[[PyTree], Target]
    keys: PRNGKeyArray
    context: PyTree = None
    """For each particle, what its target depends on."""
    known: Float[Array, "particles known"] | None = None
    """The context as a vector: the entries on which the preconditioners regress."""
    lanes: int | None = None
    """The number of particles in the filter that a target runs, if it runs one."""
    split_map: Callable | None = None
    """What takes the place of `jax.vmap`, if each device holds only a share of the particles."""

    def _initial_state(self, points: Point, adapted: AdaptationParameters) -> _MoveState:
        def prepare(key: PRNGKeyArray, point: Point, context: PyTree) -> Point:
            self.kernel.check(point.position, self.target_of(context))
            return self.kernel.prepared(key, point, self.target_of(context))

        points = (self.split_map or jax.vmap)(prepare)(self.keys, points, self.context)
        return _MoveState(points, jnp.zeros(len(self.keys)), MoveSummary.fresh(adapted))

    def _once(self, state: _MoveState) -> _MoveState:
        """Move every particle once, measure the mixing, and adapt the kernel."""
        points, travelled, so_far = state

        def move_particle(fit: Preconditioner, item: tuple) -> tuple[Point, MoveInfo, Scalar]:
            key, old, context, known = item
            key, fit = derive(key, Stream.MOVE, so_far.num_moves), fit.given(known)
            new, report = self.kernel.step(key, old, self.target_of(context), fit, so_far.adapted)
            jump = fit.standardized(flatten(new.position) - flatten(old.position))
            return new, report, total(jump**2) / len(jump)

        # `jumps` holds each particle's squared jump for each entry, in standardised units.
        items = self.keys, points, self.context, self.known
        moved, reports, jumps = by_fold(move_particle, self.fits, items, self.lanes, self.split_map)
        # Particles with targets of their own differ in log-density however well they mix.
        variance = jnp.var(points.log_density) if self.context is None else 0
        change = jnp.mean((moved.log_density - points.log_density) ** 2) / variance
        mixing = jnp.stack([jumps.mean(), jnp.where(variance > 0, change, jumps.mean())]) / 2
        # The adaptation gives most weight to the particles that have yet to move.
        priority = jnp.exp(-travelled / _LEAST_TRAVEL * 3) + max(
            _LAGGING_FRACTION, _FEWEST_FOR_FULL_GAIN / len(jumps) / 4
        )
        mean_update = jnp.sum(priority[:, None] * reports.adaptation_update, 0) / priority.sum()
        gain = _GAIN * min(len(jumps) / _FEWEST_FOR_FULL_GAIN, 1)
        summary = MoveSummary(
            apply_update(so_far.adapted, gain * mean_update),
            so_far.num_moves + 1,
            so_far.accepted + reports.acceptance.mean(),
            so_far.failed + reports.failed.sum(dtype=jnp.int32),
            so_far.mixing + jnp.minimum(mixing, 1),
            so_far.impossible + jnp.sum(reports.impossible, dtype=jnp.int32),
        )
        return _MoveState(moved, travelled + jumps / 2, summary)

    def run(
        self,
        points: Point,
        adapted: AdaptationParameters,
        num_moves: int | None,
        most_moves: int,
        enough: float | None = None,
    ) -> tuple[Point, MoveSummary]:
        """Make `num_moves` moves, or if that is None, as many as decorrelate the cloud.

        Where moves are costly, `enough` gives a cheaper rule: stop once the positions' entry of
        `MoveSummary.mixing` reaches it.
        """

        def should_continue(state: _MoveState) -> Array:
            so_far = state.summary
            if num_moves is not None:
                return so_far.num_moves < num_moves
            if enough is not None:
                return (so_far.num_moves < most_moves) & (so_far.mixing[0] < enough)
            many_lag = jnp.mean(state.travelled < _LEAST_TRAVEL) > _LAGGING_FRACTION
            return (so_far.num_moves < most_moves) & (
                many_lag | (so_far.mixing.min() < _ENOUGH_MIXING)
            )

        end = lax.while_loop(should_continue, self._once, self._initial_state(points, adapted))
        return end.points, end.summary

    def chains(
        self, points: Point, adapted: AdaptationParameters, length: int
    ) -> tuple[Point, MoveSummary]:
        """Run a chain from each point, and return all its states, by step and then by chain."""

        def scan_step(state: _MoveState, _: None) -> tuple[_MoveState, Point]:
            state = self._once(state)
            return state, state.points

        first = self._initial_state(points, adapted)
        end, later = lax.scan(scan_step, first, length=length - 1)
        joined = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first.points, later)
        return joined, end.summary
