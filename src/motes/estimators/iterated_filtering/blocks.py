"""The iterated block filter (Ning and Ionides 2023; Ionides, Ning and Wheeler 2024).

Each unit of a particle holds its own parameters, and each block holds a copy of the shared ones.
All take a random walk, and are resampled with their block's states. After each row, the copies of a
shared parameter are pulled towards their common mean:

    θ_B^i <- θ_B^i + r (mean over blocks and particles - mean over the particles of B),    r = 0.1

The model is given the copies of a shared number as a vector over the units, if a trial along one
path shows that it then computes the same. Otherwise, and under `jit` or `vmap`, where that trial
has no values, it is run once for each block, at a cost quadratic in the units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.parameters import Space
from motes.core.timeline import Row
from motes.distributions.base import Draw
from motes.engine.scan import Run, StepResult, advance, over_rows
from motes.engine.status import Fault, fault_if
from motes.estimators.iterated_filtering.perturbed_filter import (
    IterationResult,
    Perturbation,
    Thetas,
)
from motes.estimators.objective import Theta
from motes.filters.base import step_key
from motes.filters.call import Call
from motes.filters.particle import units
from motes.filters.particle.block import BlockFilter, by_block, from_ancestors, resampled_by_block
from motes.numerics import draws
from motes.numerics.keys import Stream, derive, per_particle
from motes.proposals.bootstrap import draw_next
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.runtime.sharding import over_particles

_PULL = 0.1
# A change in the last bit of a rate may change a drawn count, in up to this share of the rows.
_ROUNDED_SHARE = 0.02

Pieces = list[Array]
"""For each free parameter, its coordinates by unit if it is the units' own, or else by block."""


class _Layout(NamedTuple):
    """How a particle's parameters lie along the units and the blocks."""

    space: Space
    block_of: np.ndarray
    is_own: list[bool]
    broadcasts: bool

    @property
    def num_blocks(self) -> int:
        return int(self.block_of.max()) + 1

    def spread(self, point: Array) -> Pieces:
        pairs = zip(self.space.split(point), self.is_own, strict=True)
        return [x if own else jnp.broadcast_to(x, (self.num_blocks, *x.shape)) for x, own in pairs]

    def gathered(self, pieces: Pieces, of_copies: Callable[[Array], Array]) -> Array:
        pairs = zip(pieces, self.is_own, strict=True)
        return self.space.join([x if own else of_copies(x) for x, own in pairs])

    def run(
        self, fn: Callable[[Model], tuple[PyTree, Array]], pieces: Pieces
    ) -> tuple[PyTree, Array]:
        """`fn` gives arrays by unit and a flag. Each unit's are under its block's parameters."""

        def under(blocks: Array | np.ndarray) -> tuple[PyTree, Array]:
            pairs = zip(pieces, self.is_own, strict=True)
            return fn(self.space.from_pieces([x if own else x[blocks] for x, own in pairs]))

        if self.broadcasts:
            return under(self.block_of)
        by_unit, valid = jax.vmap(under)(jnp.arange(self.num_blocks))
        places = np.arange(len(self.block_of))
        return jax.tree.map(lambda leaf: leaf[self.block_of, places], by_unit), valid.all()


def _layout(call: Call, space: Space, broadcasts: bool) -> _Layout:
    like = laws.any_state(call.model, call.timeline)
    block_of, pieces = cast(BlockFilter, call.algorithm).block_of(like), space.split(space.origin())
    values = space.values(space.model).values()
    is_own = [
        x.shape[:1] == v.shape[:1] == block_of.shape for x, v in zip(pieces, values, strict=True)
    ]
    return _Layout(space, block_of, is_own, broadcasts)


@filter_jit
def takes_copies(call: Call, space: Space, point: Theta) -> Bool[Array, ""]:
    """Whether the model computes the same when each shared number is a vector of equal copies."""
    layout, timeline = _layout(call, space, True), call.timeline
    like, values = laws.state_template(call.model, timeline), space.values(space.model).values()
    if any(v.ndim and not own for own, v in zip(layout.is_own, values, strict=True)):
        return jnp.array(False)

    def compared(fn: Callable[[Model], PyTree]) -> tuple[PyTree, PyTree]:
        """What the model itself gives, and which leaves the copies change."""
        plain = fn(space.from_pieces(space.split(point)))
        wide, _ = layout.run(lambda model: (fn(model), jnp.array(True)), layout.spread(point))
        if laws.describe(wide) != laws.describe(plain):
            raise TypeError("The copies change a shape.")
        return plain, jax.tree.map(
            lambda x, y: ~jnp.allclose(x, y, 1e-3, 1e-5 * jnp.abs(y).max(), equal_nan=True),
            wide,
            plain,
        )

    def step(parent: PyTree, position: Array) -> tuple[PyTree, tuple[PyTree, Array]]:
        key = step_key(call.key, (row := timeline.row(position)).step)
        x, of_move = compared(lambda model: draw_next(model, key, parent, row).value)
        return x, (of_move, compared(lambda model: units.log_observation_by_unit(model, x, row))[1])

    def initial(model: Model) -> PyTree:
        return laws.draw_state(laws.initial(model, timeline.opening()), call.key, like).value

    try:
        first, of_first = compared(initial)
        _, (of_moves, of_weights) = jax.lax.scan(step, first, jnp.arange(timeline.num_rows))
    except (TypeError, ValueError):
        return jnp.array(False)
    of_moves = jax.tree.map(
        lambda x, changed: changed.mean() > _ROUNDED_SHARE * jnp.issubdtype(x.dtype, jnp.integer),
        first,
        of_moves,
    )
    return ~jnp.stack(jax.tree.leaves((of_first, of_moves, of_weights.any()))).any()


def through_blocks(
    call: Call, space: Space, points: Thetas, walk: Perturbation, broadcasts: bool
) -> IterationResult:
    """As `through_series`. Coordinates walk alone, since blocks would break their correlations."""
    layout, timeline, count = _layout(call, space, broadcasts), call.timeline, len(points)
    like, centre = laws.state_template(call.model, timeline), points.mean(0)
    # A swarm as wide as one block's likelihood would bias the shared parameters, whose standard
    # errors fall as 1 / sqrt(blocks). So as the walk cools, it renews that much less of its spread.
    narrowing = jnp.sqrt(jnp.maximum(walk.cooled, 1 / layout.num_blocks))
    scales = layout.spread(jnp.linalg.norm(walk.root(points, narrowing), axis=1))
    copies = 1 if layout.broadcasts else layout.num_blocks
    needs.cloud(([like] * copies, scales), count, call)

    def perturbed(key: PRNGKeyArray, pieces: Pieces, fraction: Array | float) -> Pieces:
        return [
            x + fraction * scale * draws.normal(derive(key, Stream.PERTURBATION, k), x.shape, float)
            for k, (x, scale) in enumerate(zip(pieces, scales, strict=True))
        ]

    def first(key: PRNGKeyArray, point: Array) -> tuple[Pieces, PyTree, Array]:
        def initial(model: Model) -> tuple[PyTree, Array]:
            x, valid, *_ = laws.draw_state(laws.initial(model, timeline.opening()), key, like)
            return x, valid & laws.is_valid(x)

        pieces = perturbed(key, layout.spread(point), math.sqrt(0.1))
        return pieces, *layout.run(initial, pieces)

    def step(belief: tuple[Pieces, PyTree], row: Row) -> StepResult:
        def moved(key: PRNGKeyArray, pieces: Pieces, parent: PyTree) -> tuple:
            def propagate(model: Model) -> tuple[PyTree, Array]:
                x, valid, *_ = draw_next(model, key, parent, row)
                return (x, units.log_observation_by_unit(model, x, row)), valid

            pieces = perturbed(key, pieces, jnp.sqrt(0.9 / timeline.length) * row.moves)
            return pieces, *layout.run(propagate, pieces)

        key = step_key(call.key, row.step)
        pieces, (states, by_unit), valid = over_particles(moved)(per_particle(key, count), *belief)
        drawn, log_g = Draw(states, valid, jnp.zeros(count)), by_block(by_unit, layout.block_of)
        outcome = resampled_by_block(key, drawn, log_g, layout.block_of, row)

        def resampled(piece: Array, is_own: bool) -> Array:
            ancestors = outcome.detail.ancestors
            if is_own:
                return from_ancestors(piece, ancestors[layout.block_of])
            piece = from_ancestors(piece, ancestors)
            return piece + _PULL * (piece.mean((0, 1)) - piece.mean(0))

        return outcome._replace(
            belief=(list(map(resampled, pieces, layout.is_own)), outcome.belief)
        )

    def mean_of(pieces: Pieces) -> Array:
        return layout.gathered([x.mean(0) for x in pieces], lambda copies: copies.mean(0))

    def visit(carry: tuple[Run, Array], row: Row, _: None) -> tuple[tuple[Run, Array], None]:
        run, _result = advance(step, carry[0], row)
        return (run, carry[1] + mean_of(run.belief[0]) - centre), None

    keys = per_particle(derive(call.key, Stream.INITIAL), count)
    *belief, valid = jax.vmap(first)(keys, points)
    run = Run.of(tuple(belief), fault_if(~valid.all(), Fault.INITIAL))
    (run, total), _ = over_rows(visit, (run, jnp.zeros_like(centre)), timeline)
    # The swarm takes the blocks' copies in turn. Their mean would have too little spread.
    survivors = jax.vmap(
        lambda pieces, block: layout.gathered(pieces, lambda copies: copies[block])
    )(run.belief[0], jnp.arange(count) % layout.num_blocks)
    return IterationResult(
        run.log_likelihood(), run.status, survivors, centre + total / timeline.length
    )
