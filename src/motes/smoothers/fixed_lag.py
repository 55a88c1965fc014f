"""Fixed-lag smoothing (Kitagawa and Sato 2001).

With L the lag and u = min(t + L, T), the state at t is read from the genealogy at u:

    p(x_t | y_{0:T})  ≈  p(x_t | y_{0:u})  ≈  sum_i W_u^i δ(ancestor at t of x_u^i)

Each particle carries a circular window of its last L + 1 states, which is resampled with it. For a
sum the window holds the terms, and the weighted mean of each is final when it leaves the window.
"""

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
from motes.runtime import needs
from motes.runtime.tracing import select
from motes.smoothers.base import (
    Extend,
    ForwardSmoother,
    Marginals,
    OfflineSmoother,
    require_filtering,
    weighted_mean,
)


class _Sums(NamedTuple):
    window: PyTree
    """The last `lag` + 1 terms along each particle's path."""
    settled: PyTree
    """The sum of the smoothed means of the terms that have left the window."""


@final
class FixedLag(OfflineSmoother, ForwardSmoother):
    """Estimate each state from the genealogy `lag` time steps later (Kitagawa and Sato 2001).

    It ignores all observations after those, so it has a bias that no N removes, and that falls as
    the lag outlasts the model's memory. Too long a lag degenerates as `Genealogy` does. It needs no
    transition density. Costs O(N T lag) in time, and O(N lag) in memory.
    """

    lag: int = eqx.field(static=True)
    needs_density: ClassVar[bool] = False
    only_adds: ClassVar[bool] = True

    def __init__(self, lag: int) -> None:
        self.lag = options.whole_number(lag, "lag", least=0)

    def planned(self, call: Call) -> "FixedLag":
        """The same smoother, with no window longer than the series."""
        require_filtering(call, "FixedLag")
        return FixedLag(min(self.lag, call.timeline.num_rows - 1))

    def _empty_window(self, values: PyTree) -> PyTree:
        """A window of zeros, in which row t has the position t modulo the window's length."""
        needs.fixed_lag(values, self.lag)
        return jax.tree.map(
            lambda leaf: jnp.zeros((len(leaf), self.lag + 1, *leaf.shape[1:]), leaf.dtype), values
        )

    def _place(self, index: Array) -> Array:
        return index % (self.lag + 1)

    def _advance_window(
        self, window: PyTree, values: PyTree, outcome: StepResult, row: Row
    ) -> PyTree:
        """Resample the windows, and write this row's values over the oldest ones."""
        window = take(window, outcome.detail.selection.ancestors)
        position = self._place(row.step.index)
        return jax.tree.map(lambda old, new: old.at[:, position].set(new), window, values)

    def _at(self, window: PyTree, index: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[:, self._place(index)], window)

    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        first, timeline = call.init(), call.timeline
        call = call.planned(first)

        def visit(carry: tuple[Run, PyTree], row: Row, _: None) -> tuple[tuple, PyTree]:
            before, window = carry
            run, outcome = advance(call.step, before, row)
            window = self._advance_window(window, run.belief.particles, outcome, row)
            oldest = self._at(window, row.step.index - self.lag)
            return (run, window), Cloud(oldest, run.belief.weights).moments()

        (run, window), lagged = over_rows(
            visit, (first, self._empty_window(first.belief.particles)), timeline, lanes=call.lanes
        )
        recent = Cloud(window, run.belief.weights).moments()

        def moments_at(index: Array) -> PyTree:
            later = take(lagged, jnp.minimum(index + self.lag, timeline.num_rows - 1))
            moments = select(
                index + self.lag < timeline.length, later, take(recent, self._place(index))
            )
            return select(index < timeline.length, moments, jax.tree.map(jnp.zeros_like, moments))

        return run, Marginals(*jax.vmap(moments_at)(jnp.arange(timeline.num_rows)))

    def init_forward(self, belief: Cloud, statistic: PyTree) -> _Sums:
        values = super().init_forward(belief, statistic)
        return _Sums(self._empty_window(values), weighted_mean(values, belief))

    def forward_step(
        self,
        call: Call,
        statistics: _Sums,
        before: Cloud,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[_Sums, bool]:
        # Only a plain sum can be smoothed here. Extending a sum of 0 gives its term.
        leaving = weighted_mean(self._at(statistics.window, row.step.index), before)
        zero = jax.tree.map(jnp.zeros_like, leaving)
        parents, states = outcome.detail.selection.parents, outcome.belief.particles
        terms = jax.vmap(extend, (None, 0, 0))(zero, parents, states)
        window = self._advance_window(statistics.window, terms, outcome, row)
        return _Sums(window, jax.tree.map(jnp.add, statistics.settled, leaving)), True

    def mean(self, statistics: _Sums, belief: Cloud) -> PyTree:
        recent = weighted_mean(statistics.window, belief)
        return jax.tree.map(lambda old, new: old + new.sum(0), statistics.settled, recent)
