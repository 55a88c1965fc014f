"""Smoothing on the genealogy, also called the filter-smoother (Kitagawa 1996).

With a_t^i the ancestor of particle i, a path (x_0^{b_0}, ..., x_T^{b_T}) follows the ancestors
back. A sum of terms s follows them forwards, in a statistic tau for each particle:

    P(b_T = i) = W_T^i,     b_{t-1} = a_t^{b_t}
    tau_t^i    = tau_{t-1}^{a_t^i} + s(x_{t-1}^{a_t^i}, x_t^i)

The paper resamples whole paths at each step. Ours traces them once at the end, which is cheaper.
"""

from typing import ClassVar, final

import equinox as eqx
import jax.random
from jaxtyping import PyTree

from motes.core.timeline import Row
from motes.engine.scan import StepResult
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.smoothers.base import Extend, ForwardSmoother
from motes.smoothers.history import Record
from motes.smoothers.paths import Paths, PathSmoother, checked_paths


@final
class Genealogy(PathSmoother, ForwardSmoother):
    """Follow each particle's own ancestors (Kitagawa 1996). It needs no transition density.

    It is consistent, but resampling leaves few distinct ancestors far back: early rows may rest on
    one path, and show no variance. The variance of a sum grows as T^2 / N. Costs O(N T).

    Args:
        num_paths: How many paths `smooth` draws; N by default.
    """

    num_paths: int | None = eqx.field(static=True)
    needs_density: ClassVar[bool] = False
    allows_moves: ClassVar[bool] = True

    def __init__(self, num_paths: int | None = None) -> None:
        self.num_paths = checked_paths(num_paths)

    def backward_step(
        self, call: Call, estimate: Paths, record: Record, row: Row
    ) -> tuple[Paths, bool]:
        selection = record.selection
        return Paths(*take((selection.ancestors, selection.parents), estimate.indices)), True

    def forward_step(
        self,
        call: Call,
        statistics: PyTree,
        before: Cloud,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[PyTree, bool]:
        selection = outcome.detail.selection
        inherited = take(statistics, selection.ancestors)
        return jax.vmap(extend)(inherited, selection.parents, outcome.belief.particles), True
