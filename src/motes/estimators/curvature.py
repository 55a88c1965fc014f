"""The curvature of a log-likelihood, from differences of noisy scores.

Everything is held in a basis whose vectors are about one standard error long. That makes the
probes the right size for parameters in any units, and keeps the matrices near the identity, where
float32 can invert them.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from motes.estimators.objective import Evaluations

Matrix = Float[Array, "size size"]
Vector = Float[Array, " size"]

# Noisy probes reach this many standard errors: far enough to rise above the noise, and no further,
# since the log-likelihood is not quite quadratic.
_SHORTEST_PROBE, _LONGEST_PROBE = 0.7, 2.0
# The most that the basis stretches or shrinks in one round.
_LARGEST_CHANGE = 16.0


class Spectrum(NamedTuple):
    """The principal directions of the information."""

    directions: Matrix
    curvatures: Vector
    errors: Vector
    """The standard error of each curvature."""
    score_variances: Vector
    """Of one estimate of the score, along each direction."""

    def is_curved(self) -> Bool[Array, " size"]:
        return self.curvatures > 2 * self.errors

    def magnitudes(self) -> Vector:
        """Curvatures that are safe to divide by."""
        return jnp.maximum(jnp.abs(self.curvatures), self.errors)


class Curvature(eqx.Module):
    """Running averages of the information, and of the noise in the score."""

    basis: Matrix
    information: Matrix
    noise: Matrix
    rounds: Float[Array, ""]
    """How many rounds the averages rest on."""
    resolution: Vector
    """The least change in each entry of the point that survives rounding."""
    is_exact: bool = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)

    def replace(self, **changes: Array) -> "Curvature":
        return dataclasses.replace(self, **changes)

    def grain(self) -> Vector:
        """The resolution along each vector of the basis, in units of its length."""
        return jnp.sum(jnp.abs(jnp.linalg.inv(self.basis / self.resolution[:, None])), 1)

    def _probe_sizes(self, score_variances: Vector) -> Vector:
        shortest = self.epsilon**0.25 if self.is_exact else _SHORTEST_PROBE
        wanted = jnp.maximum(2 * jnp.sqrt(score_variances), 100 * self.grain())
        return jnp.clip(wanted, shortest, _LONGEST_PROBE)

    def probes(self) -> Matrix:
        """Offsets in columns, to be added to a point and taken from it."""
        return self.basis * self._probe_sizes(jnp.diagonal(self.noise))

    def after(
        self,
        scores: Float[Array, "repeats size"],
        plus: Evaluations,
        minus: Evaluations,
    ) -> "Curvature":
        """Average in a round: repeated scores at a point, and one at either end of each probe."""
        sizes = self._probe_sizes(jnp.diagonal(self.noise))
        reached = plus.ok & minus.ok
        rows = _product(minus.scores - plus.scores, self.basis) / (2 * sizes[:, None])
        rows = jnp.where(reached[:, None], rows, self.information)
        centred = _product(scores - scores.mean(0), self.basis)
        noise = _product(centred.T, centred) / max(len(scores) - 1, 1)
        # Later rounds weigh more, since they were nearer the maximum and had a better basis.
        gain = 2 / (self.rounds + 2)
        averaged = self.replace(
            information=self.information + gain * ((rows + rows.T) / 2 - self.information),
            noise=self.noise + gain * (noise - self.noise),
            rounds=jnp.where(reached.all(), self.rounds + 1, jnp.maximum(self.rounds - 1, 0)),
        )
        return averaged._in_basis(jnp.diag(jnp.where(reached, 1, 0.25)))

    def spectrum(self) -> Spectrum:
        curvatures, directions = jnp.linalg.eigh(self.information)
        variances = jnp.sum(directions * _product(self.noise, directions), 0)
        sizes = self._probe_sizes(variances)
        errors = jnp.sqrt(variances / (2 * effective_count(self.rounds))) / sizes
        floor = 10 * self.epsilon / sizes * jnp.maximum(jnp.abs(curvatures).max(), 1)
        return Spectrum(directions, curvatures, jnp.maximum(errors, floor), variances)

    def axes(self, spectrum: Spectrum) -> Matrix:
        """The principal directions on the unconstrained scale, in columns."""
        return _product(self.basis, spectrum.directions)

    def rescaled(self, spectrum: Spectrum, limits: Vector) -> "Curvature":
        """Move to a basis that suits this spectrum, and stays within `limits` where it is flat."""
        magnitudes = jnp.clip(spectrum.magnitudes(), _LARGEST_CHANGE**-2, _LARGEST_CHANGE**2)
        relative = self.axes(spectrum) / limits[:, None]
        change = spectrum.directions / jnp.sqrt(magnitudes + jnp.sum(relative**2, 0))
        # Probes that were far too long measured nothing that is worth keeping.
        overshot = jnp.abs(spectrum.curvatures).max() > _LARGEST_CHANGE
        return self.replace(rounds=jnp.where(overshot, 0, self.rounds))._in_basis(change)

    def _in_basis(self, change: Matrix) -> "Curvature":
        information, noise = (
            _product(change.T, _product(matrix, change))
            for matrix in (self.information, self.noise)
        )
        return self.replace(
            basis=_product(self.basis, change), information=information, noise=noise
        )


def effective_count(count: Array) -> Array:
    """How many equally weighted rounds are worth `count` with weights 1, 2, 3 and so on."""
    count = jnp.maximum(count, 1)
    return 1.5 * count * (count + 1) / (2 * count + 1)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
