"""The iterated block filter (Ning and Ionides 2023; Ionides, Ning and Wheeler 2024).

Each unit of a particle holds its own parameters, and each block holds a copy of the shared ones.
All take a random walk, and are resampled with their block's states. After each row, the copies of a
shared parameter are pulled towards their common mean:

    θ_B^i <- θ_B^i + r (mean over blocks and particles - mean over the particles of B),    r = 0.1

The model is given the copies of a shared number as a vector over the units. If it cannot take that,
or a shared parameter is an array, it is run once for each block, at a cost quadratic in the units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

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
from motes.filters.base import step_key
from motes.filters.call import Call
from motes.filters.particle import units
from motes.filters.particle.block import BlockFilter, by_block, from_ancestors, resampled_by_block
from motes.numerics import draws
from motes.numerics.keys import Stream, derive, per_particle
from motes.proposals.bootstrap import draw_next
from motes.runtime import needs
from motes.runtime.sharding import over_particles

_PULL = 0.1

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


def _layout(call: Call, space: Space) -> _Layout:
    like, row = laws.any_state(call.model, call.timeline), call.timeline.row(0)
    block_of, pieces = cast(BlockFilter, call.algorithm).block_of(like), space.split(space.origin())
    values = space.values(space.model).values()
    is_own = [
        x.shape[:1] == v.shape[:1] == block_of.shape for x, v in zip(pieces, values, strict=True)
    ]
    layout = _Layout(space, block_of, is_own, broadcasts=True)

    def each_law(model: Model) -> tuple[PyTree, Array]:
        first = laws.draw_state(laws.initial(model, call.timeline.opening()), call.key, like).value
        x = draw_next(model, call.key, like, row).value
        return (first, x, units.log_observation_by_unit(model, x, row)), jnp.array(True)

    are_numbers = all(own or not v.ndim for own, v in zip(is_own, values, strict=True))
    try:
        wide, _ = jax.eval_shape(lambda: layout.run(each_law, layout.spread(space.origin())))
    except (TypeError, ValueError):
        return layout._replace(broadcasts=False)
    is_same = laws.describe(wide) == laws.describe(jax.eval_shape(lambda: each_law(call.model)[0]))
    return layout._replace(broadcasts=are_numbers and is_same)


def through_blocks(call: Call, space: Space, points: Thetas, walk: Perturbation) -> IterationResult:
    """As `through_series`. Coordinates walk alone, since blocks would break their correlations."""
    layout, timeline, count = _layout(call, space), call.timeline, len(points)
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
