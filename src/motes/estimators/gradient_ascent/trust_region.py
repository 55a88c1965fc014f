"""A stochastic trust-region search, on a quadratic model that is fitted to the recent runs.

The search holds a centre m, and a basis L whose columns are about one standard error long. A round

    draws        u_i from random orthogonal frames, with entries of about the size r
    runs         the filter at m + L u_i, at m - L u_i and at m
    regresses    the recent runs on their points, for the gradient g and the information K
    steps        m <- m + L (|K| + mu D)^-1 g        (Levenberg 1944, Marquardt 1963)
    rescales     L <- L (|K| + D)^(-1/2)

D is the precision of a wide normal law on each coordinate. It keeps L finite along a flat
direction, and mu is the least multiple of it at which no logarithm or logit changes by more than 1.
A step that lowers the log-likelihood is cut back, and the radius of the region shrinks.

Far from the maximum only the newest round is near enough to count, and this is Newton's method.
Close to it the rounds accumulate, so g and K are averages of more and more runs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.base import FitHistory, Termination, first_that_holds
from motes.estimators.gradient_ascent import regression
from motes.estimators.gradient_ascent.regression import Matrix, Quadratic, Runs, Vector
from motes.estimators.gradient_ascent.stopping import Accuracy, Effort, StoppingRule
from motes.estimators.objective import Evaluations, Theta
from motes.numerics.keys import Stream, derive
from motes.runtime.compiling import light_jit
from motes.runtime.tracing import select

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")

# The fraction to which a rejected step is cut, and the most rejections in a row.
_BACKTRACK, _PATIENCE = 0.25, 8
# The relative errors aimed at in a curvature, and in a row of K.
_CURVATURE_ERROR, _ROW_ERROR = 0.15, 0.4


def compiled(fn: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
    """`fn` under `jit`, with matrix products in full precision on accelerators too."""

    @functools.wraps(fn)
    def precise(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Found:
        with jax.default_matmul_precision("highest"):
            return fn(*arguments, **keywords)

    return light_jit(precise)


def frames(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """Rows of random orthogonal matrices, scaled so that an entry's mean square is 1."""
    normals = jax.random.normal(key, (-(-count // size), size, min(count, size)))
    return jnp.linalg.qr(normals)[0].mT.reshape(-1, size)[:count] * size**0.5


def inverse_of(basis: Matrix) -> Matrix:
    """The inverse of a basis. Its rows are normalised first, as each may have its own units."""
    lengths = jnp.linalg.norm(basis, axis=1)
    return jnp.linalg.inv(basis / lengths[:, None]) / lengths


def _row_errors(errors: Vector) -> Vector:
    """The length of the error in each row of K, roughly, from that in its diagonal entry."""
    return jnp.sqrt(errors * errors.sum() / 2)


class Search(NamedTuple):
    """The search between two rounds."""

    centre: Theta
    anchor: Theta
    """The last centre that was accepted."""
    height: Scalar
    """The log-likelihood at the anchor."""
    basis: Matrix
    prior: Vector
    """The diagonal of |K| in the basis, as the next regression's prior."""
    curvatures: Vector
    """The diagonal of K in the basis, or its standard error where that is larger."""
    width: Scalar
    """The size r of the entries of the offsets u_i."""
    radius: Scalar
    """The longest step allowed, in the basis."""
    runs: Runs
    accuracy: Accuracy
    effort: Effort
    failures: Int32[Array, ""]
    termination: Int32[Array, ""]
    status: Status
    history: FitHistory

    def is_measured(self) -> Bool[Array, ""]:
        """Whether it ended near enough to a maximum, and knows enough of the curvature there."""
        has_failed = (self.termination == Termination.FAILED) | (
            self.termination == Termination.BIASED
        )
        return self.accuracy.gives_errors() & ~has_failed

    def estimate(self) -> Theta:
        """The centre after a short step, and otherwise the anchor: the centre is not evaluated."""
        is_short = self.accuracy.is_within(0.1) & (self.accuracy.decrement < 1)
        is_trusted = is_short & (self.failures == 0) & (self.termination != Termination.FAILED)
        return jnp.where(is_trusted, self.centre, self.anchor)


class _Principal(NamedTuple):
    """The model in the next basis, in which |K| + D is the identity and D is diagonal."""

    basis: Matrix
    damping: Vector
    """The diagonal of D."""
    curvatures: Vector
    curvature_errors: Vector
    slopes: Vector
    slope_variances: Vector
    is_whitened: Bool[Array, ""]
    """Whether the offsets were of about the right lengths, so that K can be trusted."""


class TrustRegion(eqx.Module):
    """The rounds of one search."""

    has_units: Bool[Array, " size"]
    key: PRNGKeyArray
    rule: StoppingRule
    epsilon: float = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)
    has_scores: bool = eqx.field(static=True)
    doubts_scores: bool = eqx.field(static=True)
    """Whether to test the scores against differences of the values."""

    @property
    def size(self) -> int:
        return len(self.has_units)

    @property
    def _num_offsets(self) -> int:
        """How many pairs of a round lie off the centre."""
        size, entries = self.size, self.size * (self.size + 1) // 2
        if self.is_exact:
            return size if self.has_scores else 2 * entries
        return max(-(-size // 2), 2) if self.has_scores else max(min(entries, 3 * size), 6)

    @property
    def _num_pairs(self) -> int:
        off_centre = self._num_offsets
        return off_centre + (1 if self.has_scores or self.is_exact else min(off_centre // 3, 6))

    def longest(self, point: Theta) -> Vector:
        """The standard deviations of the law whose precision is D."""
        return jnp.where(self.has_units, 1e3 * (jnp.abs(point) + 1), 1.5)

    @compiled
    def start(
        self, point: Theta, basis: Matrix | None, num_particles: Array, history: FitHistory
    ) -> Search:
        if basis is None:
            sizes = jnp.maximum(jnp.abs(point), 1)
            lengths = 0.05 * jnp.sqrt(sizes) + 100 * self.epsilon * sizes
            basis = jnp.diag(jnp.where(self.has_units, lengths, 0.1))
        shape = (1 if self.is_exact else 64 if self.size <= 12 else 32, self._num_pairs, 2)
        runs = Runs(
            jnp.broadcast_to(point, (*shape, self.size)),
            jnp.zeros(shape),
            jnp.zeros((*shape, self.size * self.has_scores)),
            jnp.zeros(shape[:2], bool),
            jnp.zeros(shape[0]),
        )
        none, zero, ones = jnp.zeros(()), jnp.int32(0), jnp.ones_like(point)
        return Search(
            centre=point,
            anchor=point,
            height=none - jnp.inf,
            basis=basis,
            prior=ones,
            curvatures=ones,
            width=self._width(point, basis, none, none + 1),
            radius=none + 10,
            runs=runs,
            accuracy=Accuracy.unknown(),
            effort=Effort(num_particles, zero, zero, none),
            failures=zero,
            termination=Termination.RUNNING.code(),
            status=Status.clean(),
            history=history,
        )

    def _width(self, point: Theta, basis: Matrix, height: Scalar, best: Scalar) -> Scalar:
        """The size r of an offset: just large enough to rise above the noise and the rounding."""
        resolution = self.epsilon * (jnp.abs(point) + jnp.where(self.has_units, self.epsilon, 1))
        grain = jnp.max(jnp.abs(inverse_of(basis)) @ resolution)
        if self.has_scores:
            wanted = 2 * self.epsilon**0.25 if self.is_exact else jnp.clip(best, 0.25, 0.6)
        elif self.is_exact:
            wanted = jnp.clip(jnp.sqrt(300 * self.epsilon * jnp.abs(height)), 0.15, 1)
        else:
            wanted = jnp.clip(best, 0.25, float(np.clip(8 / self.size, 0.8, 2)))
        return jnp.clip(100 * grain, wanted, 2)

    @compiled
    def plan(self, search: Search) -> tuple[Float[Array, "runs size"], Int32[Array, " runs"]]:
        """The points of the next round, and the numbers of their runs."""
        rounds = search.effort.rounds
        u = search.width * frames(
            derive(self.key, Stream.POINTS, rounds), self._num_offsets, self.size
        )
        offsets = jnp.pad(u, ((0, self._num_pairs - len(u)), (0, 0))) @ search.basis.T
        points = (search.centre + jnp.stack([offsets, -offsets], 1)).reshape(-1, self.size)
        return points, rounds * len(points) + jnp.arange(len(points), dtype=jnp.int32)

    @compiled
    def update(self, old: Search, points: Array, evaluations: Evaluations) -> Search:
        """Take in the runs of a round."""
        rule, central = self.rule, evaluations.part(slice(2 * self._num_offsets, None))
        height = jnp.mean(central.values, where=central.ok)
        is_first, at_centre = old.height == -jnp.inf, central.worst()
        usable = central.ok.any() & ~(is_first & at_centre.is_error())
        slack = 10 * self.epsilon * (jnp.abs(height) + 100)
        slack += 0 if self.is_exact else 1 + 4 * jnp.sqrt(old.accuracy.value_variance)
        # After a few rejections the centre is all but the anchor, whose value may have been lucky.
        is_accepted = usable & ((height >= old.height - slack) | (old.failures >= 4) | ~rule.moves)

        new = select(is_accepted, self._advanced(old, points, evaluations), self._retreated(old))
        effort = old.effort._replace(
            rounds=old.effort.rounds + 1,
            rounds_at_size=old.effort.rounds_at_size + is_accepted,
            work=old.effort.work + len(points) * old.effort.num_particles.astype(float),
        )
        history = old.history.after(jnp.where(usable, height, central.values[0]), old.centre)
        collapses = ~usable & ~at_centre.is_error() & (is_first | (new.failures > 2))
        # With little noise, short offsets show that the limit is the quadratic model's misfit.
        is_misfit = (new.width < 0.3) & (new.accuracy.value_variance < 0.1) & ~rule.is_small(effort)
        grows = collapses | (
            is_accepted & ~is_misfit & rule.wants_particles(new.accuracy, effort, self.size)
        )
        grows = (grows & rule.can_grow(effort, len(points))) | rule.must_grow(effort)

        is_settled = rule.is_settled(new.accuracy, effort)
        if self.is_exact:
            # Near a maximum the decrement falls steeply, until rounding holds it.
            is_settled &= jnp.abs(history.gain(4)) < 1e-2 * rule.tolerance
            is_settled |= new.accuracy.decrement < 1e-4 * rule.tolerance + (new.width / 300) ** 2
        elif history.points is not None:
            # Averages lag behind a centre that creeps, so that each step alone looks small.
            lag = jnp.clip(effort.rounds_at_size // 3, 1, 6)
            drift = inverse_of(new.basis) @ (new.centre - history.points[history.length - lag])
            is_settled &= jnp.sum(drift**2) / 2 < rule.tolerance + 2 * new.accuracy.noise
        termination = rule.termination(
            new.accuracy, effort, self.size, is_settled & is_accepted & ~grows
        )
        # Against a region where the filter fails, the steps that succeed become ever shorter.
        is_blocked = ~usable & (is_first | (new.radius < 1e-2) | (new.failures >= _PATIENCE))
        termination = first_that_holds(
            (is_blocked & ~grows, Termination.FAILED), otherwise=termination
        )
        worst = select(usable, evaluations.worst(), at_centre)
        return new._replace(
            effort=select(grows & (termination == Termination.RUNNING), rule.grown(effort), effort),
            termination=termination,
            status=select(worst.ok, old.status, worst),
            history=history,
        )

    def rehearse(self, search: Search, points: Array) -> None:
        """Compile `update` for this search."""
        values, kinds = jnp.zeros(len(points)), jnp.zeros(len(points), jnp.int32)
        scores = jnp.zeros((len(points), self.size * self.has_scores))
        self.update(search, points, Evaluations(values, scores, Status(kinds, kinds)))

    def _retreated(self, old: Search) -> Search:
        step = old.centre - old.anchor
        radius = jnp.minimum(_BACKTRACK * jnp.linalg.norm(inverse_of(old.basis) @ step), old.radius)
        return old._replace(
            centre=old.anchor + _BACKTRACK * step,
            radius=jnp.where(radius > 0, radius, old.radius),
            failures=old.failures + 1,
        )

    def _advanced(self, old: Search, points: Array, evaluations: Evaluations) -> Search:
        runs = old.runs.after(points, evaluations, old.effort.num_particles)
        local = runs._replace(
            points=(runs.points - old.centre) @ inverse_of(old.basis).T,
            scores=runs.scores @ old.basis if self.has_scores else runs.scores,
        )
        model = self._regressed(local, jnp.diag(old.prior))
        new = self._principal(old, model)
        step = self._step(new)
        length = jnp.linalg.norm(step)
        step_size = self.rule.moves * jnp.minimum(old.radius / (length + 1e-30), 1)
        centre = old.centre + step_size * new.basis @ step
        # Offsets at which the filter fails are too long.
        reached = 2 * runs.ok[0, : self._num_offsets].sum() > self._num_offsets
        shrink = jnp.where(reached, 1, 0.5)
        curvatures = jnp.maximum(jnp.abs(new.curvatures), jnp.clip(new.curvature_errors, 1e-3, 1))
        advanced = old._replace(
            centre=centre,
            anchor=old.centre,
            height=model.height,
            basis=new.basis * shrink,
            prior=(1 - new.damping) * shrink**2,
            curvatures=curvatures * shrink**2,
            width=self._width(centre, new.basis, model.height, model.best_width),
            radius=jnp.where((length > old.radius) & (old.failures == 0), 3, 1) * old.radius,
            runs=runs,
            accuracy=self._accuracy(
                old, local, new._replace(is_whitened=new.is_whitened & reached), step
            ),
            failures=jnp.int32(0),
        )
        forgotten = old.runs._replace(ok=jnp.zeros_like(runs.ok))
        overflowed = old._replace(basis=old.basis / 4, runs=forgotten)
        return select(
            jnp.isfinite(centre).all() & jnp.isfinite(new.basis).all(), advanced, overflowed
        )

    def _regressed(self, local: Runs, prior: Matrix) -> Quadratic:
        if not self.has_scores:
            rounding = 4 * self.epsilon * (jnp.max(jnp.abs(local.values[0])) + 1)
            return regression.from_values(local, prior, rounding)
        model = regression.from_scores(local, prior)
        if not self.is_exact:
            return model
        return model._replace(
            gradient=local.scores[0, -1, 0],
            gradient_covariance=jnp.zeros_like(prior),
            errors=lambda _: jnp.zeros(self.size),
        )

    def _principal(self, old: Search, model: Quadratic) -> _Principal:
        scaled = old.basis / self.longest(old.centre)[:, None]
        wide = scaled.T @ scaled
        curvatures, directions = jnp.linalg.eigh(model.information)
        totals, axes = jnp.linalg.eigh((directions * jnp.abs(curvatures)) @ directions.T + wide)
        # An offset that is too long shows it at once, and one that is too short shows nothing. So
        # the basis stretches boldly, the more so if even the mean curvature is small.
        errors = model.errors(axes)
        mean = jnp.maximum(jnp.trace(model.information + wide), jnp.linalg.norm(errors)) / self.size
        floors = jnp.maximum(jnp.minimum(0.4 * _row_errors(errors), jnp.minimum(mean, 0.5)), 1 / 16)
        stretch = jnp.where(self.is_exact | (mean > 0.5), 1, jnp.minimum(mean / totals.mean(), 1))
        axes /= jnp.sqrt(jnp.maximum(stretch * totals, jnp.maximum(floors, 1e-5 * totals[-1])))
        damping, rotation = jnp.linalg.eigh(axes.T @ wide @ axes)
        axes = axes @ rotation
        return _Principal(
            basis=old.basis @ axes,
            damping=jnp.clip(damping, 0, 1),
            curvatures=regression.along(model.information, axes),
            curvature_errors=model.errors(axes),
            slopes=axes.T @ model.gradient,
            slope_variances=regression.along(model.gradient_covariance, axes),
            is_whitened=(totals[0] > 0.2) & (totals[-1] < 5),
        )

    def _step(self, model: _Principal) -> Vector:
        slopes, curvatures, damping = model.slopes, model.curvatures, model.damping
        # Along a flat direction, a slope that is only noise would carry the centre far away.
        is_idle = (jnp.abs(curvatures) < 0.25) & (slopes**2 < 4 * model.slope_variances + 1e-5)
        slopes = jnp.where(is_idle, 0, slopes)
        # At a saddle the slope may be 0, and a step either way is uphill.
        is_convex = curvatures + 4 * _row_errors(model.curvature_errors) < -0.5
        slopes = jnp.where(
            is_convex, jnp.copysign(jnp.maximum(jnp.abs(slopes), 0.5), slopes), slopes
        )
        multiples = jnp.asarray((0.05 if self.is_exact else 0.5) * 1.5 ** np.arange(80), float)
        steps = slopes / (1 - damping + multiples[:, None] * damping)
        steps /= jnp.clip(_row_errors(model.curvature_errors), 1, 2)
        largest = jnp.max(jnp.where(self.has_units, 0, jnp.abs(steps @ model.basis.T)), 1)
        chosen = jnp.argmax((largest <= 1).at[-1].set(True))
        return steps[chosen] / jnp.maximum(largest[chosen], 1)

    def _accuracy(self, old: Search, local: Runs, model: _Principal, step: Vector) -> Accuracy:
        errors, lengths = model.curvature_errors, jnp.linalg.norm(model.basis, axis=1)
        allowed = _CURVATURE_ERROR
        if not self.has_scores:
            # Values are slow to give a curvature, so they aim high only while that costs little.
            allowed *= jnp.where(self.rule.has_plenty(old.effort), 2 / 3, 4 / 3)
        relative = jnp.maximum(errors / allowed, _row_errors(errors) / _ROW_ERROR)
        # A direction that is nearly flat has no standard error that is worth making precise.
        imprecision = jnp.max(relative / (1 + model.damping)) ** 2
        bias, loss = jnp.zeros(self.size), jnp.zeros(())
        if self.doubts_scores:
            bias, variances = regression.score_bias(local)
            is_shown = jnp.sum(bias**2 / variances) > self.size + 5 * (2 * self.size) ** 0.5
            loss = jnp.where(is_shown & model.is_whitened, jnp.sum(bias**2 - variances) / 2, 0)
        rows = model.basis / lengths[:, None]
        by_coordinate = (
            rows @ model.slopes,
            rows**2 @ (model.slope_variances + errors**2),
            inverse_of(old.basis).T @ bias * lengths,
        )
        return Accuracy(
            decrement=jnp.maximum(jnp.sum(model.slopes**2), model.slopes @ step) / 2,
            noise=jnp.sum(model.slope_variances) / 2,
            curvature=jnp.where(model.is_whitened, imprecision, jnp.inf),
            value_variance=local.value_variance(),
            bias=loss,
            worst=jnp.argmax(jnp.abs(jnp.stack(by_coordinate)), 1).astype(jnp.int32),
        )

    @compiled
    def share_done(self, search: Search) -> Scalar:
        return self.rule.share_done(search.accuracy, search.effort, self.size, 2 * self._num_pairs)
