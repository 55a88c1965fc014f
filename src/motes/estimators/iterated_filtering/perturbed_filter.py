"""One pass of iterated filtering: a swarm of parameters goes through a series, or a panel."""

import math
from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.charts import Mask
from motes.core.model import Model
from motes.core.panel import Panel, own_leaves
from motes.core.parameters import Space, parameters
from motes.core.timeline import Row
from motes.distributions.base import Scalar
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import Run, StepResult, advance, begin, over_rows
from motes.engine.status import Fault, Status, fault_if
from motes.engine.step import particle_step
from motes.engine.weights import Cloud, Weights
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.objective import Point
from motes.filters.base import step_key
from motes.filters.call import Call
from motes.filters.panel_call import PanelCall
from motes.filters.particle.particle_filter import ParticleFilter
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.factors import decompose
from motes.numerics.keys import Stream, derive, hash_counter, per_particle
from motes.numerics.small import apply, product
from motes.proposals.base import drawn_from
from motes.proposals.bootstrap import predict
from motes.runtime.sharding import over_particles

Points = Float[Array, "particles size"]


class Walk(NamedTuple):
    """The random walk that the parameters take in one pass."""

    scales: Point
    cooled: Scalar
    """The share of `scales` that is left."""
    caution: Scalar
    """The share of the whole walk that is taken, which is less after a failure."""
    renewal: float = 1.0
    """The variance that a pass adds, over the swarm's own."""

    def root(self, points: Points, narrowing: ArrayLike = 1.0) -> Matrix:
        """Of the variance that the pass adds to this swarm, whose spread counts so narrowed."""
        centred = (points - points.mean(0)) * narrowing
        own = self.renewal * product(centred.T, centred) / len(centred)
        # A parameter that the data do not hold would otherwise spread without end.
        shrink = jnp.minimum(jnp.maximum(self.scales, 1) * lax.rsqrt(jnp.diagonal(own)), 1)
        covariance = shrink[:, None] * own * shrink + jnp.diag((self.scales * self.cooled) ** 2)
        root = decompose(covariance + 1e-3 * jnp.diag(jnp.diagonal(covariance))).columns()
        return root * self.caution


class Pass(NamedTuple):
    """What a pass leaves."""

    log_likelihood: Scalar
    status: Status
    points: Points
    mean: Point
    """Of the swarm along the way. At the end alone, the latest rows would count most."""


def _nudged(key: PRNGKeyArray, point: Point, root: Matrix) -> Point:
    words = hash_counter(key, int(Stream.PERTURBATION), lax.iota(jnp.int32, len(point)))[0]
    return point + apply(root, draws.normal_from_bits(words))


@final
class _SeriesSpace(eqx.Module):
    """One series of a panel, with coordinates for its held entries too, which move nothing."""

    whole: Space
    masks: list[Mask | None]

    def at(self, point: Point) -> Model:
        return self.whole.from_pieces(self.whole.split(point), self.masks)


@final
class _PerturbedModel(BatchedFeynmanKac):
    """The bootstrap move of particles that are pairs of a point and a state."""

    space: Space | _SeriesSpace
    root: Matrix

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def one(key: PRNGKeyArray, parent: tuple[Point, PyTree]) -> tuple:
            point = _nudged(key, parent[0], jnp.where(row.moves, self.root, 0))
            model = self.space.at(point)
            x, valid = predict(model, key, parent[1], row)
            return (point, x), laws.log_observation(model, x, row.y, row.step), valid

        return Move(*over_particles(one)(keys, parents), error_source=drawn_from(row))


def through_series(call: Call, space: Space | _SeriesSpace, points: Points, root: Matrix) -> Pass:
    """Filter once, with a walk whose variance over the whole series has this root."""
    timeline, algorithm = call.timeline, cast(ParticleFilter, call.algorithm)
    template, size = laws.state_template(call.model, timeline), len(points)
    algorithm.require_memory((template, points[0]), call)
    # A parameter of the initial law alone is tried only here, so this nudge has a fixed share.
    opening, each = root * math.sqrt(0.1), root * jnp.sqrt(0.9 / timeline.length)

    def first(key: PRNGKeyArray, point: Point) -> tuple[tuple[Point, PyTree], Array]:
        point = _nudged(key, point, opening)
        drawn = laws.draw_state(laws.initial(space.at(point), timeline.opening()), key, template)
        return (point, drawn.value), drawn.valid

    def step(cloud: Cloud, row: Row) -> StepResult:
        return particle_step(
            _PerturbedModel(space, each),
            cloud,
            row,
            step_key(call.key, row.step),
            resampler=algorithm.resampler,
            trigger=algorithm.trigger,
            may_resample=algorithm.may_resample(row),
        )

    def visit(carry: tuple[Run, Point], row: Row, _: None) -> tuple[tuple[Run, Point], None]:
        run, _outcome = advance(step, carry[0], row)
        shifts = run.belief.particles[0] - centre
        return (run, carry[1] + jnp.sum(run.belief.weights.normalized()[:, None] * shifts, 0)), None

    centre = points.mean(0)
    particles, valid = jax.vmap(first)(per_particle(derive(call.key, Stream.INITIAL), size), points)
    run = begin(Cloud(particles, Weights.equal(size)), fault_if(~valid.all(), Fault.INITIAL))
    (run, total), _ = over_rows(visit, (run, jnp.zeros_like(centre)), timeline, lanes=size)
    expected = run.belief.weights.expected_offspring()
    chosen = algorithm.resampler.choose(derive(call.key, Stream.THINNING), expected, size)
    survivors = take(run.belief.particles[0], chosen)
    return Pass(run.log_likelihood(), run.status, survivors, centre + total / timeline.length)


def through_panel(call: PanelCall, space: Space, points: Points, walk: Walk) -> Pass:
    """Take the series in turn, each with the entries of the swarm that it depends on.

    The other entries are not even resampled. The present series says nothing of them, and a pass
    through many series would leave each with one value, and so with no spread to set its walk.
    """
    whole, live = Space(space.model, _held(space), holds_zeros=False), space.places()
    moves, own = jnp.zeros(len(whole.owners())).at[live].set(1), own_leaves(call.panel, space.model)
    if space.holds:
        points = jnp.zeros((len(points), len(moves))).at[:, live].set(points)
        walk = walk._replace(scales=jnp.ones_like(moves).at[live].set(walk.scales))
    entries, is_own = _entries(whole, call.panel)
    lengths = cast(Array, call.panel.stack.length)
    # The width of each series' own swarm biases the shared parameters alike, while their standard
    # errors fall as the root of the number of series. So must the variance of that swarm.
    narrowing = jnp.where(is_own, len(call.panel) ** -0.25, 1)

    def visit(points: Points, item: tuple[Array, Array]) -> tuple[Points, tuple]:
        place, used = item
        member, before = call.member(place), points[:, used]
        # A shared parameter's walk is spread over all the rows of the panel.
        share = jnp.where(is_own, 1, lengths[place] / lengths.sum())
        root = walk._replace(scales=walk.scales[used]).root(before, narrowing)
        root *= (moves[used] * jnp.sqrt(share))[:, None]
        masks = [
            jnp.asarray(mask)[place] if mask is not None and one.name in own else mask
            for one, mask in zip(space.free, space.masks(), strict=True)
        ]
        found = through_series(member, _SeriesSpace(whole.about(member.model), masks), before, root)
        points = points.at[:, used].set(jnp.where(found.status.ok, found.points, before))
        return points, (found.log_likelihood, found.status, share * found.mean)

    places = jnp.arange(len(call.panel), dtype=jnp.int32)
    points, (values, statuses, means) = lax.scan(visit, points, (places, entries))
    mean = jnp.zeros_like(points[0]).at[entries].add(means)
    if space.holds:
        points, mean = points[:, live], mean[live]
    return Pass(*call.total(values, statuses), points, mean)


def _held(space: Space) -> list[str]:
    return [one.name for one in parameters(space.model) if one not in space.free]


def _entries(space: Space, panel: Panel) -> tuple[Int32[Array, "series used"], np.ndarray]:
    """Where each series' own vector lies in the panel's, and which of its entries are unshared."""
    own, count = own_leaves(panel, space.model), len(panel)
    pieces = space.split(jnp.arange(len(space.owners()), dtype=jnp.int32))
    is_own = [one.name in own for one in space.free]
    blocks = [
        piece.reshape(count, -1) if differs else jnp.tile(piece.ravel(), (count, 1))
        for piece, differs in zip(pieces, is_own, strict=True)
    ]
    return jnp.hstack(blocks), np.repeat(is_own, [block.shape[1] for block in blocks])
