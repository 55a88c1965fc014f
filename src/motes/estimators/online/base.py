"""The loop that online EM and recursive maximum likelihood share.

Each particle carries a statistic tau_t^j. At time step t the filter advances under θ_{t-1}, and

    B_{t-1}(j, i) ∝ W_{t-1}^i f(x_t^j | x_{t-1}^i)
    tau_t^j       = sum_i B_{t-1}(j, i) extend(tau_{t-1}^i, x_{t-1}^i, x_t^j)
    S_t           = sum_j W_t^j tau_t^j
    θ_t           = update(S_t),    once t > burn_in

The estimator's `Recursion` supplies `extend` and `update`. The sum over i is that of forward-only
FFBSm (Del Moral, Doucet and Singh 2010). PaRIS, the default, replaces it with a few draws of i
(Olsson and Westerborn 2017). The estimate is a Polyak average of the θ_t.

A running average with step sizes gamma_t uses the gain gamma_t / (1 - prod_{s<=t} (1 - gamma_s)),
so that its weights sum to 1 from the first step. With `corrects_bias`, the tau_{t-1}^i are shifted
at each resampling by the jackknife's correction to their mean, whose bias is of order 1 / N.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.distributions.base import Scalar
from motes.engine.scan import Run, over_rows
from motes.engine.status import Fault, Status
from motes.estimators.base import (
    Estimator,
    FitEstimate,
    FitHistory,
    FitState,
    Job,
    Termination,
    Used,
    first_that_holds,
)
from motes.estimators.objective import Objective, Theta
from motes.estimators.online.recursions import Recursion, StepContext
from motes.estimators.polyak_average import PolyakAverage
from motes.filters.call import Call
from motes.filters.filtering import FilterState
from motes.runtime.compiling import filter_jit
from motes.runtime.resuming import require_resumable
from motes.runtime.tracing import concrete, select
from motes.smoothers import PaRIS, choice
from motes.smoothers.base import ForwardSmoother, require_filtering

Schedule = Callable[[Float[Array, ""]], ArrayLike]

# The trace has one row for each part of the series, so its size does not grow with the series.
_MOST_PARTS = 250
# In a shorter run, steps are too large and too few to show a drift.
_FEWEST_ROWS = 1000
# An estimate magnifies the smoother's bias, which more draws bring near that of FFBSm.
_DRAWS = 4
# The Polyak average weighs iterate n by n to this power. Each observation is seen once, so
# forgetting faster would waste data.
_POWER = 2

SETTINGS = "estimator, filter, model, `fixed`"
"""What must stay the same if an online fit is to be resumed."""


class _Learner(NamedTuple):
    """What an online estimator carries from one time step to the next, beside the filter."""

    point: Theta
    good: Theta
    """The last point at which the filter ran without failure."""
    statistics: PyTree
    """The statistics tau_t^i, in the form in which the smoother keeps them."""
    averages: PyTree
    """The recursion's own running averages."""
    moves: Int32[Array, ""]
    """How many transitions there have been so far."""
    weight: Scalar
    """The total weight of a running average that started at 0: 1 - prod_s (1 - gamma_s)."""
    polyak: PolyakAverage
    is_stuck: Bool[Array, ""]
    """Whether the latest update was not finite, and was skipped."""


@final
class OnlineState(eqx.Module):
    """Where an online fit stopped. Pass it as `state=` to carry on; its contents are private."""

    filter: FilterState
    learner: _Learner
    purpose: tuple[str, ...] = eqx.field(static=True)


class _OnlineProgress(NamedTuple):
    """The state of an online fit between two parts of the series."""

    run: Run
    learner: _Learner
    termination: Int32[Array, ""]
    history: FitHistory

    @property
    def status(self) -> Status:
        return self.run.status


class Paused(NamedTuple):
    """An online fit that has not reached its end, as the `iteration` of a `FitState`."""

    done: _OnlineProgress
    before: OnlineState | None
    """The state after the rows of earlier calls, if there were any."""


def state_before(state: FitState | OnlineState | None) -> OnlineState | None:
    """The state after the rows that came before those of the call that is given `state`."""
    if isinstance(state, FitState):
        return state.iteration.before if isinstance(state.iteration, Paused) else None
    return state


class Online(Estimator):
    """An estimator that sees each observation once."""

    smoother: ForwardSmoother | None
    step_size: Schedule | float
    burn_in: int = eqx.field(static=True)
    average: bool = eqx.field(static=True)
    corrects_bias: bool = eqx.field(static=True)

    def __init__(
        self, smoother: Any, step_size: Any, burn_in: Any, average: Any, corrects_bias: Any
    ) -> None:
        self.smoother, self.step_size = _checked_smoother(smoother), _checked_schedule(step_size)
        self.burn_in = options.whole_number(burn_in, "burn_in", least=0)
        self.average = options.flag(average, "average")
        self.corrects_bias = options.flag(corrects_bias, "corrects_bias")

    @abc.abstractmethod
    def recursion(self, objective: Objective) -> Recursion:
        """This estimator's recursion. It raises if the model lacks what the recursion needs."""

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        if job.state is not None and not isinstance(job.state.iteration, Paused):
            objective = objective.restarted(objective.space.at(job.origin()), objective.call.key)
        return self._learn(objective, None, job)

    def blank(self, objective: Objective) -> tuple[Run, _Learner]:
        """The shapes of what the estimator carries from one time step to the next."""
        return jax.eval_shape(_steps(self, objective).init)

    def estimate(self, learner: _Learner) -> Theta:
        return learner.polyak.average if self.average else learner.point

    def resume(self, objective: Objective, state: OnlineState, job: Job) -> FitEstimate:
        """Carry on from an earlier fit, with the rows that came after it."""
        timeline = state.filter.timeline(objective.call.timeline.data)
        call = objective.call._replace(timeline=timeline, key=state.filter.key)
        return self._learn(Objective(call, objective.space, objective.gradient), state, job)

    def _learn(self, objective: Objective, state: OnlineState | None, job: Job) -> FitEstimate:
        self.refuse_gradient(objective)
        call, name = objective.call, type(self).__name__
        require_filtering(call, name)
        steps = _steps(self, objective)
        purpose = (name, *(parameter.name for parameter in objective.space.free))
        purpose += objective.space.fixed if objective.space.holds_entries() else ()
        run, learner = steps.init()
        if state is not None:
            fresh = (run, learner) if purpose == state.purpose else None
            require_resumable((state.filter.run, state.learner), fresh, SETTINGS)
            run, learner = state.filter.run, state.learner
        start = _OnlineProgress(
            run,
            learner,
            Termination.RUNNING.code(),
            FitHistory.blank(steps.num_parts, len(learner.point)),
        )
        if job.state is not None and isinstance(job.state.iteration, Paused):
            if not job.is_same_problem:
                raise ValueError(
                    "`state` is that of an online fit that was stopped before its last row. Finish "
                    "it first, in a bare call with the same model, data, filter and method; or "
                    "drop `state`, and fit that result's `.model`."
                )
            start = job.state.iteration.done

        def estimate(done: _OnlineProgress) -> FitEstimate:
            so_far = FitEstimate.of(self.estimate(done.learner), done, Used.ONLINE)
            return so_far._replace(state=Paused(done, state))

        done = job.run(steps.step, start, stage="Learning", estimate=estimate)
        if concrete(done.learner.polyak.length) == 0:
            call.report(done.run.status)  # The model is still as it was given.
        return steps.conclude(done, purpose)


@filter_jit
def _steps(method: Online, objective: Objective) -> "_OnlineSteps":
    smoother = choice.forward_smoother(objective.call, method.smoother, PaRIS(_DRAWS))
    return _OnlineSteps(method, objective.call, smoother, method.recursion(objective))


class _OnlineSteps(eqx.Module):
    """The compiled steps of one online fit."""

    method: Online
    call: Call
    smoother: ForwardSmoother
    recursion: Recursion

    @property
    def _part_length(self) -> int:
        return -(-self.call.timeline.num_rows // _MOST_PARTS)

    @property
    def num_parts(self) -> int:
        return -(-self.call.timeline.num_rows // self._part_length)

    @filter_jit
    def init(self) -> tuple[Run, _Learner]:
        run, point = self.call.init(), self.recursion.space.origin()
        zero, averages = self.recursion.init(self.call, point)
        statistics = self.smoother.init_forward(run.belief, lambda _: zero)
        return run, _Learner(
            point,
            point,
            statistics,
            averages,
            moves=jnp.int32(0),
            weight=jnp.zeros(()),
            polyak=PolyakAverage.start(point),
            is_stuck=jnp.array(False),
        )

    def _visit(self, carry: tuple[Run, _Learner], row: Row, _: None) -> tuple[tuple, None]:
        (before, old), recursion, schedule = carry, self.recursion, self.method.step_size
        # Find the step size, and the gain of the running averages.
        t = old.moves + 1
        gamma = jnp.asarray(schedule(t.astype(float)) if callable(schedule) else schedule, float)
        gamma = jnp.where((gamma >= 0) & (gamma <= 1), gamma, jnp.nan)
        weight = old.weight + gamma * (1 - old.weight)
        gain = jnp.where(weight == 0, 0, gamma / weight)
        start = before.failed_if(row.moves & jnp.isnan(gamma), Fault.SCHEDULE, row.step.index)

        # Advance the filter under θ_{t-1}, and each particle's statistic tau_t^i with it.
        call = self.call._replace(model=recursion.space.at(old.point)).planned(before)
        context = StepContext(call, before.belief, row, old.point, old.averages, gamma, gain)
        extend = functools.partial(recursion.extend, context)
        zero = recursion.init(call, old.point)[0]
        run, tau, mean_tau = self.smoother.step(
            call,
            start,
            old.statistics,
            row,
            extend,
            lambda _: zero,
            recursion.fault,
            corrects_bias=self.method.corrects_bias,
        )

        # Map their mean S_t to θ_t.
        averages, point = recursion.update(context, mean_tau)

        # Keep θ_{t-1} during the burn-in, or if θ_t is not finite.
        is_past_burn_in, is_stuck = t > self.method.burn_in, ~jnp.isfinite(point).all()
        point = jnp.where(is_past_burn_in & ~is_stuck, point, old.point)
        polyak = select(is_past_burn_in, old.polyak.after(point, _POWER), old.polyak)
        new = _Learner(
            point, old.point, tau, averages, t, weight, polyak, is_past_burn_in & is_stuck
        )
        return (run, select(run.status.ok & row.moves, new, old)), None

    @filter_jit
    def step(self, old: _OnlineProgress) -> _OnlineProgress:
        span = (old.history.length * self._part_length, self._part_length)
        (run, learner), _ = over_rows(
            self._visit,
            (old.run, old.learner),
            self.call.timeline,
            span=span,
            lanes=self.call.lanes,
        )
        history = old.history.after(run.log_likelihood(), self.method.estimate(learner))
        termination = first_that_holds(
            (~run.status.ok, Termination.FAILED),
            (history.length >= self.num_parts, Termination.CLIMBING),
            otherwise=Termination.RUNNING,
        )
        return _OnlineProgress(run, learner, termination, history)

    @filter_jit
    def conclude(self, done: _OnlineProgress, purpose: tuple[str, ...]) -> FitEstimate:
        run, learner, status = done.run, done.learner, done.run.status
        informed = jnp.broadcast_to(
            self.recursion.is_informed(learner.averages), learner.point.shape
        )
        settled = learner.polyak.has_stopped(2) & (learner.polyak.length >= _FEWEST_ROWS)
        termination = first_that_holds(
            (~status.ok, Termination.FAILED),
            (learner.is_stuck, Termination.BAD_STEP),
            (~settled, Termination.DRIFTING),
            (~informed.all(), Termination.FLAT),
            otherwise=Termination.CONVERGED,
        )
        point = jnp.where(status.ok, self.method.estimate(learner), learner.good)
        state = OnlineState(FilterState.after(self.call, run, None), learner, purpose)
        error = jnp.full((), jnp.nan if self.call.algorithm.is_random else 0, float)
        ending = termination, status, done.history, state
        return FitEstimate(
            point, run.log_likelihood(), error, None, None, *ending, used=int(Used.ONLINE)
        )


def _checked_schedule(step_size: Any) -> Schedule | float:
    if callable(step_size):
        schedule = options.function(step_size, "step_size", "t")
        try:
            jax.eval_shape(schedule, jax.ShapeDtypeStruct((), np.float32))
        except jax.errors.JAXTypeError:
            raise TypeError(
                "`step_size` is compiled, so it cannot branch on t or call `math`. Write it with "
                "jax.numpy, as in lambda t: jnp.minimum(0.1, 1 / t)."
            ) from None
        return schedule
    return options.number(step_size, "step_size", "a share from 0 to 1, or a function of t", high=1)


def _checked_smoother(smoother: Any) -> ForwardSmoother | None:
    if smoother is None:
        return None
    if (
        not isinstance(choice.checked_smoother(smoother, "smoother"), ForwardSmoother)
        or smoother.only_adds
    ):
        raise TypeError(
            f"An online estimator cannot use {type(smoother).__name__}. Use "
            "motes.smoothers.PaRIS(), FFBSm() or Genealogy()."
        )
    return smoother


USE_OFFLINE = "Use GradientAscent() or IteratedFiltering()."
