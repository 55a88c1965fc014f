"""What the verbs and the estimators ask of a smoother."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from motes.core.timeline import Row
from motes.engine.scan import Run, StepResult
from motes.engine.status import Fault, Status, fault_if
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.runtime import memory
from motes.smoothers.history import Record, walk_back

Extend = Callable[[PyTree, PyTree, PyTree], PyTree]
"""A path's statistic, from the one it had, its state before and its state now.

It is affine in the first, as a running sum is.
"""


class Smoother(eqx.Module):
    """A way to estimate states given later observations."""

    needs_density: ClassVar[bool] = True


class Marginals(NamedTuple):
    """What a smoother says of the state at a row."""

    mean: PyTree
    variance: PyTree
    paths: PyTree = None
    probabilities: Float[Array, "... states"] | None = None


class Pairs(NamedTuple):
    """The smoothed law of the states before and at a row, as weighted points."""

    parents: PyTree
    states: PyTree
    weights: Float[Array, "... pairs"]


class Offline(Smoother):
    """A smoother that describes the state at every row."""

    @abc.abstractmethod
    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        """The finished run, with any fault of the smoother's, and a description of each row."""


class BackwardSmoother(Offline):
    """A smoother that carries an estimate back through the filter's history."""

    @abc.abstractmethod
    def last(self, call: Call, belief: Any) -> Any:
        """The estimate at the last row."""

    @abc.abstractmethod
    def backward_step(
        self, call: Call, estimate: Any, record: Record, row: Row
    ) -> tuple[Any, Bool[ArrayLike, ""]]:
        """The estimate for the state before this row, and whether every density was sound."""

    @abc.abstractmethod
    def describe(self, call: Call, estimate: Any) -> Marginals: ...

    def pair(self, call: Call, earlier: Any, estimate: Any, record: Record, row: Row) -> Pairs:
        """The pairs at this row, for a smoother that EM can use."""
        raise NotImplementedError

    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        return self._walk(call, lambda call, _, estimate, *__: self.describe(call, estimate))

    def pairs(self, call: Call) -> tuple[Run, Pairs]:
        """At a row that no transition leads to, the parents mean nothing."""
        return self._walk(call, self.pair)

    def moves(self, call: Call) -> tuple[Run, tuple[PyTree, PyTree]]:
        """The states before and at each row, by row and path, for a smoother that draws paths."""
        return self._walk(
            call,
            lambda call, *ends: tuple(self.describe(call, end).paths for end in ends[:2]),
        )

    def _walk(self, call: Call, keep: Callable[..., PyTree]) -> tuple[Run, PyTree]:
        def visit(call: Call, carry: tuple[Any, Status], row: Row, record: Record) -> tuple:
            estimate, status = carry
            earlier, valid = self.backward_step(call, estimate, record, row)
            fault = fault_if(jnp.logical_and(row.moves, jnp.logical_not(valid)), Fault.DENSITY)
            kept = keep(call, earlier, estimate, record, row)
            require_room(call, kept)
            return (earlier, status.after(fault, row.step.index)), kept

        def start(run: Run, _: Record) -> tuple[Any, Status]:
            return self.last(call, run.belief), run.status

        run, (_, status), kept = walk_back(call, start, visit)
        return run._replace(status=status), kept


def require_room(call: Call, kept: PyTree) -> None:
    """Refuse to keep this much of every row if it cannot fit."""
    memory.require(
        memory.size_of(kept) * call.timeline.num_rows,
        f"Keeping the smoother's results for {call.timeline.num_rows:,} rows",
        "Lower `num_paths`, or keep less of each row.",
        arguments=call,
    )


class ForwardSmoother(Smoother):
    """A smoother that carries, forwards only, a statistic's mean given the present state."""

    def opened(self, belief: Any, statistic: Callable[[PyTree], PyTree]) -> PyTree:
        """What to carry, for a statistic that is a function of the present state."""
        return jax.vmap(statistic)(belief.particles)

    @abc.abstractmethod
    def extended(
        self,
        call: Call,
        carried: PyTree,
        before: Any,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[PyTree, Bool[ArrayLike, ""]]:
        """What to carry after a transition, and whether every density was sound."""

    def mean(self, carried: PyTree, belief: Any) -> PyTree:
        """The statistic's smoothed mean."""
        return weighted_mean(carried, belief)

    def step(
        self,
        call: Call,
        carried: PyTree,
        before: Any,
        outcome: StepResult,
        row: Row,
        extend: Extend,
        first: Callable[[PyTree], PyTree],
    ) -> tuple[PyTree, Array]:
        """What to carry after a row, and any fault. `first` serves where no transition leads."""

        def moved() -> tuple[PyTree, Array]:
            found, valid = self.extended(call, carried, before, outcome, row, extend)
            return found, fault_if(valid, Fault.NONE, Fault.DENSITY)

        if row.moves is True:
            return moved()
        return lax.cond(
            row.moves, moved, lambda: (self.opened(outcome.belief, first), jnp.int32(Fault.NONE))
        )


def weighted_sum(weights: Array, values: PyTree) -> PyTree:
    """Over the last axis of `weights`, whose axes lead in each leaf. A zero weight hides a NaN."""

    def one(leaf: Array) -> Array:
        shares = weights.reshape(weights.shape + (1,) * (leaf.ndim - weights.ndim))
        return jnp.sum(jnp.where(shares == 0, 0, shares * leaf), weights.ndim - 1)

    return jax.tree.map(one, values)


def weighted_mean(values: PyTree, cloud: Cloud) -> PyTree:
    return weighted_sum(cloud.weights.normalized(), values)


def debiased(values: PyTree, cloud: Cloud) -> PyTree:
    """The values, all shifted by the jackknife's correction to their mean (Quenouille 1956).

    A weighted mean is a ratio, and leans towards the proposal by a term of order 1 / N.
    """
    weights, mean = cloud.weights.normalized(), weighted_mean(values, cloud)
    pull = weights**2 / jnp.maximum(1 - weights, 1e-3)
    shift = weighted_sum(pull, jax.tree.map(jnp.subtract, values, mean))
    return jax.tree.map(jnp.add, values, shift)
