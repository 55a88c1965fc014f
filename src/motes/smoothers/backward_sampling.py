"""Backward sampling."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from motes.core import options
from motes.core.timeline import Row
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.smoothers.backward_kernel import Choice, WeightedAncestors, draw_exactly, metropolis
from motes.smoothers.history import Record
from motes.smoothers.paths import Paths, PathSmoother, checked_paths


@final
class BackwardSampling(PathSmoother):
    """Draw paths backwards through the filter's clouds (Godsill, Doucet and West 2004).

    Each step starts at the true ancestor and makes Metropolis moves (Dau and Chopin 2023), so paths
    do not coalesce. It needs a density for `transition`, but no bound on it. Costs O((N + M) T) for
    M paths, and is consistent. With a Gaussian or finite-state filter the draws are exact.

    Args:
        num_paths: M; by default N, or 1,000 with a filter that has no particles.
        num_moves: For each path at each step; 1 by default. More help where few are accepted, as
            when the transition is far narrower than the filter's spread.
        exact: Weigh every parent for every path instead, at a cost of O(N M T).
    """

    num_paths: int | None = eqx.field(static=True)
    num_moves: int | None = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def __init__(
        self, num_paths: int | None = None, *, num_moves: int | None = None, exact: bool = False
    ) -> None:
        self.num_paths, self.exact = checked_paths(num_paths), options.flag(exact, "exact")
        self.num_moves = None if num_moves is None else options.whole_number(num_moves, "num_moves")
        if self.exact and num_moves is not None:
            raise ValueError("Exact draws make no Metropolis moves. Drop `num_moves` or `exact`.")

    def backward_step(
        self, call: Call, estimate: Paths, record: Record, row: Row
    ) -> tuple[Paths, ArrayLike]:
        if self.exact:
            key, pool = (
                derive(call.key, Stream.BACKWARD, row.step.index),
                WeightedAncestors.of(record.before),
            )
            slots, valid = draw_exactly(call.model, key, pool, estimate.states, row.step)
            return Paths(slots, take(pool.parents, slots)), valid
        pool = WeightedAncestors(record.selection.log_weights, record.selection.parents)

        def move(number: Array, old: Choice) -> Choice:
            new = metropolis(call, pool, old.slots, estimate.states, row.step, move=number)
            return new._replace(valid=old.valid & new.valid)

        moves, start = self.num_moves or 1, Choice(*estimate, jnp.array(True))
        slots, parents, valid = lax.fori_loop(0, moves, move, start, unroll=moves == 1)
        return Paths(take(record.selection.ancestors, slots), parents), valid
