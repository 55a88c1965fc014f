"""How every offline fit ends: the trust-region search, the checks of its peak, and the final value.

The search either maximises, or only measures the curvature at a point that another method reached.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.base import (
    MOST_MEASURED,
    FitEstimate,
    FitHistory,
    Job,
    Termination,
    first_that_holds,
)
from motes.estimators.gradient_ascent import far_starts, laplace_starts, score_bias
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.gradient_ascent.stopping import GROWTH, StoppingRule
from motes.estimators.gradient_ascent.trust_region import Search, TrustRegion, compiled
from motes.estimators.objective import Objective, Theta
from motes.estimators.standard_errors.plateaus import Scan, Scanner
from motes.estimators.standard_errors.ridges import Inspection, Inspector
from motes.runtime import devices, threads
from motes.runtime.compiling import filter_jit
from motes.runtime.resuming import have_one_layout
from motes.runtime.tracing import concrete, select

MOST_BY_VALUES = 30
"""A quadratic in P numbers has about P^2 / 2 coefficients, each of which takes several runs."""
FINAL_RUNS = 20

_MOST_PARTICLES = 64_000
_SMALLEST_FILTER, _CHEAP_FILTER = 100, 250
# Below this many rows times parameters, a cheaper filter saves less than it takes to compile.
_SMALL_PROBLEM = 1000
# With three parameters, a filter of 1e9 operations, or some 30 ms, may be run about 1,700 times.
_BUDGET, _FEWEST_RUNS = 7e14, 90
# Values need runs in proportion to the square of the parameters, which the budget is not.
_OVERTIME_FOR_VALUES = 1.5
_RESTARTS, _ROUNDS_TO_RESTART = 2, 10
_FINAL_DRAW, _FIRST_DRAW = 2**26, 2**27


class Plan(NamedTuple):
    """How one search is to run."""

    has_scores: bool
    tolerance: float
    max_rounds: int = 100
    moves: bool = True
    """If false, the search only measures the point that it is given."""
    doubts_scores: bool = False
    """Whether to test the scores against finite differences."""
    starts_cheap: bool = False
    """Whether the first rounds may use a smaller filter."""
    basis: Matrix | None = None
    """A guess at directions that are one standard error long."""
    max_runs: float = math.inf
    """The most runs to spend, counted at the objective's own number of particles."""
    allows_overtime: bool = True
    """Whether a search on values may spend more, while only noise stands in its way."""


def budget(objective: Objective) -> float:
    """How many runs of this filter a fit that chooses its own filters may spend on its search.

    It falls as the root of a run's work, so a dearer model gets more time, but fewer runs.
    """
    size = objective.size + 1
    return max(_FEWEST_RUNS * size, math.sqrt(size * _BUDGET / objective.work()))


def _region(objective: Objective, job: Job, plan: Plan) -> tuple[TrustRegion, int]:
    """The search's settings, and the particles that it starts with."""
    space, given = objective.space, objective.num_particles
    first = most = given
    if objective.is_resizable():
        if job.chooses_size and plan.moves:
            most = _MOST_PARTICLES
        if plan.starts_cheap and objective.num_rows * objective.size >= _SMALL_PROBLEM:
            cheap = max(min(given // GROWTH, _CHEAP_FILTER), objective.fewest_particles())
            first = cheap if _SMALLEST_FILTER <= cheap < given else given
    rule = StoppingRule(
        tolerance=jnp.asarray(plan.tolerance, float),
        moves=jnp.asarray(plan.moves),
        measures=jnp.asarray(job.measures),
        fewest_particles=jnp.int32(given),
        most_particles=jnp.int32(most),
        max_rounds=jnp.int32(plan.max_rounds),
        max_work=jnp.asarray(plan.max_runs * given, float),
        overtime=_OVERTIME_FOR_VALUES if plan.allows_overtime and not plan.has_scores else 1.0,
    )
    region = TrustRegion(
        has_units=jnp.asarray(space.has_units()),
        key=objective.call.key,
        rule=rule,
        epsilon=space.epsilon(),
        is_exact=objective.is_exact,
        has_scores=plan.has_scores,
        doubts_scores=plan.doubts_scores and not objective.is_exact,
    )
    return region, first


def _first_search(
    region: TrustRegion, job: Job, plan: Plan, start: FitEstimate, size: int
) -> Search:
    """A search from this estimate, with what it can use of the one in the job's state."""
    history = start.history if plan.moves else FitHistory.blank(plan.max_rounds, len(start.point))
    fresh = region.start(start.point, plan.basis, jnp.int32(size), history)
    if job.state is None or (old := job.state.search) is None:
        return fresh
    effort = old.effort._replace(rounds=fresh.effort.rounds, work=fresh.effort.work)
    renewed = old._replace(
        effort=effort, termination=fresh.termination, status=fresh.status, history=history
    )
    if job.is_same_problem and have_one_layout(renewed, fresh):
        has_failed = old.termination in (Termination.FAILED, Termination.BIASED)
        if (start.point == job.state.point).all() and not has_failed:
            return renewed if plan.moves else renewed._replace(centre=start.point)
    if plan.basis is not None:
        return fresh
    return region.start(start.point, old.basis, jnp.int32(size), history)


class _Attempt(NamedTuple):
    """One search, and the checks of where it ended."""

    search: Search
    inspection: Inspection
    scan: Scan
    restarts: Array


def ascend(objective: Objective, job: Job, plan: Plan, start: FitEstimate) -> FitEstimate:
    """Search from this estimate, whose history needs room for the rounds if the search moves."""
    region, size = _region(objective, job, plan)
    # While this thread compiles the first filter, others compile the update and the full filter.
    waits: list[Callable[[], object]] = []

    def estimate_of(search: Search) -> FitEstimate:
        return _estimate_of(search, start, plan.moves)

    def round_(search: Search) -> Search:
        points, draws = region.plan(search)
        sized = objective.resized(search.effort.num_particles)
        if concrete(search.effort.rounds) == 0:
            waits.append(threads.beside(lambda: region.rehearse(search, points)))
        evaluations = sized.runs(points, draws, plan.has_scores)
        while waits:
            waits.pop()()
        return region.update(search, points, evaluations)

    def attempt(search: Search, restarts: Array) -> _Attempt:
        label = "Searching" if plan.moves else "Measuring"
        search = job.run(
            round_,
            search,
            stage="trust region",
            label=label,
            estimate=estimate_of,
            share=region.share_done,
        )
        return _Attempt(
            search, *_checks(objective, job, region, search, estimate_of(search)), restarts
        )

    def should_restart(last: _Attempt) -> Array:
        search, has_gain = last.search, last.scan.gain > 0
        # The spurious curvature of a curved ridge hides a gentle rise along it.
        has_gain |= (last.inspection.gain > 0) & (2 * search.effort.work < region.rule.max_work)
        has_rounds = search.effort.rounds + _ROUNDS_TO_RESTART <= plan.max_rounds
        return has_gain & has_rounds & (last.restarts < _RESTARTS) & plan.moves

    def restarted(last: _Attempt) -> Search:
        search = last.search
        far, near = (
            region.start(point, basis, search.effort.num_particles, search.history)
            for point, basis in ((last.scan.best, None), (last.inspection.best, search.basis / 2))
        )
        fresh = select(last.scan.gain > 0, far, near)
        return fresh._replace(effort=search.effort._replace(rounds_at_size=jnp.int32(0)))

    has_searched = job.state is not None and job.state.search is not None
    if plan.starts_cheap and not has_searched and not objective.is_traced():
        is_alone = not devices.spans_processes() and concrete(start.point) is not None
        if size < objective.num_particles and is_alone:
            waits.append(threads.beside(functools.partial(objective.compile, start.point, True)))
        may_approximate = is_alone and plan.has_scores and plan.basis is None
        if may_approximate and (approximate := laplace_starts.cheaper(objective, region, size)):
            start, basis = laplace_starts.improved(objective, approximate, job, region, start)
            plan = plan._replace(basis=basis)
        start = far_starts.mended(objective, job, region, start)
    search = _first_search(region, job, plan, start, size)
    if not plan.moves:
        search = search._replace(termination=start.termination)
    if objective.is_traced() or concrete(search.centre) is None:
        # One loop serves the first attempt too, so that the filter is compiled no more often.
        shapes = jax.eval_shape(attempt, search, jnp.int32(0))
        blank = jax.tree.map(jnp.zeros_like, shapes)._replace(restarts=jnp.int32(-1))
        last = jax.lax.while_loop(
            lambda last: (last.restarts < 0) | should_restart(last),
            lambda last: attempt(
                select(last.restarts < 0, search, restarted(last)), last.restarts + 1
            ),
            blank,
        )
    else:
        last = attempt(search, jnp.int32(0))
        while concrete(should_restart(last)):
            last = attempt(restarted(last), last.restarts + 1)
    search = last.search
    if plan.moves and concrete(search.height) == -jnp.inf:
        objective.report(search.status)
    result = _concluded(last, estimate_of(search), job.measures)
    has_converged = plan.moves and concrete(result.termination) == Termination.CONVERGED
    if (
        has_converged
        and plan.has_scores
        and score_bias.is_shown(objective, search, result.point, plan.tolerance)
    ):
        result = result._replace(termination=Termination.FEW_PARTICLES.code())
    if not plan.moves:
        result = result._replace(
            search=None, status=select(search.status.ok, start.status, search.status)
        )
    return with_log_likelihood(objective.resized(search.effort.num_particles), result)


@compiled
def _estimate_of(search: Search, start: FitEstimate, moves: bool) -> FitEstimate:
    has_value = search.height > -jnp.inf
    return start._replace(
        point=search.estimate(),
        log_likelihood=jnp.where(has_value, search.height, start.log_likelihood),
        termination=search.termination,
        status=search.status,
        history=search.history if moves else start.history,
        search=search,
        num_particles=search.effort.num_particles,
    )


def _checks(
    objective: Objective, job: Job, region: TrustRegion, search: Search, estimate: FitEstimate
) -> tuple[Inspection, Scan]:
    inspector = Inspector.after(region, search)
    scanner, objective = Scanner(inspector), objective.resized(inspector.num_particles)

    def follow_profile(state: Inspection) -> Inspection:
        return inspector.update(state, objective.runs(*inspector.plan(state), region.has_scores))

    def scan(state: Scan) -> Scan:
        points, draws = scanner.plan(state)
        return scanner.update(state, points, objective.runs(points, draws, False))

    inspection = job.run(
        follow_profile,
        inspector.start(search),
        stage="ridges",
        label="Following profiles",
        estimate=lambda _: estimate,
        share=inspector.share_done,
    )
    return inspection, job.run(
        scan,
        scanner.start(inspection),
        stage="plateaus",
        label="Scanning flat directions",
        estimate=lambda _: estimate,
        share=lambda state: 1 - state.is_due.sum() / jnp.maximum(inspection.is_flat.sum(), 1),
    )


@compiled
def _concluded(last: _Attempt, estimate: FitEstimate, measures: bool) -> FitEstimate:
    """The estimate with its termination and its uncertainty, given the checks of the peak."""
    search, inspection, scan, _ = last
    is_measured = search.is_measured() & (scan.gain == 0)
    is_level = search.accuracy.is_within(0.5)
    termination = first_that_holds(
        (scan.gain > 0, Termination.CLIMBING),
        (inspection.is_flat.any() & is_level & measures, Termination.FLAT),
        (
            (inspection.termination == Termination.NOISY)
            & (search.termination == Termination.CONVERGED),
            Termination.NOISY,
        ),
        otherwise=search.termination,
    )
    kind = (termination == Termination.NOISY) + 2 * (termination == Termination.BIASED)
    moved = jnp.argmax(scan.best != estimate.point).astype(jnp.int32)
    estimate = estimate._replace(worst=jnp.where(scan.gain > 0, moved, search.accuracy.worst[kind]))
    if not measures:
        return estimate._replace(termination=termination)
    return estimate._replace(
        spread=jnp.where(is_measured, inspection.spread, jnp.nan),
        flat=jnp.where(is_measured, inspection.flat, 0),
        causes=jnp.where(is_measured, scan.causes, 0),
        termination=termination,
    )


def measure(objective: Objective, job: Job, plan: Plan, reached: FitEstimate) -> FitEstimate:
    """Test another method's estimate for convergence and measure its errors, unless it failed."""
    is_open = reached.termination == Termination.CLIMBING
    if job.measures and len(reached.point) <= (
        MOST_MEASURED if plan.has_scores else MOST_BY_VALUES
    ):
        termination = first_that_holds(
            (is_open, Termination.RUNNING), otherwise=reached.termination
        )
        return ascend(
            objective, job, plan._replace(moves=False), reached._replace(termination=termination)
        )
    unmeasured = Termination.UNCHECKED if job.measures else Termination.NOT_ASKED
    termination = first_that_holds((is_open, unmeasured), otherwise=reached.termination)
    return with_log_likelihood(objective, reached._replace(termination=termination))


@filter_jit
def log_mean(values: Float[Array, " runs"]) -> tuple[Scalar, Scalar]:
    """The logarithm of the mean of these likelihoods, and its jackknife standard error."""
    count, peak = len(values), jnp.max(values)
    if count == 1:
        return peak, jnp.zeros(())
    others = jax.nn.logsumexp(jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, values - peak), 1)
    error = jnp.where(jnp.isfinite(others).all(), jnp.sqrt((count - 1) * others.var()), jnp.inf)
    return jax.nn.logsumexp(values) - math.log(count), error


def with_log_likelihood(objective: Objective, estimate: FitEstimate) -> FitEstimate:
    """The estimate with its log-likelihood from fresh runs."""
    count = 1 if objective.is_exact else FINAL_RUNS
    value, error = log_mean(objective.repeated(estimate.point, _FINAL_DRAW, count, False).values)
    return estimate._replace(log_likelihood=value, log_likelihood_error=error)


def report_start(objective: Objective, status: Status) -> None:
    """Raise if a first run found an error in the model, and warn if all of them collapsed."""
    worst = status.worst()
    objective.report(select(status.ok.any() & ~worst.is_error(), Status.clean(), worst))


def check_start(objective: Objective, point: Theta) -> None:
    """Run the filter at the start and call `report_start`, for an estimator without scores."""
    if not objective.is_traced():
        report_start(objective, objective.repeated(point, _FIRST_DRAW, 2, False).status)
