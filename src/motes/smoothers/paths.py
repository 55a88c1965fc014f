"""The base class of the smoothers that draw whole paths through the filter's particles."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random
from jaxtyping import Array, Int32, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.resamplers import Systematic
from motes.runtime import needs
from motes.smoothers.base import BackwardSmoother, Marginals, Pairs
from motes.smoothers.history import Record


class Paths(NamedTuple):
    """The particle index and the state of each path at one time step."""

    indices: Int32[Array, " paths"]
    states: PyTree


def final_indices(call: Call, cloud: Cloud, count: int) -> Int32[Array, " paths"]:
    """The final particle indices of `count` paths, by systematic resampling of the cloud."""
    key = derive(call.key, Stream.BACKWARD, -1)
    return Systematic().choose(key, cloud.weights.normalized() * count, count)


def checked_paths(num_paths: int | None) -> int | None:
    return None if num_paths is None else options.whole_number(num_paths, "num_paths")


class PathSmoother(BackwardSmoother):
    """A smoother that draws equally weighted paths, and takes each marginal from them.

    A subclass gives `backward_step`, whose estimate is a `Paths`, and the field `num_paths`, which
    is None for as many paths as particles.
    """

    num_paths: eqx.AbstractVar[int | None]

    def init_backward(self, call: Call, belief: Cloud) -> Paths:
        count = self.num_paths or len(belief.weights.log)
        row_shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype),
            belief.particles,
        )
        needs.smoothed_rows(row_shapes, call.timeline.num_rows, call)
        indices = final_indices(call, belief, count)
        # Shuffle, so that any subset of the paths is a fair sample too.
        indices = jax.random.permutation(derive(call.key, Stream.BACKWARD, -2), indices)
        return Paths(indices, take(belief.particles, indices))

    def describe(self, call: Call, estimate: Paths) -> Marginals:
        cloud = Cloud(estimate.states, Weights.equal(len(estimate.indices)))
        return Marginals(*cloud.moments(), estimate.states)

    def pair(self, call: Call, earlier: Paths, estimate: Paths, record: Record, row: Row) -> Pairs:
        count = len(estimate.indices)
        return Pairs(earlier.states, estimate.states, jnp.full(count, 1 / count))
