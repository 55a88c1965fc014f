"""What every estimator keeps as it goes, and hands back when it stops."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32, PyTree

from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.objective import Objective, Point
from motes.runtime import memory
from motes.runtime.loop import Standing, run_rounds
from motes.runtime.watch import Watch


class Verdict(enum.IntEnum):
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

    def code(self) -> Int32[Array, ""]:
        return jnp.int32(self)


def first_that_holds(*cases: tuple[ArrayLike, Verdict], otherwise: ArrayLike) -> Int32[Array, ""]:
    conditions = [jnp.asarray(condition) for condition, _ in cases]
    codes = [verdict.code() for _, verdict in cases]
    return jnp.select(conditions, codes, jnp.asarray(otherwise, jnp.int32))


class History(NamedTuple):
    """The points visited and their log-likelihoods, with NaN in the rows not yet used."""

    values: Float[Array, " steps"]
    points: Float[Array, "steps size"] | None
    length: Int32[Array, ""]

    @classmethod
    def blank(cls, num_steps: int, size: int | None) -> "History":
        memory.require(
            2 * num_steps * (1 + (size or 0)) * jnp.result_type(float).itemsize,
            f"A trace of {num_steps:,} steps",
            "Lower the method's `num_steps` or `max_rounds`.",
            arguments=(),
        )
        points = None if size is None else jnp.full((num_steps, size), jnp.nan, float)
        return cls(jnp.full(num_steps, jnp.nan, float), points, jnp.int32(0))

    def after(self, value: Scalar, point: Point) -> "History":
        points = None if self.points is None else self.points.at[self.length].set(point)
        return History(self.values.at[self.length].set(value), points, self.length + 1)


class Estimate(NamedTuple):
    """Where an estimator stopped."""

    point: Point
    log_likelihood: Scalar
    log_likelihood_error: Scalar
    spread: Float[Array, "size size"] | None
    """Independent directions of uncertainty, in columns one standard error long."""
    flat: Float[Array, "size size"] | None
    """The directions in which no curvature was found, in columns as long as was probed."""
    verdict: Int32[Array, ""]
    status: Status
    """Of the latest run of the filter that failed."""
    history: History
    state: PyTree


class Estimator(eqx.Module):
    """A method of maximum likelihood."""

    takes_panels: ClassVar[bool] = False

    @abc.abstractmethod
    def maximize(self, objective: Objective, watch: Watch) -> Estimate:
        """Climb from the model as it was given. Must work under `jit` and `vmap`."""

    def resume(self, objective: Objective, state: Any, watch: Watch) -> Estimate:
        """Carry on from an earlier fit, with the rows that came after it."""
        raise ValueError(
            f"{type(self).__name__} reads the whole series again and again, and has no use for "
            "`state`. Fit the earlier result's `.model` instead, or use OnlineEM() or "
            "RecursiveML()."
        )

    def refuse_gradient(self, objective: Objective) -> None:
        if objective.gradient is not None:
            raise ValueError(f"{type(self).__name__} has no use for `gradient`. Drop it.")


class Search(Protocol):
    """An estimator between two rounds."""

    @property
    def verdict(self) -> Array: ...


State = TypeVar("State", bound=Search)


def run_search(
    advance: Callable[[State], State], state: State, *, stage: str, label: str, watch: Watch
) -> State:
    """Take rounds until there is a verdict. `stage` and `label` are as in `run_rounds`."""

    def describe(state: State) -> Standing:
        if (history := getattr(state, "history", None)) is None or not history.length:
            return Standing("")
        steps = int(history.length)
        return Standing(
            f"step {steps:,}, log-likelihood {np.asarray(history.values)[steps - 1]:.1f}"
        )

    return run_rounds(
        advance,
        state,
        finished=lambda state: state.verdict != Verdict.RUNNING,
        describe=describe,
        stage=stage,
        label=label,
        watch=watch,
    )
