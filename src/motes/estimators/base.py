"""The base class of the estimators, and the state and the estimate that they all work with."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree, UInt32

from motes.core.parameters import Space
from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.objective import Objective, Theta
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import RunProgress, in_brief, run_rounds
from motes.runtime.resuming import have_one_layout
from motes.runtime.watch import Watch

MOST_MEASURED = 200
"""The most free parameters for which a fit keeps matrices, and so gives standard errors."""


class Termination(enum.IntEnum):
    """Why a fit stopped."""

    RUNNING = 0
    CONVERGED = 1
    FAILED = 2
    BAD_STEP = 3
    CLIMBING = 4
    NOISY = 5
    FLAT = 6
    UNCHECKED = 7
    DRIFTING = 8
    BIASED = 9
    NOT_ASKED = 10
    FEW_PARTICLES = 11

    def code(self) -> Int32[Array, ""]:
        return jnp.int32(self)


def first_that_holds(
    *cases: tuple[ArrayLike, Termination], otherwise: ArrayLike
) -> Int32[Array, ""]:
    conditions = [jnp.asarray(condition) for condition, _ in cases]
    codes = [termination.code() for _, termination in cases]
    return jnp.select(conditions, codes, jnp.asarray(otherwise, jnp.int32))


class Used(enum.IntFlag):
    """The methods that moved an estimate, in the order in which they can follow one another."""

    IF2 = 1
    EM = 2
    SIMPLEX = 4
    ONLINE = 8
    OPTIMIZER = 16
    SCORES = 32
    BACKWARD = 64
    MOP = 128
    DISCOUNTED = 256
    VALUES = 512
    FIRST_RELEASE = 1024
    OWN = 2048


class FitHistory(NamedTuple):
    """The points visited and their log-likelihoods, with NaN in the rows not yet used."""

    values: Float[Array, " steps"]
    points: Float[Array, "steps size"] | None
    length: Int32[Array, ""]

    @classmethod
    def blank(cls, num_steps: int, size: int) -> "FitHistory":
        columns = size if size <= MOST_MEASURED else 0
        memory.require(
            2 * num_steps * (1 + columns) * jnp.result_type(float).itemsize,
            f"A trace of {num_steps:,} steps",
            "Lower the method's `num_steps` or `max_rounds`.",
            arguments=(),
        )
        points = jnp.full((num_steps, size), jnp.nan, float) if columns else None
        return cls(jnp.full(num_steps, jnp.nan, float), points, jnp.int32(0))

    def after(self, value: Scalar, point: Theta) -> "FitHistory":
        points = None if self.points is None else self.points.at[self.length].set(point)
        return FitHistory(self.values.at[self.length].set(value), points, self.length + 1)

    def extended(self, num_steps: int) -> "FitHistory":
        """The same history, with room for `num_steps` more steps."""

        def padded(rows: Array) -> Array:
            return jnp.concatenate([rows, jnp.full((num_steps, *rows.shape[1:]), jnp.nan, float)])

        return FitHistory(padded(self.values), jax.tree.map(padded, self.points), self.length)

    def latest(self) -> Scalar:
        """The last log-likelihood, or NaN before the first."""
        return self.values[self.length - 1] if len(self.values) else jnp.full((), jnp.nan, float)

    def gain(self, num_steps: int) -> Scalar:
        """How much the log-likelihood rose in the last `num_steps` steps, or NaN if too few."""
        earlier = self.values[self.length - 1 - num_steps]
        return jnp.where(self.length > num_steps, self.latest() - earlier, jnp.nan)


class FitEstimate(NamedTuple):
    """An estimator's present estimate, with its uncertainty and the state that led to it."""

    point: Theta
    log_likelihood: Scalar
    log_likelihood_error: Scalar
    spread: Float[Array, "size size"] | None
    """Independent directions of uncertainty, in columns one standard error long."""
    flat: Float[Array, "size size"] | None
    """Further such columns, along which the data do not determine the estimate."""
    termination: Int32[Array, ""]
    status: Status
    """The status of the latest run of the filter that failed."""
    history: FitHistory
    state: PyTree
    """The state of the estimator's own iteration."""
    search: PyTree = None
    """The state of the trust-region search that followed it."""
    causes: Int32[Array, " size"] | None = None
    """For each coordinate, a `plateaus.Cause`."""
    used: Int32[Array, ""] | int = 0
    num_particles: ArrayLike | None = None
    """The size of the last filter, if the estimator chose it."""
    worst: Int32[Array, ""] | None = None
    """The coordinate that is furthest from convergence."""

    @classmethod
    def at(cls, point: Theta, history: FitHistory) -> "FitEstimate":
        """The estimate of a fit that has yet to start."""
        unknown, ending = jnp.full((), jnp.nan, float), (Termination.RUNNING.code(), Status.clean())
        return cls(point, unknown, unknown, None, None, *ending, history, None)

    @classmethod
    def of(cls, point: Theta, state: Any, used: Used) -> "FitEstimate":
        """The estimate of an iteration in this state, with no standard errors yet."""
        history, unknown = state.history, jnp.full((), jnp.nan, float)
        ending = state.termination, state.status, history, state
        return cls(point, history.latest(), unknown, None, None, *ending, used=int(used))


@final
class FitState(eqx.Module):
    """Where a fit stopped. Pass it as `state=` to carry on; its contents are private."""

    point: Theta
    key: PRNGKeyArray
    calls: Int32[Array, ""]
    """How many calls of `fit` have led here. Each draws other random numbers from the key."""
    problem: UInt32[Array, "2"]
    """A digest of the model, the data and the filter, or zeros if those were traced."""
    used: Int32[Array, ""]
    is_cut: Bool[Array, ""]
    """Whether the fit was stopped before its end."""
    iteration: PyTree
    """The state of the estimator's own iteration. It and `search` are None after a traced fit."""
    search: PyTree
    fixed: tuple[str, ...] = eqx.field(static=True)


class Iteration(Protocol):
    """The state of an estimator between two rounds."""

    @property
    def termination(self) -> Array: ...


State = TypeVar("State", bound=Iteration)


@filter_jit
def _natural(space: Space, point: Theta) -> dict[str, Array]:
    return space.values(space.at(point))


class Job(NamedTuple):
    """What one call of `fit` asks of an estimator, beside the objective."""

    space: Space
    watch: Watch
    measures: bool = True
    """Whether standard errors are wanted."""
    chooses_size: bool = False
    """Whether the user left the number of particles open."""
    state: FitState | None = None
    is_same_problem: bool = False
    """Whether the runs of the filter that `state` holds are runs of this objective."""
    publish: Callable[[FitEstimate], Any] | None = None
    """Gives the result that a user sees if the fit goes no further than an estimate."""

    def origin(self) -> Theta:
        return self.space.origin() if self.state is None else self.state.point

    def resumed(self, fresh: State, renewed: Callable[[State], State] | None = None) -> State:
        """The state of an iteration that was cut short, or `renewed` of one that ended."""
        if self.state is None or type(old := self.state.iteration) is not type(fresh):
            return fresh
        if self.is_same_problem and self.state.is_cut and have_one_layout(old, fresh):
            return old
        new = fresh if renewed is None else renewed(old)
        return new if have_one_layout(new, fresh) else fresh

    def run(
        self,
        step: Callable[[State], State],
        state: State,
        *,
        stage: str,
        estimate: Callable[[State], FitEstimate],
        label: str | None = None,
        share: Callable[[State], ArrayLike] | None = None,
    ) -> State:
        """Take rounds until the state terminates. `stage` and `label` are as in `run_rounds`.

        `share` says how much of the stage is done. By default it is how full the history is.
        """

        def describe(state: State) -> RunProgress:
            current = estimate(state)
            steps, value = int(current.history.length), float(current.log_likelihood)
            words = [f"log-likelihood {value:.1f}"] if np.isfinite(value) else []
            words += in_brief(_natural(self.space, current.point))
            done = (
                steps / len(current.history.values)
                if share is None
                else float(np.asarray(share(state)))
            )
            return RunProgress(
                ", ".join(words), done if state.termination == Termination.RUNNING else 1.0
            )

        def so_far(state: State) -> Any:
            # The end of one stage is not the end of the fit.
            current = estimate(state)._replace(termination=Termination.RUNNING.code())
            return self.publish and self.publish(current)

        return run_rounds(
            step,
            state,
            finished=lambda state: state.termination != Termination.RUNNING.value,
            describe=describe,
            stage=stage,
            label=label,
            watch=self.watch,
            result=so_far,
        )


class Estimator(eqx.Module):
    """A method of maximum likelihood."""

    takes_panels: ClassVar[bool] = False
    takes_priors: ClassVar[bool] = False

    @abc.abstractmethod
    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        """Maximise the likelihood from `job.origin()`. It must work under `jit` and `vmap`."""

    def refuse_gradient(self, objective: Objective) -> None:
        if objective.gradient is not None:
            raise ValueError(f"{type(self).__name__} has no use for `gradient`. Drop it.")
