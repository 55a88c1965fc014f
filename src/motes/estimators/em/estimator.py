"""EM (Dempster, Laird and Rubin 1977), and Monte Carlo EM (Wei and Tanner 1990).

Iteration k smooths under θ_k, which gives pairs (x_{t-1}^i, x_t^i) with weights W_{t|T}^i. Then

    Q(θ)    = E[log μ_θ(x_0)]
              + sum_t sum_i W_{t|T}^i [log f_θ(x_t^i | x_{t-1}^i) + log g_θ(y_t | x_t^i)]
    θ_{k+1} = argmax Q(θ)

The maximum comes from `m_step`, or from the model's closed form at the mean of its sufficient
statistics. A closed form covers only the transitions, so it is then corrected numerically for the
initial term, where the model has densities and few enough parameters.

Monte Carlo EM usually draws more paths as it converges. Here their number is fixed, and the
estimate is a Polyak average of the iterates, which removes the noise more cheaply. It stops once
they no longer drift. With an exact filter the estimate is the last iterate, and it stops once the
log-likelihood has levelled.
"""

from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.distributions.base import Scalar, all_of
from motes.engine.status import Fault, Status, fault_if
from motes.estimators.base import (
    Estimator,
    FitEstimate,
    FitHistory,
    Job,
    Termination,
    Used,
    first_that_holds,
)
from motes.estimators.em import closed_form, m_step
from motes.estimators.gradient_ascent import ascent
from motes.estimators.objective import Objective, Theta, Trust
from motes.estimators.polyak_average import PolyakAverage
from motes.gradients import joint
from motes.gradients.likelihood import evaluate
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, select
from motes.smoothers import choice
from motes.smoothers.base import BackwardSmoother, Pairs
from motes.smoothers.paths import PathSmoother

# The average over iterations removes the noise of a few paths more cheaply than more paths would.
_PATHS = 250
# This many paths give the curvature of Q, when a closed form is corrected for the initial term.
_PATHS_FOR_CURVATURE = 10
# A slow drift hides in the noise for a while, so none must show in the whole second half of a run.
_FEWEST_NOISY_STEPS = 150
# The first steps gain fast, and say nothing of the rate at which later ones will.
_FEWEST_EXACT_STEPS = 40
# An M-step ends with the first Newton step that gains less than this. The gain that is left is then
# about its square.
_EXACT_GAIN, _NOISY_GAIN = 1e-3, 0.1
_NO_GRADIENT = "Use GradientAscent() or IteratedFiltering()."


class _EMState(NamedTuple):
    """The state of EM between two iterations."""

    point: Theta
    good: Theta
    """The last point at which the filter ran without failure."""
    polyak: PolyakAverage
    drifted_at: Int32[Array, ""]
    """The last iteration at which the iterates showed a drift."""
    is_over: Array
    """Whether the iterations have ended without a failure."""
    termination: Int32[Array, ""]
    status: Status
    history: FitHistory


@final
class EM(Estimator):
    """Smooth, then maximise the expected log-density of path and data (Dempster et al. 1977).

    The M-step is the model's own if it has `sufficient_statistics` and `m_step`, and Newton's
    method otherwise, which needs densities for all three laws. With an exact filter every step
    climbs. With a particle filter the estimate is an average of the later steps, and has a bias of
    order 1 / N; with an extended or unscented filter it is not that filter's own maximum. It is
    slow where the data say little about the states. Standard errors are measured afterwards.

    Args:
        smoother: For a particle filter, `BackwardSampling` or `Genealogy`; by default 250 paths of
            the first, where `transition` has a density.
        num_steps: The most iterations. It stops sooner once the estimate has stopped drifting.
        closed_form: If false, ignore the model's own M-step.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
    """

    smoother: PathSmoother | None
    num_steps: int = eqx.field(static=True)
    closed_form: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        smoother: PathSmoother | None = None,
        *,
        num_steps: int = 2000,
        closed_form: bool = True,
        tolerance: float = 0.2,
    ) -> None:
        if smoother is not None:
            example = "motes.smoothers.BackwardSampling() or Genealogy()"
            smoother = options.instance(smoother, PathSmoother, "smoother", example)
        self.smoother, self.num_steps = smoother, options.whole_number(num_steps, "num_steps")
        self.closed_form = options.flag(closed_form, "closed_form")
        self.tolerance = options.number(tolerance, "tolerance", "0 or more units of log-likelihood")

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        call, given = objective.call, self.smoother
        smoother = cast(BackwardSmoother, choice.offline_smoother(call, given, _PATHS))
        is_closed, has_scores = self.closed_form and closed_form.is_available(objective), True
        is_closed &= call.timeline.moves_first or call.timeline.num_rows > 1
        if objective.gradient is not None:  # Check it early: only the standard errors use it.
            jax.eval_shape(lambda: evaluate(call, objective.gradient))
        try:
            joint.require_scores(call, objective.space, "EM", _NO_GRADIENT)
        except (TypeError, ValueError):
            if not is_closed:
                raise
            has_scores = False
        steps = _EMSteps(self, smoother, is_closed, has_scores)

        def estimate(state: _EMState) -> FitEstimate:
            last = state.point if objective.is_exact else state.polyak.average
            return FitEstimate.of(select(state.is_over, last, state.good), state, Used.EM)

        state = job.run(
            lambda state: steps.step(objective, state),
            job.resumed(steps.init(job.origin())),
            stage="Iterating",
            estimate=estimate,
        )
        if concrete(state.history.length) == 1 and state.termination == Termination.FAILED:
            call.report(state.status)
        plan = ascent.Plan(objective.trust() == Trust.RIGHT, self.tolerance)
        return ascent.measure(objective, job, plan, estimate(state))


class _EMSteps(eqx.Module):
    """The iterations of one fit."""

    method: EM
    smoother: BackwardSmoother
    is_closed: bool = eqx.field(static=True)
    has_scores: bool = eqx.field(static=True)

    def init(self, point: Theta) -> _EMState:
        history = FitHistory.blank(self.method.num_steps, len(point))
        ending = jnp.array(False), Termination.RUNNING.code(), Status.clean(), history
        return _EMState(point, point, PolyakAverage.start(point), jnp.int32(0), *ending)

    @filter_jit
    def step(self, objective: Objective, old: _EMState) -> _EMState:
        # E-step.
        call = objective.call_at(old.point, 2**20 + old.history.length)
        run, pairs = self.smoother.pairs(call)

        # M-step.
        point, is_valid = self._maximum(
            objective, m_step.Expectation(pairs, call.timeline), old.point
        )
        status = run.status.after(fault_if(~is_valid, Fault.STATISTICS), 0)

        # Average the iterates, and test for convergence.
        history = old.history.after(run.log_likelihood(), old.point)
        polyak = old.polyak.after(point)
        drifted_at = jnp.where(polyak.has_stopped(1.5), old.drifted_at, history.length)
        if objective.is_exact:
            settled = _has_levelled(history, self.method.tolerance, objective.space.epsilon())
        else:
            settled = history.length >= jnp.maximum(2 * drifted_at, _FEWEST_NOISY_STEPS)
        termination = first_that_holds(
            (~status.ok, Termination.FAILED),
            (~jnp.isfinite(point).all(), Termination.BAD_STEP),
            (settled | (history.length >= self.method.num_steps), Termination.CLIMBING),
            otherwise=Termination.RUNNING,
        )
        good = select(run.status.ok, old.point, old.good)
        return _EMState(
            point,
            good,
            polyak,
            drifted_at,
            termination == Termination.CLIMBING,
            termination,
            status,
            history,
        )

    def _maximum(
        self, objective: Objective, expectation: m_step.Expectation, point: Theta
    ) -> tuple[Theta, Array]:
        """The M-step, and whether the sufficient statistics, if it used them, were finite."""
        space, timeline = objective.space, expectation.timeline
        small_gain = _EXACT_GAIN if objective.is_exact else _NOISY_GAIN
        if not self.is_closed:
            return m_step.maximum(expectation, space, point, small_gain), jnp.array(True)
        model: Any = space.at(point)

        def term(parent: PyTree, x: PyTree, row: Row) -> PyTree:
            return closed_form.statistics(model, parent, x, row)

        num_transitions = timeline.length - (not timeline.moves_first)
        mean_statistics = jax.tree.map(
            lambda leaf: leaf / num_transitions, expectation.over_moves(term, lambda total: total())
        )
        best = closed_form.m_step(space, point, mean_statistics)
        if self.has_scores and len(point) <= m_step.MOST_FOR_NEWTON:
            # Correct the closed form for the initial term of Q.
            few_pairs = expectation.pairs
            if isinstance(self.smoother, PathSmoother):
                few_pairs = Pairs(
                    *jax.tree.map(lambda leaf: leaf[:, :_PATHS_FOR_CURVATURE], tuple(few_pairs))
                )
                few_pairs = few_pairs._replace(
                    weights=jnp.full_like(few_pairs.weights, 1 / few_pairs.weights.shape[1])
                )
            corrected = m_step.maximum(expectation, space, best, small_gain, few_pairs)
            best = jnp.where(jnp.isfinite(corrected).all(), corrected, best)
        return best, all_of(map(jnp.isfinite, jax.tree.leaves(mean_statistics)))


def _has_levelled(history: FitHistory, tolerance: float, epsilon: float) -> Scalar:
    """Whether the gains still to come are negligible, if they keep shrinking geometrically."""
    latest = history.length - 1
    first, middle, last = (history.values[latest - n * (latest // 4)] for n in (2, 1, 0))
    earlier_gain, later_gain = jnp.abs(middle - first), jnp.abs(last - middle)
    is_rounding = later_gain <= 2 * epsilon * jnp.abs(last)
    return (latest >= _FEWEST_EXACT_STEPS) & (
        is_rounding | (later_gain**2 < 1e-3 * tolerance * (earlier_gain - later_gain))
    )
