"""Iterated filtering."""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.parameters import Space
from motes.core.timeline import Row
from motes.engine.feynman_kac import FeynmanKac, Move
from motes.engine.scan import Outcome, Run, advance, begin, over_rows
from motes.engine.status import Fault, Status, fault_if
from motes.engine.step import particle_step
from motes.engine.weights import Cloud, Weights
from motes.estimators import appraisal
from motes.estimators.curvature import Matrix
from motes.estimators.drift import Drift
from motes.estimators.objective import Objective, Point
from motes.estimators.search import (
    Estimate,
    Estimator,
    History,
    Verdict,
    first_that_holds,
    run_search,
)
from motes.filters.base import Algorithm, step_key
from motes.filters.particle import ParticleFilter
from motes.kernels import draws
from motes.kernels.ancestors import take
from motes.kernels.factors import decompose
from motes.kernels.keys import Stream, derive, hash_counter, per_particle
from motes.kernels.small import apply, product
from motes.proposals import Bootstrap
from motes.proposals.base import drawn_from
from motes.proposals.bootstrap import predict
from motes.runtime.tracing import select

# The variance that a pass adds, over the swarm's own. The swarm then settles at about a standard
# error wide in every direction, whatever the units, and resampling cannot shrink it to a point.
_RENEWAL = 1.0
# So many passes in a row may collapse, each with half the perturbation of the one before.
_PATIENCE = 5


def serves(algorithm: Algorithm) -> bool:
    """Whether this is a bootstrap filter."""
    if not isinstance(algorithm, ParticleFilter) or algorithm.moves_states:
        return False
    return isinstance(algorithm.proposal, Bootstrap) and algorithm.lookahead is None


class _Swarm(NamedTuple):
    points: Float[Array, "particles size"]
    estimate: Point
    drift: Drift
    failures: Int32[Array, ""]
    verdict: Int32[Array, ""]
    status: Status
    history: History


@final
class IteratedFiltering(Estimator):
    """IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015), which needs only a simulator.

    Each particle carries its own parameters, which take a random walk on the unconstrained scale,
    and the filter passes over the series again and again. The walk has two parts: one that you set
    and that cools, and one that follows the swarm's own covariance, and so finds the scale of each
    parameter. The estimate is the swarm's mean over the later passes, which is off the maximum by a
    fraction of a standard error. It needs a bootstrap filter, and costs O(N T) for each pass.
    Standard errors are measured afterwards, from values of the likelihood, for up to 20 numbers.

    Args:
        num_steps: How many passes.
        scale: The standard deviation of the first part over the whole of the first pass: a number,
            or a dict by name. By default it is 1 for a constrained parameter, and the size of its
            starting value for any other, or 1 if that is 0.
        cooling: The share of that scale that each pass hands to the next.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
    """

    num_steps: int = eqx.field(static=True)
    scale: float | tuple[tuple[str, float], ...] = eqx.field(static=True)
    cooling: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        num_steps: int = 150,
        *,
        scale: float | Mapping[str, float] | None = None,
        cooling: float = 0.92,
        tolerance: float = 0.3,
    ) -> None:
        self.num_steps = options.whole_number(num_steps, "num_steps")

        def checked(value: float) -> float:
            return options.number(value, "scale", "a positive standard deviation", low=1e-30)

        if scale is None or isinstance(scale, Mapping):
            self.scale = tuple((name, checked(value)) for name, value in (scale or {}).items())
        else:
            self.scale = checked(scale)
        self.cooling = options.number(cooling, "cooling", "a share from 0 to 1", high=1)
        self.tolerance = options.number(tolerance, "tolerance", "0 or more units of log-likelihood")

    def _scales(self, space: Space) -> Point:
        origin, names = space.origin(), [one.name for one in space.owners()]
        if isinstance(self.scale, float):
            return jnp.full_like(origin, self.scale)
        given = dict(cast(tuple, self.scale))
        if strays := given.keys() - {one.name for one in space.free}:
            raise ValueError(
                f"`scale` names {sorted(strays)}, but the free parameters are {sorted(set(names))}."
            )
        usual = jnp.where(space.has_units() & (origin != 0), jnp.abs(origin), 1)
        chosen = np.array([given.get(name, np.nan) for name in names])
        return jnp.where(np.isnan(chosen), usual, jnp.asarray(chosen, float))

    def maximize(self, objective: Objective, progress: bool | None) -> Estimate:
        self.refuse_gradient(objective)
        algorithm, origin = objective.call.algorithm, objective.space.origin()
        if not serves(algorithm):
            raise TypeError(
                "IteratedFiltering moves parameters along with the model's own draws. Use "
                "ParticleFilter(), with no proposal, look-ahead or move."
            )
        appraisal.check_start(objective)
        swarm = _Swarm(
            jnp.broadcast_to(origin, (cast(ParticleFilter, algorithm).num_particles, len(origin))),
            origin,
            Drift.start(origin),
            jnp.int32(0),
            Verdict.RUNNING.code(),
            Status.clean(),
            appraisal.blank_history(objective, self.num_steps),
        )
        scales = self._scales(objective.space)
        swarm = run_search(
            lambda old: self._advance(objective, scales, old), swarm, "Filtering", progress
        )
        ended = swarm.verdict == Verdict.CLIMBING
        verdict = first_that_holds((ended, Verdict.RUNNING), otherwise=swarm.verdict)
        point = jnp.where(ended, swarm.drift.average, swarm.estimate)
        stop = appraisal.Stop(point, verdict, swarm.status, swarm.history)
        return appraisal.by_values(objective, stop, self.tolerance, progress)

    @eqx.filter_jit
    def _advance(self, objective: Objective, scales: Point, old: _Swarm) -> _Swarm:
        count, centred = old.history.length, old.points - old.points.mean(0)
        own = _RENEWAL * product(centred.T, centred) / len(centred)
        # A parameter that the data do not hold would otherwise spread without end.
        shrink = jnp.minimum(jnp.maximum(scales, 1) * lax.rsqrt(jnp.diagonal(own)), 1)
        covariance = shrink[:, None] * own * shrink + jnp.diag((scales * self.cooling**count) ** 2)
        root = decompose(covariance + 1e-3 * jnp.diag(jnp.diagonal(covariance))).columns()
        run, points, mean = _filter_once(objective, old.points, root * 0.5**old.failures, count)
        moved = old._replace(
            points=points,
            estimate=mean,
            drift=old.drift.after(mean),
            failures=jnp.int32(0),
        )
        new = select(
            run.status.ok, moved, old._replace(failures=old.failures + 1, status=run.status)
        )
        history = old.history.after(run.log_likelihood(), new.estimate)
        verdict = first_that_holds(
            (new.failures >= _PATIENCE, Verdict.FAILED),
            (history.length >= self.num_steps, Verdict.CLIMBING),
            otherwise=Verdict.RUNNING,
        )
        return new._replace(verdict=verdict, history=history)


def _nudged(key: PRNGKeyArray, point: Point, root: Matrix) -> Point:
    words = hash_counter(key, int(Stream.PERTURBATION), lax.iota(jnp.int32, len(point)))[0]
    return point + apply(root, draws.normal_from_bits(words))


@final
class _Wandering(FeynmanKac):
    """The bootstrap move of particles that are pairs of a point and a state."""

    space: Space
    root: Matrix

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def one(key: PRNGKeyArray, parent: tuple[Point, PyTree]) -> tuple:
            point = _nudged(key, parent[0], jnp.where(row.moves, self.root, 0))
            model = self.space.at(point)
            x, sound = predict(model, key, parent[1], row)
            return (point, x), laws.log_observation(model, x, row.y, row.step), sound

        return Move(*jax.vmap(one)(keys, parents), blame=drawn_from(row))


def _filter_once(
    objective: Objective, points: Array, root: Matrix, number: Array
) -> tuple[Run, Array, Point]:
    """The run, the swarm after it, and the swarm's mean along the way.

    `root` is that of the whole pass's variance. At the end alone, the latest rows would count most.
    """
    call, space = objective.call_at(points[0], 2**20 + number), objective.space
    timeline, algorithm = call.timeline, cast(ParticleFilter, call.algorithm)
    template, size = laws.state_template(call.model, timeline), len(points)
    algorithm.require_memory((template, points[0]), call)
    # A parameter of the initial law alone is tried only here, so this nudge has a fixed share.
    opening, each = root * math.sqrt(0.1), root * jnp.sqrt(0.9 / timeline.length)

    def first(key: PRNGKeyArray, point: Point) -> tuple[tuple[Point, PyTree], Array]:
        point = _nudged(key, point, opening)
        drawn = laws.draw_state(laws.initial(space.at(point), timeline.opening()), key, template)
        return (point, drawn.value), drawn.valid

    def step(cloud: Cloud, row: Row) -> Outcome:
        return particle_step(
            _Wandering(space, each),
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
    (run, total), _ = over_rows(visit, (run, jnp.zeros_like(centre)), timeline)
    expected = run.belief.weights.expected_offspring()
    chosen = algorithm.resampler.choose(derive(call.key, Stream.THINNING), expected, size)
    return run, take(run.belief.particles[0], chosen), centre + total / timeline.length
