"""Stochastic gradient ascent on the log-likelihood, with an optax optimiser.

Each step runs the filter once, and gives its score to the optimiser. A step to a point where the
filter fails is shortened and tried again. With a particle filter the estimate is the average of the
second half of the iterates (Polyak and Juditsky 1992), and with an exact filter the best of them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int32

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.base import FitHistory, Termination, first_that_holds
from motes.estimators.objective import Evaluations, Objective, Theta
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import select

# A step into a failure is cut to this fraction and tried again, at most `_PATIENCE` times in a
# row.
_BACKTRACK = 0.25
_PATIENCE = 12


class OptimiserState(NamedTuple):
    """An optimiser part-way through its steps."""

    trial: Theta
    """The next point to evaluate."""
    good: Theta
    """The last point at which the filter ran without failure."""
    best: Theta
    best_value: Scalar
    first_value: Scalar
    average: Theta
    """The average of the good points in the second half of the run."""
    mean_score: Theta
    mean_square_score: Theta
    num_averaged: Float[Array, ""]
    optimizer_state: optax.OptState
    failures: Int32[Array, ""]
    termination: Int32[Array, ""]
    status: Status
    history: FitHistory


class FirstOrder(eqx.Module):
    """A fixed number of steps of an optimiser, on the negative log-likelihood."""

    optimizer: optax.GradientTransformation = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)
    backs_off: bool = eqx.field(static=True)
    """Whether a step that gives NaN, or loses all that was gained, is shortened and tried again."""

    @filter_jit
    def init(self, point: Theta, first: Evaluations, history: FitHistory) -> OptimiserState:
        status = first.worst()
        value = jnp.min(jnp.where(first.ok, first.values, jnp.inf))
        failed = status.is_error() | ~first.ok.any()
        termination = first_that_holds((failed, Termination.FAILED), otherwise=Termination.RUNNING)
        optimizer_state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), self.optimizer.init(point)
        )
        rest = (0 * point, 0 * point, jnp.zeros(()), optimizer_state, jnp.int32(0))
        return OptimiserState(
            point, point, point, value, value, point, *rest, termination, status, history
        )

    @filter_jit
    def update(
        self, objective: Objective, state: OptimiserState, evaluations: Evaluations
    ) -> OptimiserState:
        """Take a step from the trial point, given its one evaluation."""
        value, score, status = evaluations.part(0)
        point = state.trial
        steps = state.history.length
        usable = status.ok
        if self.backs_off:
            usable &= value > state.first_value - 10 - 0.1 * jnp.abs(state.first_value)
        change, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            -score,
            state.optimizer_state,
            point,
            value=-value,
            grad=-score,
            value_fn=lambda point: -objective.value(point, steps)[0],
        )
        trial = jnp.asarray(optax.apply_updates(point, change))
        num_averaged = state.num_averaged + (2 * (steps + 1) > self.num_steps)
        gain = 1 / jnp.maximum(num_averaged, 1)
        stepped = state._replace(
            trial=trial,
            good=point,
            best=jnp.where(value > state.best_value, point, state.best),
            best_value=jnp.maximum(value, state.best_value),
            average=state.average + gain * (point - state.average),
            mean_score=state.mean_score + gain * (score - state.mean_score),
            mean_square_score=state.mean_square_score + gain * (score**2 - state.mean_square_score),
            num_averaged=num_averaged,
            optimizer_state=optimizer_state,
            failures=jnp.int32(0),
        )
        backtracked = state._replace(
            trial=state.good + _BACKTRACK * (point - state.good),
            failures=state.failures + 1,
            status=select(status.ok, state.status, status),
        )
        state = select(usable, stepped, backtracked)
        gives_up = (state.failures >= _PATIENCE) | (status.is_error() & (not self.backs_off))
        termination = first_that_holds(
            (gives_up, Termination.FAILED),
            (~jnp.isfinite(state.trial).all(), Termination.BAD_STEP),
            (steps + 1 >= self.num_steps, Termination.CLIMBING),
            otherwise=Termination.RUNNING,
        )
        return state._replace(termination=termination, history=state.history.after(value, point))

    @filter_jit
    def estimate(self, state: OptimiserState, is_exact: bool) -> Theta:
        """The average, unless the best point is known or the run ended lower than it began."""
        if is_exact:
            return state.best
        late = state.history.values[self.num_steps // 2 : self.num_steps]
        late_mean = jnp.nanmean(jnp.where(jnp.isfinite(late), late, jnp.nan))
        valid = (state.termination == Termination.CLIMBING) & (late_mean > state.first_value - 1)
        return jnp.where(valid, state.average, state.best)

    @filter_jit
    def has_levelled(self, state: OptimiserState, tolerance: float) -> Array:
        """Whether the last quarter of the run gained little, and not just from steps too short."""
        quarter = max(self.num_steps // 4, 1)
        values = jnp.pad(state.history.values[: self.num_steps], (1, 0), constant_values=jnp.nan)
        earlier, later = values[-2 * quarter : -quarter], values[-quarter:]
        # Differences of neighbours measure the noise without counting the trend.
        error = jnp.sqrt(jnp.mean(jnp.diff(later) ** 2) / quarter)
        steady_slope = jnp.any(state.mean_score**2 > 0.9 * state.mean_square_score)
        return (jnp.abs(later.mean() - earlier.mean()) < tolerance + 2 * error) & ~steady_slope
