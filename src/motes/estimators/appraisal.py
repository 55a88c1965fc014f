"""What every offline estimator does at the end: measure the point that it reached."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.newton import Newton, SecondOrder
from motes.estimators.objective import Objective, Point
from motes.estimators.search import Estimate, History, Verdict, first_that_holds, run_search
from motes.estimators.surface import MOST_FOR_SURFACE, Scatter, Surface
from motes.runtime.tracing import is_traced, select
from motes.runtime.watch import Watch

MOST_FOR_NEWTON = 50
"""A round of Newton's method costs four scores for each number being estimated."""

_FINAL_RUNS = 20
_MEASURING_ROUNDS = 100


class Stop(NamedTuple):
    """Where a search ended. A verdict of `RUNNING` leaves it to be judged."""

    point: Point
    verdict: Int32[Array, ""]
    status: Status
    history: History


def blank_history(objective: Objective, num_steps: int) -> History:
    size = len(objective.space.owners())
    return History.blank(num_steps, size if size <= MOST_FOR_NEWTON else None)


def report_start(objective: Objective, status: Status) -> None:
    """Raise if a first run found an error in the model, and warn if all of them collapsed."""
    worst = status.worst()
    objective.report(select(status.ok.any() & ~worst.is_error(), Status.clean(), worst))


def second_order(objective: Objective, moves: bool, tolerance: float, rounds: int) -> SecondOrder:
    space = objective.space
    has_units = jnp.asarray(space.has_units())
    return SecondOrder(has_units, space.epsilon(), objective.is_exact, moves, tolerance, rounds)


@eqx.filter_jit
def log_mean(runs: list[Float[Array, " some"]]) -> tuple[Scalar, Scalar]:
    """The logarithm of the mean of these likelihoods, and its jackknife standard error."""
    values = jnp.concatenate(runs)
    count, peak = len(values), jnp.max(values)
    if count == 1:
        return peak, jnp.zeros(())
    others = jax.nn.logsumexp(jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, values - peak), 1)
    error = jnp.where(jnp.isfinite(others).all(), jnp.sqrt((count - 1) * others.var()), jnp.inf)
    return jax.nn.logsumexp(values) - math.log(count), error


def _final_value(
    objective: Objective, runs: Callable[[Array, int], Array], width: int
) -> tuple[Scalar, Scalar]:
    """From fresh runs, in calls of the shape that is already compiled."""
    count = 1 if objective.is_exact else _FINAL_RUNS
    each, calls = min(count, width), -(-count // width)
    numbers = -2 * width * (1 + jnp.arange(calls, dtype=jnp.int32))
    if not is_traced(objective):
        return log_mean([runs(number, each) for number in numbers])
    return log_mean([jax.lax.map(lambda number: runs(number, each), numbers).ravel()])


def unmeasured(objective: Objective, stop: Stop, *, scores_width: int | None = None) -> Estimate:
    """With no standard errors. The runs are those with a score, if that is compiled at a width."""

    def runs(number: Array, count: int) -> Array:
        if scores_width is None:
            return objective.repeat_values(stop.point, number, count, values_width(objective))[0]
        return objective.repeat(stop.point, number, count, scores_width).values

    value = _final_value(objective, runs, scores_width or values_width(objective))
    judged = first_that_holds(
        (stop.verdict == Verdict.RUNNING, Verdict.UNCHECKED), otherwise=stop.verdict
    )
    return Estimate(stop.point, *value, None, None, judged, stop.status, stop.history, stop)


def by_scores(objective: Objective, rounds: SecondOrder, stop: Stop, watch: Watch) -> Estimate:
    """After rounds of Newton's method, which add to the history."""

    def round_(search: Newton) -> Newton:
        return rounds.update(search, objective.evaluate(*rounds.plan(search)))

    stage = "Refining" if rounds.moves else "Measuring"
    search = run_search(round_, rounds.start(*stop), stage=stage, label=stage, watch=watch)
    point, spread, flat = rounds.conclude(search)
    stop = Stop(point, search.verdict, search.status, search.history)
    return unmeasured(objective, stop, scores_width=rounds.width)._replace(spread=spread, flat=flat)


def _surface(objective: Objective, point: Point, tolerance: float) -> Surface:
    space = objective.space
    has_units = jnp.asarray(space.has_units())
    return Surface(point, has_units, objective.is_exact, space.epsilon(), tolerance)


def values_width(objective: Objective) -> int:
    """The one shape in which a fit calls `Objective.values`."""
    origin = objective.space.origin()
    return _FINAL_RUNS if len(origin) > MOST_FOR_SURFACE else _surface(objective, origin, 0).width


def by_values(objective: Objective, stop: Stop, tolerance: float, watch: Watch) -> Estimate:
    """With no gradient."""
    if len(stop.point) > MOST_FOR_SURFACE:
        return unmeasured(objective, stop)
    surface = _surface(objective, stop.point, tolerance)

    def round_(scatter: Scatter) -> Scatter:
        found = objective.values(*surface.plan(objective, scatter))
        return surface.update(objective, scatter, *found)

    scatter = run_search(
        round_,
        surface.start(stop.verdict, stop.status),
        stage="Measuring",
        label="Measuring",
        watch=watch,
    )
    stop = stop._replace(verdict=scatter.verdict, status=scatter.status)
    return unmeasured(objective, stop)._replace(spread=scatter.spread, flat=scatter.flat)


def measured(objective: Objective, stop: Stop, tolerance: float, watch: Watch) -> Estimate:
    """By the score where that can be had. The history stays as the search left it."""
    if len(stop.point) > MOST_FOR_NEWTON or not objective.has_score():
        return by_values(objective, stop, tolerance, watch)
    rounds = second_order(objective, False, tolerance, _MEASURING_ROUNDS)
    scratch = stop._replace(history=History.blank(_MEASURING_ROUNDS, None))
    return by_scores(objective, rounds, scratch, watch)._replace(history=stop.history)


def check_start(objective: Objective) -> None:
    """`report_start` for an estimator that takes no scores."""
    origin, width = objective.space.origin(), values_width(objective)
    report_start(objective, objective.repeat_values(origin, jnp.int32(-width), 2, width)[1])
