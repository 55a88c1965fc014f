"""Standard errors and a verdict from values of the log-likelihood alone.

Each round evaluates it at points scattered about the estimate, and fits a quadratic by least
squares. The scatter is rescaled until it is about a standard error wide in every direction.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.curvature import Matrix, Spectrum
from motes.estimators.objective import Objective, Point
from motes.estimators.search import Verdict, first_that_holds
from motes.kernels import draws
from motes.kernels.keys import Stream, derive
from motes.kernels.small import product
from motes.runtime.tracing import select

MOST_FOR_SURFACE = 20
"""A quadratic in P numbers has about P^2 / 2 coefficients, each of which takes several runs."""

_MOST_ROUNDS = 20
_RUNS_PER_COEFFICIENT = 6
_FEWEST_RUNS = 60
_LARGEST_CHANGE = 8.0
# The scatter is kept once no curvature in its units is clearly this many times off 1.
_SLACK = 2.5
# The relative errors in a curvature that end the rounds, and that will do when they run out.
_SHARP, _PASSABLE = 0.15, 0.35
# In standard errors. Without noise, a narrow scatter keeps the fit near the curvature at the peak.
_EXACT_WIDTH, _NOISY_WIDTH = 0.15, 0.9


class Scatter(NamedTuple):
    """The normal equations of the runs since the basis last changed."""

    basis: Matrix
    gram: Float[Array, "terms terms"]
    moments: Float[Array, " terms"]
    squares: Scalar
    level: Scalar
    """What is taken from each value, so that the sums keep their precision."""
    spread: Matrix
    flat: Matrix
    rounds: Int32[Array, ""]
    verdict: Int32[Array, ""]
    status: Status


class Surface(eqx.Module):
    """Rounds of runs about one point."""

    point: Point
    has_units: Bool[Array, " size"]
    is_exact: bool = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @property
    def _num_terms(self) -> int:
        return (len(self.point) + 1) * (len(self.point) + 2) // 2

    @property
    def width(self) -> int:
        """Runs in a round."""
        return max(_RUNS_PER_COEFFICIENT * self._num_terms, _FEWEST_RUNS)

    @property
    def _reach(self) -> float:
        return _EXACT_WIDTH if self.is_exact else _NOISY_WIDTH

    @eqx.filter_jit
    def start(self, verdict: Array, status: Status) -> Scatter:
        lengths = jnp.where(self.has_units, 0.05 * jnp.maximum(jnp.abs(self.point), 0.1), 0.2)
        basis, terms, none = jnp.diag(lengths), jnp.zeros(self._num_terms), jnp.zeros(())
        unknown = (basis * jnp.nan, 0 * basis)
        return Scatter(
            basis, jnp.diag(terms), terms, none, none, *unknown, jnp.int32(0), verdict, status
        )

    def _design(self, objective: Objective, scatter: Scatter) -> Float[Array, "runs size"]:
        key = derive(objective.call.key, Stream.POINTS, scatter.rounds)
        half = jnp.clip(draws.normal(key, (self.width // 2, len(self.point)), float), -2, 2)
        return jnp.vstack([half, -half])

    @eqx.filter_jit
    def plan(self, objective: Objective, scatter: Scatter) -> tuple[Array, Array, Array]:
        """The arguments of `Objective.values` for the next round."""
        offsets = product(self._reach * self._design(objective, scatter), scatter.basis.T)
        numbers = -(2**20) - scatter.rounds * self.width - jnp.arange(self.width, dtype=jnp.int32)
        return self.point + offsets, numbers, jnp.int32(self.width)

    @eqx.filter_jit
    def update(self, objective: Objective, old: Scatter, values: Array, status: Status) -> Scatter:
        ok, design = status.ok, self._design(objective, old)
        level = jnp.where(old.gram[0, 0] > 0, old.level, jnp.mean(values, where=ok))
        terms = jnp.where(ok[:, None], jnp.hstack([_linear(design), _quadratic(design)]), 0)
        heights = jnp.where(ok, values - level, 0)
        new = old._replace(
            gram=old.gram + product(terms.T, terms),
            moments=old.moments + jnp.sum(terms * heights[:, None], 0),
            squares=old.squares + jnp.sum(heights**2),
            level=level,
            rounds=old.rounds + 1,
            status=select(ok.all(), old.status, status.worst()),
        )
        spectrum, slopes = self._fitted(new)
        axes, curved = product(old.basis, spectrum.directions), spectrum.is_curved()
        blocked = 4 * ok.sum() < 3 * len(ok)

        limits = jnp.where(self.has_units, 1e4 * (jnp.abs(self.point) + 1), 1.5)
        room = 1 / jnp.max(jnp.abs(axes) / limits[:, None], 0)
        sizes, errors = jnp.abs(spectrum.curvatures), spectrum.errors
        stretch = jnp.clip(spectrum.magnitudes() ** -0.5, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        stretch = jnp.minimum(stretch, room)
        too_long, too_short = (
            sizes - 2 * errors > _SLACK,
            (sizes + errors < 1 / _SLACK) & (room > 1.3),
        )
        rescales = blocked | jnp.any(too_long | too_short)

        noise = jnp.sum(spectrum.score_variances / spectrum.magnitudes()) / 2
        is_level = jnp.sum(slopes**2 / spectrum.magnitudes()) / 2 < self.tolerance + 3 * noise
        spent = new.rounds >= _MOST_ROUNDS
        precise = jnp.all(errors < jnp.where(spent, _PASSABLE, _SHARP) * sizes) & ~rescales
        verdict = first_that_holds(
            (precise & is_level & curved.all(), Verdict.CONVERGED),
            (~spent & ~precise, Verdict.RUNNING),
            (blocked, Verdict.FAILED),
            (~is_level, Verdict.CLIMBING),
            (~curved.all(), Verdict.FLAT),
            otherwise=Verdict.NOISY,
        )
        spread = jnp.where(curved, axes / jnp.sqrt(spectrum.magnitudes()), 0)
        spread, flat = jnp.where(blocked, jnp.nan, spread), jnp.where(curved | blocked, 0, axes)
        new = new._replace(spread=spread, flat=flat, verdict=verdict)
        afresh = new._replace(
            basis=jnp.where(blocked, old.basis / 2, axes * stretch),
            gram=jnp.zeros_like(new.gram),
            moments=jnp.zeros_like(new.moments),
            squares=jnp.zeros(()),
        )
        return select(rescales, afresh, new)

    def _fitted(self, scatter: Scatter) -> tuple[Spectrum, Array]:
        """The curvatures in the basis, and the slope along each principal direction."""
        size, inverse = len(self.point), jnp.linalg.inv(scatter.gram)
        fitted = jnp.sum(inverse * scatter.moments, 1)
        misfit = jnp.maximum(scatter.squares - fitted @ scatter.moments, 0)
        variance = misfit / (scatter.gram[0, 0] - self._num_terms)
        variance += (4 * self.epsilon * (jnp.abs(scatter.level) + 1)) ** 2
        lower = jnp.zeros((size, size)).at[np.tril_indices(size)].set(fitted[size + 1 :])
        curvatures, directions = jnp.linalg.eigh(-(lower + lower.T))

        def variances(contrasts: Array, terms: slice) -> Array:
            return variance * jnp.sum(product(contrasts, inverse[terms, terms]) * contrasts, 1)

        errors = jnp.sqrt(variances(2 * _quadratic(directions.T), slice(size + 1, None)))
        in_slopes = variances(directions.T, slice(1, size + 1)) / self._reach**2
        slopes = jnp.sum(directions * fitted[1 : size + 1, None], 0) / self._reach
        area = self._reach**2
        return Spectrum(directions, curvatures / area, errors / area, in_slopes), slopes


def _linear(design: Array) -> Array:
    return jnp.pad(design, ((0, 0), (1, 0)), constant_values=1)


def _quadratic(design: Array) -> Array:
    rows, columns = np.tril_indices(design.shape[1])
    return design[:, rows] * design[:, columns]
