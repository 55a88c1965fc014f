"""Newton's method on a noisy score, which also judges whether a point is the maximum.

Each round estimates the score several times at one point, and once at either end of a probe along
each direction. While the score stands clear of its noise, the round takes a whole Newton step,
which is cut back if it loses ground. After that the steps shrink as 1 / n, which averages the noise
away (Robbins and Monro 1951), until the estimate and its standard errors are precise enough.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.curvature import Curvature, Matrix, Spectrum, Vector, effective_count
from motes.estimators.objective import Evaluations, Point
from motes.estimators.search import History, Verdict, first_that_holds
from motes.runtime.tracing import select

# A step that loses ground is cut to this share, so many times in a row at most.
_RETREAT = 0.25
_PATIENCE = 10
_FEWEST_AVERAGED_ROUNDS = 5
# The expected shortfall is held to this share of the tolerance, since one run may do much worse.
_SAFETY = 0.2
# The relative error allowed in a curvature. That of a standard error is half of it.
_CURVATURE_ERROR = 0.14


class Newton(NamedTuple):
    """The search between two rounds."""

    trial: Point
    """The next point to evaluate, and the estimate if the search has ended well."""
    good: Point
    """The last point that did not lose ground."""
    good_value: Scalar
    good_variance: Scalar
    curvature: Curvature
    mean_score: Vector
    """Over the rounds being averaged."""
    num_averaged: Float[Array, ""]
    shortfall: Scalar
    """The log-likelihood that the last Newton step expected to gain."""
    reach: Scalar
    """The share of a Newton step that is trusted."""
    failures: Int32[Array, ""]
    rounds: Int32[Array, ""]
    verdict: Int32[Array, ""]
    status: Status
    history: History


class SecondOrder(eqx.Module):
    """Rounds of Newton's method."""

    has_units: Bool[Array, " size"]
    epsilon: float = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)
    moves: bool = eqx.field(static=True)
    """If not, the rounds only measure the point that they are given."""
    tolerance: float = eqx.field(static=True)
    max_rounds: int = eqx.field(static=True)

    @property
    def repeats(self) -> int:
        return 1 if self.is_exact else max(4, 2 * len(self.has_units))

    @property
    def width(self) -> int:
        """Evaluations in a round."""
        return self.repeats + 2 * len(self.has_units)

    def _resolution(self, point: Point) -> Vector:
        return self.epsilon * (jnp.abs(point) + jnp.where(self.has_units, self.epsilon, 1))

    @eqx.filter_jit
    def start(self, point: Point, verdict: Array, status: Status, history: History) -> Newton:
        none, zero = jnp.zeros(()), jnp.int32(0)
        lengths = jnp.where(self.has_units, 0.05 * jnp.maximum(jnp.abs(point), 0.1), 0.1)
        identity = jnp.eye(len(point))
        return Newton(
            trial=point,
            good=point,
            good_value=none - jnp.inf,
            good_variance=none,
            curvature=Curvature(
                jnp.diag(lengths),
                identity,
                0 * identity,
                none,
                self._resolution(point),
                self.is_exact,
                self.epsilon,
            ),
            mean_score=jnp.zeros_like(point),
            num_averaged=none,
            shortfall=none + jnp.inf,
            reach=none + 1,
            failures=zero,
            rounds=zero,
            verdict=verdict,
            status=status,
            history=history,
        )

    @eqx.filter_jit
    def plan(self, search: Newton) -> tuple[Array, Array, Array]:
        """The arguments of `Objective.evaluate` for the next round."""
        probes = search.curvature.probes().T
        offsets = jnp.vstack([jnp.zeros((self.repeats, len(probes))), probes, -probes])
        # The two ends of a probe share their random numbers.
        draws = jnp.arange(self.repeats + len(probes), dtype=jnp.int32)
        draws = jnp.concatenate([draws, draws[self.repeats :]]) + search.history.length * self.width
        return search.trial + offsets, draws, jnp.int32(self.width)

    @eqx.filter_jit
    def update(self, search: Newton, found: Evaluations) -> Newton:
        """Take in the evaluations of a round."""
        centre = found.part(slice(self.repeats))
        # An unlucky run may collapse where most do not. Another of the round takes its place.
        usable = 2 * centre.ok.sum() > self.repeats
        centre = centre.part(jnp.where(centre.ok, jnp.arange(self.repeats), jnp.argmax(centre.ok)))
        value, variance = centre.values.mean(), centre.values.var() / max(self.repeats - 1, 1)
        slack = 10 * self.epsilon * (jnp.abs(value) + 100)
        slack += 4 * jnp.sqrt(
            jnp.minimum(variance, 4 * search.good_variance) + search.good_variance
        )
        holds = usable & ((value >= search.good_value - slack) | (not self.moves))

        advanced = self._advance(search, centre, found)
        advanced = advanced._replace(good=search.trial, good_value=value, good_variance=variance)
        retreated = search._replace(
            trial=search.good + _RETREAT * (search.trial - search.good),
            reach=search.reach * _RETREAT,
            # A value that was lucky must not hold the search back for ever.
            good_variance=2 * search.good_variance,
            failures=search.failures + 1,
        )
        worst = found.worst()
        after = select(holds, advanced, retreated)._replace(
            rounds=search.rounds + 1,
            status=select(worst.ok, search.status, worst),
            history=search.history.after(value, search.trial),
        )
        return after._replace(verdict=self._judge(after, search, blocked=~worst.ok))

    def _advance(self, search: Newton, centre: Evaluations, found: Evaluations) -> Newton:
        size = len(search.trial)
        plus, minus = found.part(slice(self.repeats, -size)), found.part(slice(-size, None))
        curvature = search.curvature.after(centre.scores, plus, minus)
        spectrum = curvature.spectrum()
        axes, score = curvature.axes(spectrum), centre.scores.mean(0)
        slopes = jnp.sum(axes * score[:, None], 0)
        shortfall = _shortfall(slopes, spectrum)

        expected = _noise_shortfall(spectrum) / self.repeats
        travels = self.moves & (self.is_exact | (shortfall > 8 * expected + self.tolerance))
        num_averaged = jnp.where(travels, 0, search.num_averaged + 1)
        gain = 2 / (jnp.maximum(num_averaged, 1) + 1)
        reach = jnp.minimum(4 * search.reach, 1)
        lengths = slopes / spectrum.magnitudes()
        # Where the surface curves upwards the slope may be 0, and a step either way is uphill.
        convex = spectrum.curvatures < -3 * spectrum.errors
        lengths = jnp.where(convex, jnp.copysign(jnp.maximum(jnp.abs(lengths), 1), slopes), lengths)
        # A logarithm or a logit may change by 1 at most: beyond lie plateaus with no way back.
        largest = jnp.max(jnp.where(self.has_units[:, None], 0, jnp.abs(axes * lengths)), 0)
        step = jnp.sum(axes * lengths / jnp.maximum(largest, 1), 1)

        trial = search.trial + self.moves * reach * gain * step

        limits = jnp.where(self.has_units, 1e4 * (jnp.abs(search.trial) + 1), 1)
        # Curvature found more than a standard error or so away says little about the new point.
        keep = jnp.where(travels, jnp.where(shortfall > 2, 0, 1), jnp.inf)
        curvature = curvature.rescaled(spectrum, limits)
        curvature = curvature.replace(
            resolution=self._resolution(trial),
            rounds=jnp.minimum(curvature.rounds, 0 if self.is_exact else keep),
        )
        return search._replace(
            trial=trial,
            curvature=curvature,
            mean_score=search.mean_score + gain * (score - search.mean_score),
            num_averaged=num_averaged,
            shortfall=shortfall,
            reach=reach,
            failures=jnp.int32(0),
        )

    def _judge(self, search: Newton, before: Newton, blocked: Array) -> Int32[Array, ""]:
        spectrum = search.curvature.spectrum()
        slopes = jnp.sum(search.curvature.axes(spectrum) * search.mean_score[:, None], 0)
        remaining, curved = _shortfall(slopes, spectrum), spectrum.is_curved().all()
        if self.is_exact:
            # Near a maximum the shortfall falls steeply, until rounding or a boundary holds it.
            stalled = (search.shortfall >= before.shortfall / 4) | (not self.moves)
            rounding = jnp.sum(search.curvature.grain() ** 2)
            close = jnp.minimum(1e-3 * self.tolerance + rounding, self.tolerance)
            level = search.shortfall < (close if self.moves else self.tolerance)
            settled = stalled & (search.rounds > 2) & (search.failures == 0)
            precise = True
        else:
            error = _noise_shortfall(spectrum) / self.repeats / effective_count(search.num_averaged)
            level = remaining < self.tolerance + error
            settled = search.num_averaged >= _FEWEST_AVERAGED_ROUNDS
            sharp = spectrum.errors < _CURVATURE_ERROR * jnp.abs(spectrum.curvatures)
            precise = (error < _SAFETY * self.tolerance) & sharp.all()
        spent = (search.rounds >= self.max_rounds) | (search.failures >= _PATIENCE)
        measured = settled & precise & (level | (not self.moves))
        flat_for_good = search.rounds > 12 if self.is_exact and self.moves else True
        return first_that_holds(
            (measured & level & curved & ~blocked, Verdict.CONVERGED),
            (~spent & ~(measured & ~blocked & flat_for_good), Verdict.RUNNING),
            (blocked, Verdict.FAILED),
            (~level, Verdict.CLIMBING),
            (~curved, Verdict.FLAT),
            otherwise=Verdict.NOISY,
        )

    @eqx.filter_jit
    def conclude(self, search: Newton) -> tuple[Point, Matrix, Matrix]:
        """The estimate, with the `spread` and `flat` of an `Estimate`."""
        spectrum = search.curvature.spectrum()
        axes, curved = search.curvature.axes(spectrum), spectrum.is_curved()
        spread = jnp.where(curved, axes / jnp.sqrt(spectrum.magnitudes()), 0)
        measured = jnp.isfinite(search.good_value)
        # The last step has not been evaluated. Only one that merely averages can be trusted.
        trusted = (search.num_averaged > 1) & (search.failures == 0)
        trusted &= search.verdict != Verdict.FAILED
        point = jnp.where(trusted, search.trial, search.good)
        return point, jnp.where(measured, spread, jnp.nan), jnp.where(curved, 0, axes)


def _shortfall(slopes: Vector, spectrum: Spectrum) -> Scalar:
    """What a Newton step would gain."""
    return jnp.sum(slopes**2 / spectrum.magnitudes()) / 2


def _noise_shortfall(spectrum: Spectrum) -> Scalar:
    """What a Newton step from one estimate of the score gives away, on average."""
    return jnp.sum(spectrum.score_variances / spectrum.magnitudes()) / 2
