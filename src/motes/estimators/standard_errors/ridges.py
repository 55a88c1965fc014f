"""Finding the directions that the data do not determine.

A finite difference leaves a curved ridge on both sides, and so reads it as a peak. The profile
likelihood follows the ridge. With C the covariance that the curvature gives, a peak has the profile

    max { l(x) : x_j = m_j + t } = l(m) - t^2 / (2 C_jj)

and a ridge has a level one (Raue and others 2009). So each suspect coordinate j is moved about two
standard errors each way, and Newton steps in the others find the crest there. Its height is then
compared with that parabola's, and so is its slope if there are scores.

Where the profile is flat, the column C e_j / sqrt(C_jj) is set apart, and C is conditioned on x_j.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from motes.distributions.base import Scalar
from motes.estimators.base import Termination, first_that_holds
from motes.estimators.gradient_ascent.regression import Matrix, Vector
from motes.estimators.gradient_ascent.stopping import GROWTH
from motes.estimators.gradient_ascent.trust_region import (
    Search,
    TrustRegion,
    compiled,
    frames,
    inverse_of,
)
from motes.estimators.objective import Evaluations, Theta
from motes.numerics.keys import Stream, derive
from motes.runtime.tracing import select

# A standard error of this many times `TrustRegion.longest` is flat with no further test. For a
# logarithm it is 2, or 1.35 with a particle filter, whose own bias makes a peak of an edge.
_WIDEST_IF_EXACT, _WIDEST = 4 / 3, 0.9
# A profile is flat if its sides fall on average by less than this share of what the curvature says,
# or on one side by less than this much log-likelihood.
_SHALLOW = 0.4
_LEVEL, _LEVEL_IF_EXACT = 0.25, 0.1
# Other coordinates follow one whose standard error is this many times what it would be given them.
_FOLLOWED = 2.5
_MOST_PROFILES, _MOST_NOISY_PROFILES = 10, 4
# The profiles may cost this share of what the search was allowed, or all that it left.
_SHARE_OF_WORK = 0.3
# They may cost this many times that while a likely ridge decides whether the fit converged.
_OVERRUN = 2
# The variance of a log-likelihood that is small enough for the profiles.
_QUIET = 0.1
_FIRST_DRAW = 2**24


class ProfileEnds(NamedTuple):
    """The two ends of one coordinate's profile, on their way to the crest."""

    coordinate: Int32[Array, ""]
    ends: Float[Array, "2 size"]
    steps: Float[Array, "2 size"]
    """The last Newton steps, in the basis."""
    gradients: Float[Array, "2 size"]
    """The gradients that those steps came from."""
    first_gradients: Float[Array, "2 size"]
    rounds: Int32[Array, ""]

    @classmethod
    def at(cls, coordinate: Array, ends: Array) -> "ProfileEnds":
        return cls(coordinate, ends, 0 * ends, 0 * ends, 0 * ends, jnp.int32(0))


class Inspection(NamedTuple):
    """The directions of uncertainty, as far as they have been sorted into flat and peaked."""

    spread: Matrix
    flat: Matrix
    basis: Matrix
    """The search's basis, less the flat directions."""
    is_flat: Bool[Array, " size"]
    is_peaked: Bool[Array, " size"]
    sides: Float[Array, " size"]
    """For a profile that is level on one side only, the sign of that side."""
    walk: ProfileEnds
    level: Scalar
    """The mean of the runs at the estimate itself."""
    best: Theta
    gain: Scalar
    """How much higher than the estimate the crest seems to be at `best`, or 0."""
    num_profiles: Int32[Array, ""]
    rounds: Int32[Array, ""]
    termination: Int32[Array, ""]
    """It is NOISY if the runs ran out before a likely ridge was told from a peak."""


class _Ends(NamedTuple):
    """What one round shows at the two ends of a profile."""

    ok: Bool[Array, "2"]
    on_crest: Bool[Array, "2"]
    gradients: Float[Array, "2 size"]
    first_gradients: Float[Array, "2 size"]
    noise: Float[Array, "2"]
    """The summed variance of the entries of each gradient."""
    expected: Float[Array, "2"]
    """The fall of the parabola."""
    falls: Float[Array, "2"]
    fall_error: Scalar
    slope_shares: Float[Array, "2"]
    """The slope of the profile, as a share of that of the parabola."""
    slope_errors: Float[Array, "2"]


def _direction(root: Matrix, coordinate: Array) -> Vector:
    """The unit vector along this coordinate's profile, in the columns of a root of C."""
    return root[coordinate] / (jnp.linalg.norm(root[coordinate]) + 1e-30)


def _conditioned(root: Matrix, coordinate: Array) -> Matrix:
    direction = _direction(root, coordinate)
    return (root - jnp.outer(root @ direction, direction)).at[coordinate].set(0)


def _across(vectors: Array, along: Vector) -> Array:
    return vectors - jnp.outer(vectors @ along, along)


def _on_crest(first: Array, latest: Array, along: Vector, noise: Array) -> Array:
    """The slope along the profile where the gradient across it is 0, by a secant through two."""
    change = _across(first - latest, along)
    lengths = jnp.sum(change**2, 1)
    share = jnp.where(lengths > 9 * noise + 1e-6, jnp.sum(change * latest, 1) / lengths, 0)
    return (latest - jnp.clip(share, -1, 1)[:, None] * (first - latest)) @ along


class Inspector(eqx.Module):
    """The rounds that follow the suspect profiles of one estimate."""

    region: TrustRegion
    point: Theta
    spread: Matrix
    basis: Matrix
    conditional_errors: Vector
    """The standard error of each coordinate, were all the others known."""
    width: Scalar
    num_particles: Int32[Array, ""]
    value_variance: Scalar
    max_runs: Scalar
    has_converged: Bool[Array, ""]
    """Whether the search converged, so that the fit's convergence rests on the profiles alone."""

    @staticmethod
    @compiled
    def after(region: TrustRegion, search: Search) -> "Inspector":
        spread = search.basis / jnp.sqrt(search.curvatures)
        effort = search.effort
        rule = region.rule
        # A profile falls by whole units, which a smaller filter can often see as well.
        variance = search.accuracy.value_variance
        shrinks = (GROWTH * variance < _QUIET) & (
            effort.num_particles >= GROWTH * rule.fewest_particles
        )
        factor = jnp.where(shrinks, GROWTH, 1)
        num_particles = (effort.num_particles // factor).astype(jnp.int32)
        work = jnp.maximum(_SHARE_OF_WORK * rule.max_work, rule.max_work - effort.work)
        return Inspector(
            region=region,
            point=search.estimate(),
            spread=spread,
            basis=search.basis,
            conditional_errors=1 / jnp.linalg.norm(inverse_of(spread), axis=0),
            width=search.width,
            num_particles=num_particles,
            value_variance=factor * variance,
            max_runs=work / num_particles,
            has_converged=search.termination == Termination.CONVERGED,
        )

    @property
    def _num_offsets(self) -> int:
        """How many finite differences give the gradient at each end, where there are no scores."""
        size = self.region.size
        return (
            0 if self.region.has_scores else size * (1 if self.region.is_exact else -(-3 // size))
        )

    @property
    def _num_repeats(self) -> int:
        """How many runs are at each end itself. Half as many are at the estimate.

        They alone give the heights, so their number grows with that of the finite differences.
        """
        return 2 if self.region.is_exact else 4 * max(-(-self._num_offsets // 6), 1)

    @compiled
    def start(self, search: Search) -> Inspection:
        is_measured, size = search.is_measured(), self.region.size
        nothing, zero, none = jnp.zeros(size, bool), jnp.int32(0), jnp.zeros(())
        walk = ProfileEnds.at(zero, jnp.zeros((2, size)))
        directions = self.spread, 0 * self.spread, self.basis, nothing, nothing, jnp.zeros(size)
        whole = Inspection(*directions, walk, none, self.point, none, zero, zero, zero)

        def widest(state: Inspection) -> tuple[Array, Array]:
            ratios = jnp.linalg.norm(state.spread, axis=1) / self.region.longest(search.anchor)
            return jnp.argmax(ratios), jnp.max(ratios)

        state = jax.lax.while_loop(
            lambda state: (
                is_measured
                & (widest(state)[1] > (_WIDEST_IF_EXACT if self.region.is_exact else _WIDEST))
            ),
            lambda state: self._set_apart(state, widest(state)[0]),
            whole,
        )
        state = self._next(state)
        goes_on = is_measured & self.region.rule.measures
        return state._replace(
            termination=jnp.where(goes_on, state.termination, Termination.CONVERGED.code())
        )

    def _set_apart(self, state: Inspection, coordinate: Array) -> Inspection:
        column = state.spread @ _direction(state.spread, coordinate)
        return state._replace(
            spread=_conditioned(state.spread, coordinate),
            flat=state.flat.at[:, coordinate].set(column),
            basis=_conditioned(state.basis, coordinate),
            is_flat=state.is_flat.at[coordinate].set(True),
        )

    def _next(self, state: Inspection) -> Inspection:
        """Start on the most suspect coordinate, or end if there is none.

        A ridge that bends on a coordinate's own scale, and is e wide, looks about sqrt(e) long.
        """
        errors = jnp.linalg.norm(state.spread, axis=1)
        scales = jnp.where(self.region.has_units, jnp.maximum(jnp.abs(self.point), 1), 1)
        inflation = errors / self.conditional_errors
        suspicion = jnp.maximum(2 * inflation * errors / scales, inflation / 3)
        suspicion = jnp.where(state.is_flat | state.is_peaked, 0, suspicion)
        coordinate = jnp.argmax(suspicion).astype(jnp.int32)

        shift = 2 * state.basis @ _direction(state.basis, coordinate)
        room_in_units = jnp.maximum(0.7 * jnp.abs(self.point), 3 * self.conditional_errors)
        room = jnp.where(self.region.has_units, room_in_units, 1.5)
        shift /= jnp.maximum(jnp.max(jnp.abs(shift) / room), 1)
        ends = self.point + jnp.stack([shift, -shift])
        most = _MOST_PROFILES if self.region.is_exact else _MOST_NOISY_PROFILES
        goes_on = (suspicion.max() > 1) & (state.num_profiles < most)
        return state._replace(
            walk=ProfileEnds.at(coordinate, ends),
            termination=first_that_holds(
                (goes_on, Termination.RUNNING), otherwise=Termination.CONVERGED
            ),
        )

    def _offsets(self, state: Inspection) -> Float[Array, "pairs size"]:
        """Offsets in the basis, which keep to the cross-section of the profile."""
        if not self._num_offsets:
            return jnp.zeros((0, self.region.size))
        key = derive(self.region.key, Stream.POINTS, _FIRST_DRAW + state.rounds)
        along = _direction(state.basis, state.walk.coordinate)
        return _across(frames(key, self._num_offsets, self.region.size), along)

    @compiled
    def plan(self, state: Inspection) -> tuple[Float[Array, "runs size"], Int32[Array, " runs"]]:
        differences = self.width * self._offsets(state) @ state.basis.T
        offsets = jnp.vstack(
            [jnp.zeros((self._num_repeats, len(self.point))), differences, -differences]
        )
        points = (state.walk.ends[:, None] + offsets).reshape(-1, len(self.point))
        points = jnp.vstack([points, jnp.tile(self.point, (self._num_repeats // 2, 1))])
        first = _FIRST_DRAW + state.rounds * len(points)
        return points, first + jnp.arange(len(points), dtype=jnp.int32)

    def _gradients(self, state: Inspection, evaluations: Evaluations) -> tuple[Array, Array]:
        """The gradient in the basis at each end, and the variance of each of its entries."""
        if self.region.has_scores:
            scores = evaluations.scores @ state.basis
            return scores.mean(1), scores.var(1, ddof=1) / self._num_repeats
        plus, minus = jnp.split(evaluations.values[:, self._num_repeats :], 2, 1)
        count = 2 * self._num_offsets
        gradients = (plus - minus) @ self._offsets(state) / (count * self.width)
        return gradients, jnp.full_like(gradients, self.value_variance / (count * self.width**2))

    def _stepped(self, state: Inspection, ends: _Ends) -> ProfileEnds:
        """Move each end towards the crest by a Newton step across the profile.

        Off the centre the curvature across the profile has changed, so a secant measures it.
        """
        walk, gradients, noise = state.walk, ends.gradients, ends.noise
        bend = jnp.sum(walk.steps * (walk.gradients - gradients), 1)
        lengths = jnp.sum(walk.steps**2, 1)
        gains = jnp.where((bend > 0) & (lengths > 9 * noise), jnp.clip(lengths / bend, 0.02, 4), 1)
        across = _across(gradients, _direction(state.basis, walk.coordinate))
        gains *= jnp.maximum(1 - noise / (jnp.sum(across**2, 1) + 1e-30), 0)
        steps = gains[:, None] * across
        largest = jnp.max(jnp.where(self.region.has_units, 0, jnp.abs(steps @ state.basis.T)), 1)
        steps /= jnp.maximum(jnp.maximum(largest, jnp.linalg.norm(steps, axis=1) / 4), 1)[:, None]
        points = walk.ends + steps @ state.basis.T
        return ProfileEnds(
            walk.coordinate, points, steps, gradients, ends.first_gradients, walk.rounds + 1
        )

    def _measured(self, state: Inspection, evaluations: Evaluations, level: Scalar) -> _Ends:
        walk, repeats = state.walk, self._num_repeats
        ok, along = evaluations.ok.all(1), _direction(state.basis, walk.coordinate)
        gradients, variances = self._gradients(state, evaluations)
        gradients, noise = jnp.where(ok[:, None], gradients, 0), variances.sum(1)
        distances = (walk.ends - self.point)[:, walk.coordinate]
        variance = jnp.sum(state.spread[walk.coordinate] ** 2)
        slopes = -distances / variance * jnp.linalg.norm(state.basis[walk.coordinate])
        gaps = jnp.sum(_across(gradients, along) ** 2, 1)
        error = jnp.sqrt(self.value_variance * (1 + 2 / (state.rounds + 1)) / repeats)
        first = jnp.where(walk.rounds == 0, gradients, walk.first_gradients)
        return _Ends(
            ok=ok,
            on_crest=ok & (gaps < (1e-2 if self.region.is_exact else 0.1) * slopes**2 + 2 * noise),
            gradients=gradients,
            first_gradients=first,
            noise=noise,
            expected=distances**2 / (2 * variance),
            falls=jnp.where(ok, level - evaluations.values[:, :repeats].mean(1), jnp.inf),
            fall_error=error + 4 * self.region.epsilon * jnp.abs(level),
            slope_shares=_on_crest(first, gradients, along, noise) / slopes,
            slope_errors=jnp.sqrt(variances @ along**2) / jnp.abs(slopes),
        )

    def _shape(self, ends: _Ends, count: Array) -> tuple[Array, Array, Array]:
        """Whether each end is level, whether each is shallow, and whether the profile peaks."""
        expected, falls, errors = ends.expected, ends.falls, ends.fall_error
        little = jnp.minimum(_LEVEL_IF_EXACT if self.region.is_exact else _LEVEL, expected / 4)
        # A point off the crest is lower, so a high one shows a level profile wherever it is.
        is_level = falls + errors < little
        is_shallow = (falls < _SHALLOW * expected) & (falls + 2 * errors < expected)
        # The two ends together give the curvature of a chord.
        is_shallow |= (falls.mean() < _SHALLOW * expected) & (falls.mean() + 3 * errors < expected)
        if self.region.has_scores and not self.region.is_exact:
            # This is the fall of a profile that starts as the parabola, and ends with that slope.
            falls, errors = expected * (5 * ends.slope_shares + 1) / 6, expected * ends.slope_errors
            is_low = ends.on_crest & (count > 0) & (falls + 2 * errors < expected)
            is_level |= is_low & (falls < jnp.minimum(_LEVEL, expected / 2))
            is_shallow |= is_low & (falls < _SHALLOW * expected)
            # A precise height is the safer guide, as the slope changes fast near the crest.
            falls = jnp.minimum(falls, ends.falls + errors + ends.fall_error)
        least = jnp.where(ends.on_crest, falls - errors, -jnp.inf)
        is_peaked = jnp.any(least > _SHALLOW * expected) & jnp.all(~ends.ok | (least > little))
        return is_level, is_shallow, is_peaked

    @compiled
    def update(self, state: Inspection, evaluations: Evaluations) -> Inspection:
        walk, num_runs, at_centre = state.walk, len(evaluations.values), self._num_repeats // 2
        level = state.level + (evaluations.values[-at_centre:].mean() - state.level) / (
            state.rounds + 1
        )
        evaluations = jax.tree.map(lambda x: jnp.stack(jnp.split(x[:-at_centre], 2)), evaluations)
        ends = self._measured(state, evaluations, level)
        is_level, is_shallow, is_peaked = self._shape(ends, walk.rounds)
        # A coordinate that others follow may be on a ridge, whose crest takes more steps to find.
        error = jnp.linalg.norm(state.spread[walk.coordinate])
        is_followed = error > _FOLLOWED * self.conditional_errors[walk.coordinate]
        decides = is_followed & self.has_converged & ~state.is_flat.any()
        allowed = jnp.where(decides, _OVERRUN, 1) * self.max_runs
        is_spent = (state.rounds > 0) & ((state.rounds + 2) * num_runs > allowed)
        most = 15 if self.region.is_exact else jnp.where(is_followed, 9, 3)
        is_last = is_spent | (walk.rounds >= most)
        # A profile that is shallow on one side and steep on the other is a skewed peak.
        is_ridge = is_shallow.any() & jnp.all(is_shallow | (is_last & ~ends.on_crest))
        is_flat = is_level.any() | is_ridge
        # The walk goes on to the crest of a level end, which may prove higher than the estimate.
        is_over = (is_flat & jnp.all(~is_level | ends.on_crest)) | (is_peaked & ~is_flat) | is_last

        # The first end lies above the estimate.
        side = jnp.sum(jnp.array([1, -1]) * is_level) * ~(is_shallow.all() | is_followed)
        flat = state._replace(sides=state.sides.at[walk.coordinate].set(side))
        # Coordinates that move with this one have all but the same profile.
        moved = jnp.abs(state.spread @ _direction(state.spread, walk.coordinate))
        alike = moved >= 0.9 * jnp.linalg.norm(state.spread, axis=1)
        peaked = state._replace(is_peaked=state.is_peaked | alike)
        classified = select(is_flat, self._set_apart(flat, walk.coordinate), peaked)
        classified = self._next(classified._replace(num_profiles=state.num_profiles + 1))
        new = select(is_over, classified, state._replace(walk=self._stepped(state, ends)))

        gain = -ends.falls.min()
        is_higher = gain > jnp.maximum(state.gain, ends.fall_error + self.region.rule.tolerance / 4)
        return new._replace(
            level=level,
            best=jnp.where(is_higher, walk.ends[jnp.argmin(ends.falls)], state.best),
            gain=jnp.where(is_higher, gain, state.gain),
            rounds=state.rounds + 1,
            termination=first_that_holds(
                (is_spent & is_followed & ~is_flat & ~is_peaked, Termination.NOISY),
                (is_spent, Termination.CONVERGED),
                otherwise=new.termination,
            ),
        )

    def share_done(self, state: Inspection) -> Array:
        return (state.num_profiles + 1 - 0.5**state.walk.rounds) / (state.num_profiles + 2)
