"""Why the log-likelihood is flat along a coordinate, and whether it rises further off.

A scale near 0 lies on a plateau of its logarithm, whether or not the maximum is there. So each flat
coordinate is scanned far to either side, with the others held. A higher value starts the search
again. Otherwise the sides on which the log-likelihood never falls name the cause.
"""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from motes.distributions.base import Scalar
from motes.estimators.base import Termination, first_that_holds
from motes.estimators.gradient_ascent.trust_region import compiled
from motes.estimators.objective import Evaluations, Theta
from motes.estimators.standard_errors.ridges import Inspection, Inspector

_MOST_SCANS = 10
_FIRST_DRAW = 2**25
_AT_CENTRE = 2


class Cause(enum.IntEnum):
    """Why the data do not determine a coordinate."""

    NONE = 0
    RIDGE = 1
    """The log-likelihood falls on both sides, unless other coordinates move too."""
    LOW_EDGE = 2
    HIGH_EDGE = 3
    NO_EFFECT = 4


class Scan(NamedTuple):
    """The scans so far."""

    causes: Int32[Array, " size"]
    is_due: Bool[Array, " size"]
    """Which coordinates have yet to be scanned."""
    best: Theta
    gain: Scalar
    """How much higher the log-likelihood clearly is at `best`, or 0."""
    termination: Int32[Array, ""]


def _termination(is_due: Array) -> Int32[Array, ""]:
    return first_that_holds((is_due.any(), Termination.RUNNING), otherwise=Termination.CONVERGED)


class Scanner(eqx.Module):
    """The rounds that scan the flat coordinates of one estimate, one coordinate in each round."""

    inspector: Inspector

    @compiled
    def start(self, inspection: Inspection) -> Scan:
        is_flat = inspection.is_flat
        is_due = is_flat & (jnp.cumsum(is_flat) <= _MOST_SCANS)
        # A filter may collapse on the way to an edge, which the profile nearby still shows.
        sides = jnp.where(self.inspector.region.has_units, 0, inspection.sides)
        causes = [Cause.NONE, Cause.LOW_EDGE, Cause.HIGH_EDGE]
        causes = jnp.select(
            [~is_flat, sides < 0, sides > 0], list(map(int, causes)), int(Cause.RIDGE)
        )
        return Scan(
            causes.astype(jnp.int32),
            is_due,
            self.inspector.point,
            jnp.zeros(()),
            _termination(is_due),
        )

    @compiled
    def plan(self, scan: Scan) -> tuple[Float[Array, "runs size"], Int32[Array, " runs"]]:
        region = self.inspector.region
        point = self.inspector.point
        coordinate = jnp.argmax(scan.is_due)
        steps = np.arange(24 if region.is_exact else 6, dtype=np.float32)
        unit = jnp.minimum(self.inspector.conditional_errors, jnp.maximum(jnp.abs(point), 1))
        distances = jnp.where(
            region.has_units[coordinate], unit[coordinate] / 2 * 2.5**steps, 1 + 1.5 * steps
        )
        shifts = jnp.concatenate([-distances, distances, jnp.zeros(_AT_CENTRE)])
        points = jnp.tile(point, (len(shifts), 1)).at[:, coordinate].add(shifts)
        draws = _FIRST_DRAW + coordinate * len(shifts) + jnp.arange(len(shifts))
        return points, draws.astype(jnp.int32)

    @compiled
    def update(self, scan: Scan, points: Array, evaluations: Evaluations) -> Scan:
        region, coordinate = self.inspector.region, jnp.argmax(scan.is_due)
        level = evaluations.values[-_AT_CENTRE:].mean()
        rises = jnp.where(evaluations.ok, evaluations.values - level, -jnp.inf)[:-_AT_CENTRE]
        noise = 20 * region.epsilon * (jnp.abs(level) + 100)
        noise += 0 if region.is_exact else 0.5 + 4 * jnp.sqrt(self.inspector.value_variance)
        # Far out on a plateau the arithmetic may fail, which is no fall.
        sides, ok = rises.reshape(2, -1), evaluations.ok[:-_AT_CENTRE].reshape(2, -1)
        is_level = jnp.all(~ok | (sides > -2 - noise), 1) & ok[:, :4].all(1)
        causes = [Cause.NO_EFFECT, Cause.LOW_EDGE, Cause.HIGH_EDGE]
        cause = jnp.select(
            [is_level.all(), *is_level], list(map(int, causes)), scan.causes[coordinate]
        )
        is_higher = jnp.isfinite(level) & (rises.max() > jnp.maximum(scan.gain, noise + 1e-2))
        is_due = scan.is_due.at[coordinate].set(False)
        return Scan(
            scan.causes.at[coordinate].set(cause.astype(jnp.int32)),
            is_due,
            jnp.where(is_higher, points[jnp.argmax(rises)], scan.best),
            jnp.where(is_higher, rises.max(), scan.gain),
            _termination(is_due),
        )
