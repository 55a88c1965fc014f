"""Particle Gibbs (Andrieu, Doucet and Holenstein 2010).

A chain holds θ and a path x*_{1:T}. With p the prior, `_GibbsRunner.moved` makes this sweep:

    1. Run a filter at θ, with particle 0    `Conditional` in pmcmc/conditional_smc.py,
       held to x*_{1:T}                      run by `_GibbsRunner._path`
    2. b_T ~ W_T, and b_{t-1} = a_t^{b_t}    `Genealogy` in smoothers/genealogy.py
    3. x*_t = x_t^{b_t} for every t          `_GibbsRunner._path`
    4. θ ~ p(θ | x*_{1:T}, y_{1:T})          the user's `draw`, by `_GibbsRunner._drawn`

The law in line 4 is proportional to p(θ) μ(x*_1) prod_{t>1} f(x*_t | x*_{t-1}) prod_t g(y_t | x*_t)
(`_log_complete_likelihood` has all but the prior). The paper draws from it exactly. Here,
parameters that `draw` leaves out take Metropolis steps on it (`_GibbsRunner._metropolis`).

The paper's sweep seldom changes early states, since the genealogy coalesces. So line 1 uses
ancestor sampling (Lindsten, Jordan and Schön 2014). With `backward`, line 2 instead draws
P(b_{t-1} = j) ∝ W_{t-1}^j f(x*_t | x_{t-1}^j) (Whiteley 2010; smoothers/backward_sampling.py).
With a Kalman or finite-state filter, an exact draw of the path replaces lines 1 to 3.
"""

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
from motes.filters.particle.particle_filter import ParticleFilter
from motes.gradients import joint
from motes.gradients.analysis import listing
from motes.mcmc import positions
from motes.mcmc.base import MoveInfo, Point, Target
from motes.mcmc.metropolis import RandomWalk
from motes.mcmc.running import ChainState
from motes.mcmc.warmup import WarmupState
from motes.numerics.keys import Stream, derive
from motes.priors.parameterisation import Position
from motes.resamplers import Multinomial, Systematic
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import select
from motes.samplers import conjugate
from motes.samplers.base import InferenceProblem, first, log_joint, optional_count, plain_filter
from motes.samplers.pmcmc.base import (
    HEAD_START,
    ChainRunner,
    ChainSampler,
    KeptDraw,
    keeps_paths,
    last_of,
    only_path,
    optional_flag,
    path_drawer,
)
from motes.samplers.pmcmc.conditional_smc import Conditional, Reference
from motes.samplers.pmcmc.estimates import evaluate_posterior
from motes.samplers.pmcmc.initialisation import initialise
from motes.smoothers import choice
from motes.smoothers.backward_sampling import BackwardSampling

_NAME = "ParticleGibbs"
_MOVES_PER_ENTRY, _MOST_MOVES = 5, 100
_TARGET_ESS, _MOST_THIN = 800, 10


@final
class ParticleGibbs(ChainSampler):
    """Draw the path by conditional SMC, and the parameters given the path (Andrieu et al. 2010).

    It is exact with any number of particles from 2, and tens usually do. It needs a density for
    `transition`, and a bootstrap `ParticleFilter`, which it resamples at every step; with
    `KalmanFilter` or `FiniteStateFilter` each path is drawn exactly. A sweep costs O(N T). A path
    may say far more about a parameter than the data do, as about the scale of a transition, and the
    chains are then slow: prefer `PMMH` for a few parameters. With an empty prior it draws paths.

    Args:
        num_samples: How many draws to keep from each chain.
        num_chains: How many chains. They run as one batch.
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

    def runner(self, problem: InferenceProblem) -> ChainRunner:
        if not problem.call.algorithm.is_exact:
            _require_conditional(problem)
        if self.draw is not None and problem.call.timeline.is_padded:
            raise ValueError(
                "`draw` would take the padding of a stacked series for part of the path. Drop it, "
                "or map over an array of series of one length."
            )
        sizes, paths = (self.num_samples, self.num_chains), keeps_paths(self.paths, problem, True)
        settings = self.draw, self.backward, self.thin is None
        return _GibbsRunner(problem.call.key, *sizes, problem, paths, *settings)

    def advice(self, problem: InferenceProblem) -> str:
        return (
            "The chains are stuck or slow, as when the path all but fixes a parameter. Raise "
            "`num_samples` and `thin`, use more particles, or use PMMH()."
        )

    def failures(self, count: int) -> str:
        return super().failures(count) if self.draw is None else conjugate.failures(count)


def _require_conditional(problem: InferenceProblem) -> None:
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


def _require_joint(problem: InferenceProblem, names: list[str]) -> None:
    """Refuse a model whose joint density cannot be used for Metropolis steps on these names."""
    model, timeline = problem.call.model, problem.call.timeline
    x, step = laws.any_state(model, timeline), timeline.row(0).step
    if names and not (
        choice.has_density(problem.call) and laws.is_regular(laws.observation(model, x, step))
    ):
        raise TypeError(f"{_NAME} needs densities for `transition` and `observation`. Use PMMH().")
    if laws.is_regular(laws.initial(model, timeline.opening())) or not names:
        return
    if hidden := conjugate.in_initial(problem) & frozenset(names):
        raise ValueError(
            f"{listing(hidden)} acts through `initial`, which has no density, so {_NAME} cannot "
            "move it given a path. Use PMMH()."
        )


def _log_complete_likelihood(model: Model, path: Reference, timeline: Timeline) -> Scalar:
    """log p(x_{1:T}, y_{1:T} | θ), which includes x_0 if the data have a `start`."""

    def term(t: Array, x_prev: PyTree, x: PyTree) -> Scalar:
        row = timeline.row(t)
        log_f = jnp.where(row.moves, laws.transition(model, x_prev, row.step).log_prob(x), 0)
        log_g = laws.log_observation(model, x, row.y, row.step)
        return jnp.where(t < timeline.length, log_f + log_g, 0)

    previous = jax.tree.map(lambda leaf: leaf[:-1], _with_start(path))
    terms = jax.vmap(term)(jnp.arange(timeline.num_rows), previous, path.states)
    x_initial = path.start if timeline.moves_first else first(path.states)
    return (joint.of_initial(model, x_initial, timeline.opening()) + terms.sum()).astype(float)


def _with_start(path: Reference) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), path.start, path.states)


class _GibbsTuning(NamedTuple):
    """What the warm-up learns."""

    steps: WarmupState | None
    """The tuning of the Metropolis steps. Its covariance is that of θ given the path."""
    origin: Float[Array, " size"]
    moments: Float[Array, "3 size"]
    """Running means of θ - origin, of its square, and of the squared jump of θ in a sweep."""


@final
class _GibbsRunner(ChainRunner):
    draw: Callable[..., Any] | None
    backward: bool
    chooses_thin: bool

    def _drawn(self, key: PRNGKeyArray, position: Position, path: Reference) -> Any:
        """The new values that the user's `draw` gives, by name."""
        if self.draw is None:
            return {}
        timeline = self.problem.call.timeline
        states = _with_start(path) if timeline.moves_first else path.states
        return self.draw(key, self.problem.parameterisation.model(position), states, timeline.data)

    def _metropolis_names(self) -> list[str]:
        """The names of the parameters that `draw` leaves out, which take Metropolis steps."""
        parameterisation = self.problem.parameterisation

        def drawn() -> dict[str, Array]:
            values = self._drawn(self.key, parameterisation.origin(), self._no_path())
            return conjugate.checked_values(parameterisation, values)

        return sorted(set(parameterisation.names) - set(jax.eval_shape(drawn)))

    def _no_path(self) -> Reference:
        timeline = self.problem.call.timeline
        x = laws.any_state(self.problem.call.model, timeline)
        states = jax.tree.map(lambda leaf: lax.broadcast(leaf, (timeline.num_rows,)), x)
        return Reference(x, states, jnp.array(False))

    def starting_points(
        self, num_initial_steps: Array
    ) -> tuple[Point, _GibbsTuning | None, Status]:
        problem, names = self.problem, self._metropolis_names()
        _require_joint(problem, names)
        # From a poor start, such as a tiny scale, the path would hold the parameters there.
        points, scales, status = initialise(
            problem,
            lambda key, position: evaluate_posterior(problem, key, position),
            self.key,
            self.num_chains,
            num_initial_steps,
        )
        paths = jax.tree.map(lambda x: lax.broadcast(x, (self.num_chains,)), self._no_path())
        points, tuning = points._replace(extra=paths), None
        if not problem.parameterisation.names:
            return points, None, status
        if names:
            like = jax.tree.map(lambda leaf: leaf.astype(float), problem.parameterisation.origin())
            scales = positions.flatten(_subset(positions.unflatten(scales, like), names))
            values, is_integer = positions.by_chain(_subset(points.position, names))
            tuning = WarmupState.at(0 * values, is_integer, 1, scales / 2)
        origin = positions.by_chain(points.position)[0].mean(0)
        return points, _GibbsTuning(tuning, origin, jnp.zeros((3, len(origin)))), status

    def _path(self, key: PRNGKeyArray, point: Point) -> tuple[Reference, Status]:
        """Draw a new path given θ and the old path. If the filter fails, the old path stays."""
        call = self.problem.at(point.position, key)
        smoother = path_drawer(call)
        if isinstance(plain := call.algorithm, ParticleFilter):
            call = call._replace(algorithm=Conditional(plain, point.extra, not self.backward))
            smoother = BackwardSampling(1, exact=True) if self.backward else smoother
        run, transitions = smoother.transitions(call)
        parents, states = only_path(transitions)
        path = laws.cast(Reference(first(parents), states, jnp.array(True)), point.extra)
        return select(run.status.ok, path, point.extra), run.status

    def _metropolis(
        self, key: PRNGKeyArray, position: Position, path: Reference, tuning: WarmupState
    ) -> tuple[Position, MoveInfo]:
        """Take random-walk Metropolis steps that leave p(θ | path, y) invariant."""
        parameterisation, timeline = self.problem.parameterisation, self.problem.call.timeline

        def log_density(_: PRNGKeyArray, part: Position) -> tuple[Scalar, None]:
            theta = lax.optimization_barrier(position | part)
            log_likelihood = _log_complete_likelihood(parameterisation.model(theta), path, timeline)
            return log_joint(parameterisation.log_density(theta), log_likelihood), None

        target = Target(log_density)
        start = target.at(key, _subset(position, self._metropolis_names()))
        num_moves = min(_MOVES_PER_ENTRY * positions.size_of(start.position), _MOST_MOVES)
        end, report = RandomWalk().repeated(
            key, start, target, tuning.preconditioner, tuning.adapted, num_moves
        )
        return position | end.position, report

    def moved(self, keys: PRNGKeyArray, state: ChainState) -> tuple[Point, MoveInfo]:
        def sweep(key: PRNGKeyArray, point: Point) -> tuple[Point, MoveInfo]:
            # Draw the path given θ.
            path, status = self._path(derive(key, Stream.TARGET), point)
            # Draw θ given the path: by the user's `draw`, and then by Metropolis steps.
            drawn = self._drawn(derive(key, Stream.ESTIMATOR), point.position, path)
            position, failed = conjugate.replaced(
                self.problem.parameterisation, point.position, drawn
            )
            report = MoveInfo(status.ok.astype(float), jnp.int32(0), jnp.zeros(1))
            if state.tuning is not None and state.tuning.steps is not None:
                position, report = self._metropolis(key, position, path, state.tuning.steps)
            report = report._replace(failed=report.failed + failed)
            # Until a filter run has given a path, θ stays where it is.
            report = select(path.exists, report, jax.tree.map(jnp.zeros_like, report))
            position = select(path.exists, position, point.position)
            report = report._replace(failed=report.failed + status.is_error())
            return Point(position, point.log_density, path), report

        return sharded_map(sweep)(keys, state.points)

    def tuned(self, before: ChainState, after: ChainState, reports: MoveInfo) -> ChainState:
        if (learnt := before.tuning) is None:
            return after
        ends, tuning = (before.points.position, after.points.position), learnt.steps
        if tuning is not None:
            (old, _), (new, is_integer) = (
                positions.by_chain(_subset(x, self._metropolis_names())) for x in ends
            )
            counts = before.step + HEAD_START, before.num_warmup + HEAD_START
            # θ before and after the moves are draws given the same path, so their difference has
            # twice the conditional covariance.
            tuning = tuning.after((new - old) / jnp.sqrt(2), reports, is_integer, *counts)
        old, new = (positions.by_chain(end)[0] - learnt.origin for end in ends)
        gain = 1 / jnp.maximum(before.step - before.num_warmup // 3, 1)
        latest = jnp.stack([new, new**2, (new - old) ** 2]).mean(1)
        moments = learnt.moments + gain * (latest - learnt.moments)
        after = after._replace(tuning=_GibbsTuning(tuning, learnt.origin, moments))
        if not self.chooses_thin:
            return after
        # An AR(1) chain has an autocorrelation time near 4 Var(θ) / E[jump^2].
        longest_time = jnp.nan_to_num(4 * (moments[1] - moments[0] ** 2) / moments[2]).max()
        thin = jnp.ceil(longest_time * _TARGET_ESS / (self.num_samples * self.num_chains))
        return after._replace(thin=jnp.clip(thin, 1, _MOST_THIN).astype(jnp.int32))

    def record(self, points: Point) -> KeptDraw:
        path, call = points.extra.states, self.problem.call
        last = jax.vmap(lambda states: last_of(states, call))(path)
        return KeptDraw(points.position, last, path if self.keeps_paths else None, None)


def _subset(position: Position, names: list[str]) -> Position:
    return {name: position[name] for name in names}
