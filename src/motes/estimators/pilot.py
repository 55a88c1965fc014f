"""Pilot runs near the maximum, which choose between the gradients and log-likelihood values alone.

The runs first find the scale. Each of P directions is stretched until the log-likelihood clearly
falls along it, by d say, and a standard error is then 1 / sqrt(2 d) of that length. In those units
they measure

    v   the variance of a log-likelihood
    s   the variance of an entry of the gradient, for each candidate gradient
    c   the cost of a gradient, in runs of the filter

For equal precision in the estimate and the curvature, the costs of a search on values and of one on
gradients are about in the ratio of v (1 + P / 2) to s c.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from motes.estimators.base import FitEstimate, Job, Termination, Used
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.objective import Objective, Theta
from motes.gradients.mop import RisingMOP

GRADIENTS = (Used.MOP, Used.DISCOUNTED)
GRADIENT_RUNS = 6
_VALUE_RUNS, _FIRST_DRAW = 8, 2**28
_STRETCH, _MOST_STRETCHES = 3.0, 6
# No finite difference moves a logarithm or a logit further than this.
_FURTHEST = 1.5
# The bias that discounting brings is worth this factor in variance.
_DISCOUNT_PENALTY = 2.0
# A score has heavy tails, which a few runs miss, so a gradient has to win by this factor.
_MARGIN = 2.0


class Pilot(NamedTuple):
    """What the runs have shown so far."""

    level: Float[Array, ""]
    """The mean log-likelihood at the point."""
    value_variance: Float[Array, ""]
    basis: Matrix
    is_scaled: Bool[Array, " size"]
    costs: Float[Array, " gradients"]
    """The variance times the cost of each gradient, or NaN until it is measured."""
    rounds: Int32[Array, ""]
    filters: Float[Array, ""]
    """The cost so far, in runs of the filter."""
    termination: Int32[Array, ""]

    def choice(self, *, needs_gradient: bool) -> Used:
        by_values = (
            np.inf if needs_gradient else self.value_variance * (1 + len(self.basis) / 2) / _MARGIN
        )
        if not len(self.costs) or (not needs_gradient and by_values <= self.costs.min()):
            return Used.VALUES
        return GRADIENTS[int(self.costs.argmin())]


def with_gradient(objective: Objective, choice: Used) -> Objective:
    gradient = None if choice == Used.VALUES else RisingMOP(choice == Used.DISCOUNTED)
    return dataclasses.replace(objective, gradient=gradient)


def run(
    objective: Objective, job: Job, start: FitEstimate, basis: Matrix, has_gradients: bool
) -> Pilot:
    size, zero = len(basis), jnp.zeros(())

    def advance(old: Pilot) -> Pilot:
        if old.rounds == 0:
            new = _with_level(objective, start.point, old)
        elif not old.is_scaled.all():
            new = _stretched(objective, start.point, old)
        else:
            new = _with_next_gradient(objective, start.point, old)
        is_over = new.is_scaled.all() and not jnp.isnan(new.costs).any()
        termination = Termination.CONVERGED if is_over else Termination.RUNNING
        return new._replace(rounds=old.rounds + 1, termination=termination.code())

    def share(pilot: Pilot) -> float:
        has_cost = ~np.isnan(np.asarray(pilot.costs))
        return float(np.mean([pilot.rounds > 0, pilot.is_scaled.mean(), *has_cost]))

    costs = jnp.full(len(GRADIENTS) * has_gradients, jnp.nan, float)
    fresh = Pilot(
        zero,
        zero,
        basis,
        jnp.zeros(size, bool),
        costs,
        jnp.int32(0),
        zero,
        Termination.RUNNING.code(),
    )
    return job.run(
        advance,
        fresh,
        stage="pilot",
        label="Measuring the noise",
        estimate=lambda _: start,
        share=share,
    )


def _with_level(objective: Objective, point: Theta, pilot: Pilot) -> Pilot:
    runs = objective.repeated(point, _FIRST_DRAW, _VALUE_RUNS, False)
    values = np.asarray(runs.values, float)[np.asarray(runs.ok)]
    if len(values) < 3:
        return pilot._replace(value_variance=pilot.level + jnp.inf, is_scaled=~pilot.is_scaled)
    level, variance = (jnp.asarray(one, float) for one in (values.mean(), values.var(ddof=1)))
    return pilot._replace(level=level, value_variance=variance, filters=pilot.filters + _VALUE_RUNS)


def _stretched(objective: Objective, point: Theta, pilot: Pilot) -> Pilot:
    unscaled, basis = np.flatnonzero(~np.asarray(pilot.is_scaled)), np.array(pilot.basis)
    offsets = _STRETCH * basis[:, unscaled].T
    overshoot = np.max(np.where(objective.space.has_units(), 0, np.abs(offsets)), 1) / _FURTHEST
    offsets /= np.maximum(overshoot, 1)[:, None]
    draws = (
        _FIRST_DRAW
        + 2 * len(basis) * int(pilot.rounds)
        + _VALUE_RUNS
        + np.arange(2 * len(unscaled))
    )
    runs = objective.runs(
        point + np.vstack([offsets, -offsets]), jnp.asarray(draws, jnp.int32), False
    )
    falls = np.asarray(pilot.level - runs.values).reshape(2, -1)
    # Where the filter fails, or meets a cliff, the other side is the better guide.
    falls = np.where(np.asarray(runs.ok).reshape(2, -1), falls, np.inf)
    fall = np.minimum(falls.mean(0), 50 + 4 * np.abs(falls.min(0)))
    is_clear = fall > 2 + 3 * np.sqrt(float(pilot.value_variance))
    basis[:, unscaled] = offsets.T / np.sqrt(np.where(is_clear, 2 * np.minimum(fall, 1e4), 1))
    is_scaled = is_clear | (overshoot >= 1) | (int(pilot.rounds) >= _MOST_STRETCHES)
    return pilot._replace(
        basis=jnp.asarray(basis),
        is_scaled=pilot.is_scaled.at[unscaled].set(is_scaled),
        filters=pilot.filters + len(draws),
    )


def _with_next_gradient(objective: Objective, point: Theta, pilot: Pilot) -> Pilot:
    place = int(np.isnan(np.asarray(pilot.costs)).argmax())
    candidate = with_gradient(objective, GRADIENTS[place])
    runs = candidate.repeated(point, _FIRST_DRAW, GRADIENT_RUNS, True)
    gradient_cost = candidate.gradient_cost()
    scores = np.asarray(runs.scores, float)[np.asarray(runs.ok)] @ np.asarray(pilot.basis)
    cost = scores.var(0, ddof=1).mean() * gradient_cost if len(scores) >= 3 else np.inf
    cost *= _DISCOUNT_PENALTY if GRADIENTS[place] == Used.DISCOUNTED else 1
    return pilot._replace(
        costs=pilot.costs.at[place].set(cost), filters=pilot.filters + GRADIENT_RUNS * gradient_cost
    )
