"""Smoothers that draw whole paths through the filter's particles."""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import jax.random
from jax import lax
from jaxtyping import Array, ArrayLike, Int32, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.engine.scan import Outcome
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.kernels.ancestors import take
from motes.kernels.keys import Stream, derive
from motes.resamplers import Systematic
from motes.smoothers.base import Extend, Marginals, Pairs, Tracker, Walker, require_room
from motes.smoothers.history import Record
from motes.smoothers.kernel import Choice, Pool, draw_exactly, metropolis


class Paths(NamedTuple):
    """Where each path stands at one step."""

    slots: Int32[Array, " paths"]
    states: PyTree


def last_slots(call: Call, cloud: Cloud, count: int) -> Int32[Array, " paths"]:
    """Where so many paths end."""
    key = derive(call.key, Stream.BACKWARD, -1)
    return Systematic().choose(key, cloud.weights.normalized() * count, count)


def checked_paths(num_paths: int | None) -> int | None:
    return None if num_paths is None else options.whole_number(num_paths, "num_paths")


class PathSmoother(Walker):
    """Equally weighted paths, whose moments describe each row."""

    num_paths: eqx.AbstractVar[int | None]

    def last(self, call: Call, belief: Cloud) -> Paths:
        count = self.num_paths or len(belief.weights.log)
        row = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype),
            belief.particles,
        )
        require_room(call, row)
        slots = last_slots(call, belief, count)
        # Shuffled, so that any few of the paths are a fair sample too.
        slots = jax.random.permutation(derive(call.key, Stream.BACKWARD, -2), slots)
        return Paths(slots, take(belief.particles, slots))

    def describe(self, call: Call, estimate: Paths) -> Marginals:
        cloud = Cloud(estimate.states, Weights.equal(len(estimate.slots)))
        return Marginals(*cloud.moments(), estimate.states)

    def pair(self, call: Call, earlier: Paths, estimate: Paths, record: Record, row: Row) -> Pairs:
        count = len(estimate.slots)
        return Pairs(earlier.states, estimate.states, jnp.full(count, 1 / count))


@final
class Genealogy(PathSmoother, Tracker):
    """Follow each particle's own ancestors (Kitagawa 1996). It needs no transition density.

    It is consistent, but resampling leaves few distinct ancestors far back: early rows may rest on
    one path, and show no variance. The variance of a sum grows as T^2 / N. Costs O(N T).

    Args:
        num_paths: How many paths `smooth` draws; N by default.
    """

    num_paths: int | None = eqx.field(static=True)
    needs_density: ClassVar[bool] = False

    def __init__(self, num_paths: int | None = None) -> None:
        self.num_paths = checked_paths(num_paths)

    def retreat(self, call: Call, estimate: Paths, record: Record, row: Row) -> tuple[Paths, bool]:
        selection = record.selection
        return Paths(*take((selection.ancestors, selection.parents), estimate.slots)), True

    def extended(
        self, call: Call, carried: PyTree, before: Cloud, outcome: Outcome, row: Row, extend: Extend
    ) -> tuple[PyTree, bool]:
        selection = outcome.detail.selection
        inherited = take(carried, selection.ancestors)
        return jax.vmap(extend)(inherited, selection.parents, outcome.belief.particles), True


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

    def retreat(
        self, call: Call, estimate: Paths, record: Record, row: Row
    ) -> tuple[Paths, ArrayLike]:
        if self.exact:
            key, pool = derive(call.key, Stream.BACKWARD, row.step.index), Pool.of(record.before)
            slots, sound = draw_exactly(call.model, key, pool, estimate.states, row.step)
            return Paths(slots, take(pool.parents, slots)), sound
        pool = Pool(record.selection.log_weights, record.selection.parents)

        def move(number: Array, old: Choice) -> Choice:
            new = metropolis(call, pool, old.slots, estimate.states, row.step, move=number)
            return new._replace(sound=old.sound & new.sound)

        moves, start = self.num_moves or 1, Choice(*estimate, jnp.array(True))
        slots, parents, sound = lax.fori_loop(0, moves, move, start, unroll=moves == 1)
        return Paths(take(record.selection.ancestors, slots), parents), sound
