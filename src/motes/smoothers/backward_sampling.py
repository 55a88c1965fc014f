"""Forward filtering, backward sampling (Godsill, Doucet and West 2004).

Each path is (x_0^{b_0}, ..., x_T^{b_T}), with the indices drawn from t = T down:

    P(b_T = i)              = W_T^i
    P(b_t = i | b_{t+1})    ∝ W_t^i f(x_{t+1}^{b_{t+1}} | x_t^i)

The paper draws b_t exactly, at a cost of O(N) for each path, and so does `exact=True`. By default
b_t starts at the true ancestor of particle b_{t+1}, and makes Metropolis moves that leave this law
invariant, at a cost of O(1) (Dau and Chopin 2023). The b_T are drawn by systematic resampling.
"""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from motes.core import options
from motes.core.timeline import Row
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.smoothers.backward_kernel import (
    BackwardDraw,
    WeightedAncestors,
    draw_exactly,
    metropolis,
)
from motes.smoothers.history import Record
from motes.smoothers.paths import Paths, PathSmoother, checked_paths


@final
class BackwardSampling(PathSmoother):
    """Draw paths backwards through the filter's clouds (Godsill, Doucet and West 2004).

    Each step starts at the true ancestor and makes Metropolis moves (Dau and Chopin 2023), so paths
    do not coalesce. It needs a density for `transition`, but no bound on it. Costs O((N + M) T) for
    M paths, and is consistent. With a Gaussian or finite-state filter the draws are exact.

    Args:
        num_paths: The number of paths M; by default N, or 1,000 if the filter has no particles.
        num_moves: The number of moves for each path at each step; 1 by default. More help where
            few are accepted, as when the transition is far narrower than the filter's spread.
        exact: Draw from the backward kernel exactly instead, at a cost of O(N M T).
    """

    num_paths: int | None = eqx.field(static=True)
    num_moves: int | None = eqx.field(static=True)
    exact: bool = eqx.field(static=True)
    allows_moves: ClassVar[bool] = True

    def __init__(
        self, num_paths: int | None = None, *, num_moves: int | None = None, exact: bool = False
    ) -> None:
        self.num_paths, self.exact = checked_paths(num_paths), options.flag(exact, "exact")
        self.num_moves = None if num_moves is None else options.whole_number(num_moves, "num_moves")
        if self.exact and num_moves is not None:
            raise ValueError("Exact draws make no Metropolis moves. Drop `num_moves` or `exact`.")

    @property
    def follows_ancestors(self) -> bool:
        return not self.exact

    def backward_step(
        self, call: Call, estimate: Paths, record: Record, row: Row
    ) -> tuple[Paths, ArrayLike]:
        if self.exact:
            key = call.backward_key(row)
            filtered = WeightedAncestors.of(record.before)
            indices, valid = draw_exactly(call.model, key, filtered, estimate.states, row.step)
            return Paths(indices, take(filtered.parents, indices)), valid
        return metropolis_step(call, estimate, record, row, self.num_moves or 1)


def metropolis_step(
    call: Call, paths: Paths, record: Record, row: Row, num_moves: int | None
) -> tuple[Paths, Array]:
    """Take each path to its true ancestor, make Metropolis moves, and say if they were valid.

    With no `num_moves` there is one move, whose proposals share one shift. That is quicker, and
    serves a mean over N paths.
    """
    # In the cloud after resampling, a particle's true ancestor has the particle's own index.
    resampled = WeightedAncestors(record.selection.log_weights, record.selection.parents)

    def move(number: Array | None, old: BackwardDraw) -> BackwardDraw:
        new = metropolis(call, resampled, old.indices, paths.states, row.step, move=number)
        return new._replace(valid=old.valid & new.valid)

    start = BackwardDraw(*paths, jnp.array(True))
    indices, parents, valid = (
        move(None, start)
        if num_moves is None
        else lax.fori_loop(0, num_moves, move, start, unroll=num_moves == 1)
    )
    return Paths(take(record.selection.ancestors, indices), parents), valid
