"""Particle Gibbs."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Timeline
from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.filters.finite import FiniteStateFilter
from motes.filters.gaussian.kalman import KalmanFilter
from motes.filters.particle.particle_filter import ParticleFilter
from motes.gradients import joint
from motes.gradients.analysis import listing
from motes.mcmc import positions
from motes.mcmc.base import Point, Report, Target
from motes.mcmc.metropolis import RandomWalk
from motes.mcmc.running import Walk
from motes.mcmc.warmup import Tuning
from motes.numerics.keys import Stream, derive
from motes.resamplers import Multinomial, Systematic
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import select
from motes.samplers import conjugate
from motes.samplers.base import Problem, first, log_joint, optional_count, plain_filter
from motes.samplers.pmcmc.base import (
    HEAD_START,
    ChainRunner,
    ChainSampler,
    Draw,
    evaluated,
    keeps_paths,
    last_of,
    only_path,
    optional_flag,
    path_drawer,
)
from motes.samplers.pmcmc.conditional_smc import Conditional, Reference
from motes.samplers.pmcmc.initialisation import initialise
from motes.samplers.priors import Position
from motes.smoothers import choice
from motes.smoothers.backward_sampling import BackwardSampling

_NAME = "ParticleGibbs"
_MOVES_PER_ENTRY, _MOST_MOVES = 5, 100
_WANTED_ESS, _MOST_THIN = 800, 10


@final
class ParticleGibbs(ChainSampler):
    """Draw the path by conditional SMC, and the parameters given the path (Andrieu et al. 2010).

    It is exact with any number of particles from 2, and tens usually do. It needs a density for
    `transition`, and a bootstrap `ParticleFilter`, which it resamples at every step; with
    `KalmanFilter` or `FiniteStateFilter` each path is drawn exactly. A sweep costs O(N T). A path
    may say far more about a parameter than the data do, as about the scale of a transition, and the
    chains are then slow: prefer `PMMH` for a few parameters. With an empty prior it draws paths.

    Args:
        num_samples: To keep from each chain.
        num_chains: They run as one batch.
        draw: `draw(key, model, path, data)` gives a dict of new values by name, from their law
            given the path and the other parameters. `data` is a `motes.Data`, and `path` has a row
            for each of its rows, and one more first if it has a `start`. Parameters that `draw`
            leaves out take adapted Metropolis steps on the joint density.
        backward: Draw each path backwards (Whiteley 2010), and not by ancestor sampling (Lindsten,
            Jordan and Schön 2014). The two mix alike.
        num_warmup: As in `PMMH`.
        thin: Sweeps for each draw that is kept. By default up to 10, chosen in the warm-up so that
            all the draws are worth about 800 independent ones.
        paths: Whether to keep the paths, as it does by default.
    """

    num_samples: int = eqx.field(static=True)
    num_chains: int = eqx.field(static=True)
    draw: Callable[..., Any] | None
    backward: bool = eqx.field(static=True)
    num_warmup: int | None = eqx.field(static=True)
    thin: int | None = eqx.field(static=True)
    paths: bool | None = eqx.field(static=True)

    def __init__(
        self,
        num_samples: int = 1000,
        num_chains: int = 4,
        *,
        draw: Callable[..., Any] | None = None,
        backward: bool = False,
        num_warmup: int | None = None,
        thin: int | None = None,
        paths: bool | None = None,
    ) -> None:
        self.num_samples = options.whole_number(num_samples, "num_samples")
        self.num_chains = options.whole_number(num_chains, "num_chains")
        arguments = ("key", "model", "path", "data")
        self.draw = None if draw is None else options.function(draw, "draw", *arguments)
        self.backward = options.flag(backward, "backward")
        self.num_warmup = optional_count(num_warmup, "num_warmup", least=0)
        self.thin, self.paths = optional_count(thin, "thin"), optional_flag(paths, "paths")

    def runner(self, problem: Problem) -> ChainRunner:
        if not isinstance(problem.call.algorithm, KalmanFilter | FiniteStateFilter):
            _require_conditional(problem)
        if self.draw is not None and problem.call.timeline.is_padded:
            raise ValueError(
                "`draw` would take the padding of a stacked series for part of the path. Drop it, "
                "or map over an array of series of one length."
            )
        sizes, paths = (self.num_samples, self.num_chains), keeps_paths(self.paths, problem, True)
        settings = self.draw, self.backward, self.thin is None
        return _Sweeps(problem.call.key, *sizes, problem, paths, *settings)

    def advice(self, problem: Problem) -> str:
        return (
            "The chains are stuck or slow, as when the path all but fixes a parameter. Raise "
            "`num_samples` and `thin`, use more particles, or use PMMH()."
        )

    def failures(self, count: int) -> str:
        return super().failures(count) if self.draw is None else conjugate.failures(count)


def _require_conditional(problem: Problem) -> None:
    refused = ("proposal", "lookahead", "ess_threshold")
    algorithm = plain_filter(problem.call.algorithm, _NAME, *refused)
    if algorithm.num_particles < 2:
        raise ValueError(
            f"{_NAME} holds one particle to the old path, so with no other it would never move. "
            "Set `num_particles` to at least 2; about 50 is usual."
        )
    if not isinstance(algorithm.resampler, Systematic | Multinomial):
        name = type(algorithm.resampler).__name__
        raise ValueError(f"{_NAME} has no conditional form of {name}. Drop `resampler`.")
    if not choice.has_density(problem.call):
        raise TypeError(
            f"{_NAME} needs a density for `transition`, which returns a Simulator, a Pushforward "
            "or a law with a deterministic part. Use PMMH(paths=True)."
        )


def _require_joint(problem: Problem, walked: list[str]) -> None:
    """Refuse a model whose joint density does not say how these parameters reach the path."""
    model, timeline = problem.call.model, problem.call.timeline
    x, step = laws.any_state(model, timeline), timeline.row(0).step
    if walked and not (
        choice.has_density(problem.call) and laws.is_regular(laws.observation(model, x, step))
    ):
        raise TypeError(f"{_NAME} needs densities for `transition` and `observation`. Use PMMH().")
    if laws.is_regular(laws.initial(model, timeline.opening())) or not walked:
        return
    if hidden := conjugate.in_initial(problem) & frozenset(walked):
        raise ValueError(
            f"{listing(hidden)} acts through `initial`, which has no density, so {_NAME} cannot "
            "move it given a path. Use PMMH()."
        )


def _log_path(model: Model, path: Reference, timeline: Timeline) -> Scalar:
    """The log-density of a path and the data."""

    def term(position: Array, parent: PyTree, x: PyTree) -> Scalar:
        row = timeline.row(position)
        moved = jnp.where(row.moves, laws.transition(model, parent, row.step).log_prob(x), 0)
        seen = laws.log_observation(model, x, row.y, row.step)
        return jnp.where(position < timeline.length, moved + seen, 0)

    parents = jax.tree.map(lambda leaf: leaf[:-1], _with_start(path))
    terms = jax.vmap(term)(jnp.arange(timeline.num_rows), parents, path.states)
    opening = path.start if timeline.moves_first else first(path.states)
    return (joint.of_initial(model, opening, timeline.opening()) + terms.sum()).astype(float)


def _with_start(path: Reference) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), path.start, path.states)


class _Pace(NamedTuple):
    """What the warm-up learns."""

    steps: Tuning | None
    """For the Metropolis steps. Its covariance is that of the parameters given the path."""
    origin: Float[Array, " size"]
    moments: Float[Array, "3 size"]
    """Of the distance from the origin, its square, and the square of a sweep's jump."""


@final
class _Sweeps(ChainRunner):
    draw: Callable[..., Any] | None
    backward: bool
    chooses_thin: bool

    def _drawn(self, key: PRNGKeyArray, position: Position, path: Reference) -> Any:
        if self.draw is None:
            return {}
        timeline = self.problem.call.timeline
        states = _with_start(path) if timeline.moves_first else path.states
        return self.draw(key, self.problem.parameterisation.model(position), states, timeline.data)

    def _walked(self) -> list[str]:
        """The parameters that `draw` leaves out."""
        parameterisation = self.problem.parameterisation

        def drawn() -> dict[str, Array]:
            found = self._drawn(self.key, parameterisation.origin(), self._no_path())
            return conjugate.checked_values(parameterisation, found)

        return sorted(set(parameterisation.names) - set(jax.eval_shape(drawn)))

    def _no_path(self) -> Reference:
        timeline = self.problem.call.timeline
        x = laws.any_state(self.problem.call.model, timeline)
        states = jax.tree.map(lambda leaf: lax.broadcast(leaf, (timeline.num_rows,)), x)
        return Reference(x, states, jnp.array(False))

    def begin(self, num_scouting: Array) -> tuple[Point, _Pace | None, Status]:
        problem, walked = self.problem, self._walked()
        _require_joint(problem, walked)
        # From a poor start, such as a tiny scale, the path would hold the parameters there.
        points, scales, status = initialise(
            problem,
            lambda key, position: evaluated(problem, key, position, False),
            self.key,
            self.num_chains,
            num_scouting,
        )
        paths = jax.tree.map(lambda x: lax.broadcast(x, (self.num_chains,)), self._no_path())
        points, steps = points._replace(extra=paths), None
        if not problem.parameterisation.names:
            return points, None, status
        if walked:
            like = jax.tree.map(lambda leaf: leaf.astype(float), problem.parameterisation.origin())
            scales = positions.flatten(_among(positions.unflatten(scales, like), walked))
            values, whole = positions.by_chain(_among(points.position, walked))
            steps = Tuning.at(0 * values, whole, 1, scales / 2)
        origin = positions.by_chain(points.position)[0].mean(0)
        return points, _Pace(steps, origin, jnp.zeros((3, len(origin)))), status

    def _path(self, key: PRNGKeyArray, point: Point) -> tuple[Reference, Status]:
        call = self.problem.at(point.position, key)
        drawer = path_drawer(call)
        if isinstance(plain := call.algorithm, ParticleFilter):
            call = call._replace(algorithm=Conditional(plain, point.extra, not self.backward))
            drawer = BackwardSampling(1, exact=True) if self.backward else drawer
        run, ends = drawer.moves(call)
        parents, states = only_path(ends)
        path = laws.cast(Reference(first(parents), states, jnp.array(True)), point.extra)
        return select(run.status.ok, path, point.extra), run.status

    def _metropolis(
        self, key: PRNGKeyArray, position: Position, path: Reference, tuning: Tuning
    ) -> tuple[Position, Report]:
        parameterisation, timeline = self.problem.parameterisation, self.problem.call.timeline

        def log_density(_: PRNGKeyArray, part: Position) -> tuple[Scalar, None]:
            whole = lax.optimization_barrier(position | part)
            value = _log_path(parameterisation.model(whole), path, timeline)
            return log_joint(parameterisation.log_density(whole), value), None

        def move(point: Point, number: Array) -> tuple[Point, Report]:
            own = derive(key, Stream.MOVE, number)
            return RandomWalk().step(
                own, point, Target(log_density), tuning.preconditioner, tuning.adapted
            )

        start = Target(log_density).at(key, _among(position, self._walked()))
        count = min(_MOVES_PER_ENTRY * positions.size_of(start.position), _MOST_MOVES)
        end, reports = lax.scan(move, start, jnp.arange(count))
        failed, impossible = (jnp.sum(x, dtype=jnp.int32) for x in reports[1::2])
        report = Report(reports.acceptance.mean(), failed, reports.push.mean(0), impossible)
        return position | end.position, report

    def moved(self, keys: PRNGKeyArray, walk: Walk) -> tuple[Point, Report]:
        def sweep(key: PRNGKeyArray, point: Point) -> tuple[Point, Report]:
            path, status = self._path(derive(key, Stream.TARGET), point)
            found = self._drawn(derive(key, Stream.ESTIMATOR), point.position, path)
            position, failed = conjugate.replaced(
                self.problem.parameterisation, point.position, found
            )
            report = Report(status.ok.astype(float), jnp.int32(0), jnp.zeros(1))
            if walk.tuning is not None and walk.tuning.steps is not None:
                position, report = self._metropolis(key, position, path, walk.tuning.steps)
            report = report._replace(failed=report.failed + failed)
            # Until some filter has given a path, there is nothing to move the parameters by.
            report = select(path.exists, report, jax.tree.map(jnp.zeros_like, report))
            position = select(path.exists, position, point.position)
            report = report._replace(failed=report.failed + status.is_error())
            return Point(position, point.log_density, path), report

        return sharded_map(sweep)(keys, walk.points)

    def tuned(self, before: Walk, after: Walk, reports: Report) -> Walk:
        if (pace := before.tuning) is None:
            return after
        ends, steps = (before.points.position, after.points.position), pace.steps
        if steps is not None:
            (old, _), (new, whole) = (positions.by_chain(_among(x, self._walked())) for x in ends)
            counts = before.step + HEAD_START, before.num_warmup + HEAD_START
            # Both ends of a sweep's moves are draws given the same path.
            steps = steps.after((new - old) / jnp.sqrt(2), reports, whole, *counts)
        old, new = (positions.by_chain(end)[0] - pace.origin for end in ends)
        share = 1 / jnp.maximum(before.step - before.num_warmup // 3, 1)
        latest = jnp.stack([new, new**2, (new - old) ** 2]).mean(1)
        moments = pace.moments + share * (latest - pace.moments)
        after = after._replace(tuning=_Pace(steps, pace.origin, moments))
        if not self.chooses_thin:
            return after
        # The autocorrelation time, if the chains were autoregressions.
        slowest = jnp.nan_to_num(4 * (moments[1] - moments[0] ** 2) / moments[2]).max()
        thin = jnp.ceil(slowest * _WANTED_ESS / (self.num_samples * self.num_chains))
        return after._replace(thin=jnp.clip(thin, 1, _MOST_THIN).astype(jnp.int32))

    def record(self, points: Point) -> Draw:
        path, call = points.extra.states, self.problem.call
        last = jax.vmap(lambda own: last_of(own, call))(path)
        return Draw(points.position, last, path if self.keeps_paths else None, None)


def _among(position: Position, names: list[str]) -> Position:
    return {name: position[name] for name in names}
