"""The base classes of the smoothers, and the weighted means that they share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from motes.core.timeline import Row
from motes.distributions.base import all_of
from motes.engine.scan import Run, StepResult, advance
from motes.engine.status import Fault, Status, fault_if
from motes.engine.step import StepInfo
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.runtime import needs
from motes.runtime.tracing import select
from motes.smoothers.history import Record, backward_pass

Extend = Callable[[PyTree, PyTree, PyTree], PyTree]
"""`extend(tau, x_prev, x)` gives a path's statistic after one more transition.

It is affine in tau, as the running sum tau + s(x_prev, x) is.
"""


class Smoother(eqx.Module):
    """A way to estimate states given later observations."""

    needs_density: ClassVar[bool] = True
    """Whether it evaluates the density of the transition."""
    needs_particles: ClassVar[bool] = True
    """Whether it runs on a `FeynmanKacFilter`. If not, it serves a filter of your own."""
    allows_moves: ClassVar[bool] = False
    """Whether it is right for a filter that moves its particles by MCMC."""

    @property
    def follows_ancestors(self) -> bool:
        """Whether it reads which particle came from which."""
        return True

    def planned(self, call: Call) -> Self:
        """This smoother, prepared for the call. It raises if it cannot serve that."""
        return self


class Marginals(NamedTuple):
    """The smoothed law of the state at a time step, as moments and any paths or probabilities."""

    mean: PyTree
    variance: PyTree
    paths: PyTree = None
    probabilities: Float[Array, "... states"] | None = None


class Pairs(NamedTuple):
    """The smoothed law of (x_{t-1}, x_t), as weighted points."""

    parents: PyTree
    states: PyTree
    weights: Float[Array, "... pairs"]


class OfflineSmoother(Smoother):
    """A smoother that gives the marginal law of the state at every time step."""

    @abc.abstractmethod
    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        """The finished run, whose status includes any fault in smoothing, and the marginals."""


class BackwardSmoother(OfflineSmoother):
    """A smoother that makes a backward pass over the filter's history, carrying an estimate."""

    @abc.abstractmethod
    def init_backward(self, call: Call, belief: Any) -> Any:
        """The estimate at the last time step, where smoothing and filtering agree."""

    @abc.abstractmethod
    def backward_step(
        self, call: Call, estimate: Any, record: Record, row: Row
    ) -> tuple[Any, Bool[ArrayLike, ""]]:
        """The estimate of the state before this row, and whether every density was valid."""

    @abc.abstractmethod
    def describe(self, call: Call, estimate: Any) -> Marginals:
        """The smoothed law that an estimate stands for."""

    def pair(self, call: Call, earlier: Any, estimate: Any, record: Record, row: Row) -> Pairs:
        """The smoothed law of (x_{t-1}, x_t) at this row. EM needs it."""
        raise NotImplementedError

    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        return self._scan_backwards(
            call, lambda call, _, estimate, *__: self.describe(call, estimate)
        )

    def pairs(self, call: Call) -> tuple[Run, Pairs]:
        """The pairs at every row. Where no transition leads to a row, its parents mean nothing."""
        return self._scan_backwards(call, self.pair)

    def transitions(self, call: Call) -> tuple[Run, tuple[PyTree, PyTree]]:
        """The states x_{t-1} and x_t, by row and by path, for a smoother that draws paths."""
        return self._scan_backwards(
            call, lambda call, *ends: tuple(self.describe(call, end).paths for end in ends[:2])
        )

    def _scan_backwards(self, call: Call, keep: Callable[..., PyTree]) -> tuple[Run, PyTree]:
        """Run the backward pass, and stack `keep(call, earlier, estimate, record, row)` by row."""

        def visit(call: Call, carry: tuple[Any, Status], row: Row, record: Record) -> tuple:
            estimate, status = carry
            earlier, valid = self.backward_step(call, estimate, record, row)
            fault = fault_if(jnp.logical_and(row.moves, jnp.logical_not(valid)), Fault.DENSITY)
            kept = keep(call, earlier, estimate, record, row)
            needs.smoothed_rows(kept, call.timeline.num_rows, call)
            return (earlier, status.after(fault, row.step.index)), kept

        def start(run: Run, _: Record) -> tuple[Any, Status]:
            return self.init_backward(call, run.belief), run.status

        run, (_, status), kept = backward_pass(call, start, visit)
        return run._replace(status=status), kept


class ForwardSmoother(Smoother):
    """A forward-only smoother of a statistic of the path, such as a sum of terms s(x_{t-1}, x_t).

    It carries tau_t(x) = E[statistic | x_t = x, y_{0:t}], whose mean under the filter is the
    estimate.
    """

    only_adds: ClassVar[bool] = False
    """Whether it serves only plain sums, and not other statistics such as running averages."""

    def init_forward(self, belief: Any, statistic: Callable[[PyTree], PyTree]) -> PyTree:
        """The initial tau, for a statistic that is a function of the current state alone."""
        return jax.vmap(statistic)(belief.particles)

    @abc.abstractmethod
    def forward_step(
        self,
        call: Call,
        statistics: PyTree,
        before: Any,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[PyTree, Bool[ArrayLike, ""]]:
        """The new tau after a transition, and whether every density was valid."""

    def mean(self, statistics: PyTree, belief: Any) -> PyTree:
        """The statistic's smoothed mean."""
        return weighted_mean(statistics, belief)

    def step(
        self,
        call: Call,
        before: Run,
        statistics: PyTree,
        row: Row,
        extend: Extend,
        first: Callable[[PyTree], PyTree],
        fault: Fault,
        *,
        corrects_bias: bool = False,
    ) -> tuple[Run, PyTree, PyTree]:
        """Advance the filter and tau by a row, and give them with the statistic's new mean.

        Where no transition leads to the row, `first` is the statistic. A mean that is not finite
        is reported as `fault`.
        """
        run, outcome = advance(call.step, before, row)
        if corrects_bias and isinstance(info := outcome.detail, StepInfo):
            statistics = select(info.resampled, debiased(statistics, before.belief), statistics)

        def after_transition() -> tuple[PyTree, ArrayLike]:
            return self.forward_step(call, statistics, before.belief, outcome, row, extend)

        if row.moves is True:
            tau, valid = after_transition()
        else:
            tau, valid = lax.cond(
                row.moves, after_transition, lambda: (self.init_forward(run.belief, first), True)
            )
        mean = self.mean(tau, run.belief)
        run = run.failed_if(jnp.logical_not(valid), Fault.DENSITY, row.step.index)
        is_finite = all_of(map(jnp.isfinite, jax.tree.leaves(mean)))
        return run.failed_if(~is_finite, fault, row.step.index), tau, mean


def require_filtering(call: Call, user: str) -> None:
    """Refuse a filter whose clouds approximate the filtering law only at the last time step."""
    if call.algorithm.companion() is not None:
        raise TypeError(
            f"{type(call.algorithm).__name__} steers by the whole series, and {user} needs "
            "estimates along the way. Use ParticleFilter(proposal=motes.proposals.Laplace())."
        )


def weighted_sum(weights: Array, values: PyTree) -> PyTree:
    """The sum of `weights * values` over the last axis of `weights`.

    The axes of `weights` are the leading axes of each leaf. A value with zero weight is ignored,
    even if it is NaN.
    """

    def sum_leaf(leaf: Array) -> Array:
        aligned = weights.reshape(weights.shape + (1,) * (leaf.ndim - weights.ndim))
        return jnp.sum(jnp.where(aligned == 0, 0, aligned * leaf), weights.ndim - 1)

    return jax.tree.map(sum_leaf, values)


def weighted_mean(values: PyTree, cloud: Cloud) -> PyTree:
    return weighted_sum(cloud.weights.normalized(), values)


def debiased(values: PyTree, cloud: Cloud) -> PyTree:
    """The values, all shifted by the jackknife's correction to their mean (Quenouille 1956).

    A weighted mean m is a ratio, and is biased towards the proposal by a term of order 1 / N. The
    correction is sum_i (W^i)^2 / (1 - W^i) (value^i - m).
    """
    weights, mean = cloud.weights.normalized(), weighted_mean(values, cloud)
    coefficients = weights**2 / jnp.maximum(1 - weights, 1e-3)
    shift = weighted_sum(coefficients, jax.tree.map(jnp.subtract, values, mean))
    return jax.tree.map(jnp.add, values, shift)
