"""Smoothing on the genealogy of the last few rows."""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.engine.scan import Run, StepResult, advance, over_rows
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.runtime import memory
from motes.runtime.tracing import select
from motes.smoothers.base import Extend, ForwardSmoother, Marginals, Offline, weighted_mean


class _Sums(NamedTuple):
    window: PyTree
    """The terms of the last rows, for each particle."""
    settled: PyTree
    """The sum of those before."""


@final
class FixedLag(Offline, ForwardSmoother):
    """Estimate each row from the genealogy `lag` rows later (Kitagawa and Sato 2001).

    It ignores all observations after those, so it has a bias that no N removes, and that falls as
    the lag outlasts the model's memory. Too long a lag degenerates as `Genealogy` does. It needs no
    transition density. Costs O(N T lag) in time, and O(N lag) in memory.
    """

    lag: int = eqx.field(static=True)
    needs_density: ClassVar[bool] = False

    def __init__(self, lag: int) -> None:
        self.lag = options.whole_number(lag, "lag", least=0)

    def within(self, call: Call) -> "FixedLag":
        """The same smoother, with no window longer than the series."""
        return FixedLag(min(self.lag, call.timeline.num_rows - 1))

    def _blank(self, values: PyTree) -> PyTree:
        """A window, in which the value of row t has place t modulo its length."""
        memory.require(
            2 * memory.size_of(values) * (self.lag + 1),
            f"FixedLag({self.lag:,})",
            "Lower `lag` or `num_particles`.",
            arguments=values,
        )
        return jax.tree.map(
            lambda leaf: jnp.zeros((len(leaf), self.lag + 1, *leaf.shape[1:]), leaf.dtype), values
        )

    def _place(self, index: Array) -> Array:
        return index % (self.lag + 1)

    def _entered(self, window: PyTree, values: PyTree, outcome: StepResult, row: Row) -> PyTree:
        window, place = (
            take(window, outcome.detail.selection.ancestors),
            self._place(row.step.index),
        )
        return jax.tree.map(lambda old, new: old.at[:, place].set(new), window, values)

    def _at(self, window: PyTree, index: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[:, self._place(index)], window)

    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        first, timeline = call.begin(), call.timeline
        call = call.planned(first)

        def visit(carry: tuple[Run, PyTree], row: Row, _: None) -> tuple[tuple, PyTree]:
            run, outcome = advance(call.step, carry[0], row)
            window = self._entered(carry[1], run.belief.particles, outcome, row)
            oldest = self._at(window, row.step.index - self.lag)
            return (run, window), Cloud(oldest, run.belief.weights).moments()

        (run, window), lagged = over_rows(
            visit, (first, self._blank(first.belief.particles)), timeline, lanes=call.lanes
        )
        recent = Cloud(window, run.belief.weights).moments()

        def at(index: Array) -> PyTree:
            later = take(lagged, jnp.minimum(index + self.lag, timeline.num_rows - 1))
            found = select(
                index + self.lag < timeline.length, later, take(recent, self._place(index))
            )
            return select(index < timeline.length, found, jax.tree.map(jnp.zeros_like, found))

        return run, Marginals(*jax.vmap(at)(jnp.arange(timeline.num_rows)))

    def opened(self, belief: Cloud, statistic: PyTree) -> _Sums:
        values = super().opened(belief, statistic)
        return _Sums(self._blank(values), weighted_mean(values, belief))

    def extended(
        self,
        call: Call,
        carried: _Sums,
        before: Cloud,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[_Sums, bool]:
        # This serves only plain sums, whose term is what extends a sum of 0.
        leaving = weighted_mean(self._at(carried.window, row.step.index), before)
        zero = jax.tree.map(jnp.zeros_like, leaving)
        parents, states = outcome.detail.selection.parents, outcome.belief.particles
        terms = jax.vmap(extend, (None, 0, 0))(zero, parents, states)
        window = self._entered(carried.window, terms, outcome, row)
        return _Sums(window, jax.tree.map(jnp.add, carried.settled, leaving)), True

    def mean(self, carried: _Sums, belief: Cloud) -> PyTree:
        recent = weighted_mean(carried.window, belief)
        return jax.tree.map(lambda old, new: old + new.sum(0), carried.settled, recent)
