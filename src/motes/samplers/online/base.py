"""One particle filter on the parameters and the state together: what the online methods share.

Particle i holds θ^i, x_t^i and whatever else the method keeps. It starts from θ^i ~ p, the prior,
and μ given θ^i. The methods differ in the hooks of `Learner`, named on the right:

    1. Change the whole cloud                                   `prepared`
    2. If due, resample a_t^i ∝ W_{t-1}^j v_t^j
    3. Rejuvenate θ^i                                           `rejuvenated`
    4. x_t^i ~ q(. | x_{t-1}^{a_t^i}, y_t, θ^i)
    5. w_t^i = f g / (q v_t^{a_t^i}), with f, g and q at θ^i
    6. Update what each particle keeps                          `extended`
    7. Update what the cloud keeps                              `closed`

Here v_t is the look-ahead weight, or 1 without one. A step that does not resample has a_t^i = i,
and w_t^i = W_{t-1}^i f g / q.
"""

import abc
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.timeline import Row
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import Run, StepResult, advance, begin
from motes.engine.status import Fault, MonteCarloWarning, fault_if
from motes.engine.step import Trigger, particle_step
from motes.engine.weights import Cloud, Weights
from motes.filters.base import step_key
from motes.filters.call import layout
from motes.filters.filtering import FilterState
from motes.filters.particle.base import require_room
from motes.filters.particle.particle_filter import ParticleFilter
from motes.lookaheads.predictions import PerParticleLookahead
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import run_rounds
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import is_traced
from motes.runtime.warning import warn
from motes.runtime.watch import Watch
from motes.samplers import conjugate
from motes.samplers.base import InferenceProblem, Sampler, first, plain_filter, require_unknowns
from motes.samplers.history import History, Saver
from motes.samplers.priors import Position
from motes.samplers.results import CloudPosterior
from motes.samplers.weighted_sample import along_rows, result_of

_ROUNDS = 20
_WORKING_VECTORS = 8
_FEWEST_EFFECTIVE = 5


class JointParticle(NamedTuple):
    position: Position
    x: PyTree
    memory: PyTree = None
    """What else the method keeps with it, such as sums along its path."""


class Learner(Sampler):
    """A method that rejuvenates each particle's parameters at each step of the filter.

    Each hook that sees one particle also says whether the user's `draw` failed for it.
    """

    save: eqx.AbstractVar[Saver]

    def filter(self, problem: InferenceProblem) -> ParticleFilter:
        """The particle filter to use. It raises if the method cannot serve the problem."""
        algorithm = plain_filter(problem.call.algorithm, type(self).__name__)
        if not isinstance(algorithm.lookahead, PerParticleLookahead | None):
            raise ValueError(
                f"{type(self).__name__} cannot use {type(algorithm.lookahead).__name__}. Use the "
                "look-ahead PredictedMean(), Predictive() or Custom(fn)."
            )
        return algorithm

    def trigger(self, algorithm: ParticleFilter) -> Trigger:
        return algorithm.trigger

    @abc.abstractmethod
    def opened(self, problem: InferenceProblem, cloud: Cloud) -> Cloud:
        """The cloud from the prior, with whatever else the method keeps."""

    def prepared(
        self, problem: InferenceProblem, cloud: Cloud, row: Row
    ) -> tuple[Cloud, PyTree, PyTree]:
        """The cloud to resample, and two inputs of `rejuvenated`: one shared, one per particle."""
        return cloud, None, None

    @abc.abstractmethod
    def rejuvenated(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        old: JointParticle,
        row: Row,
        shared: Any,
        own: Any,
    ) -> tuple[JointParticle, Bool[Array, ""]]:
        """A resampled particle, with the parameters under which it will be propagated."""

    def extended(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        parent: JointParticle,
        x: PyTree,
        row: Row,
    ) -> tuple[JointParticle, Bool[Array, ""]]:
        """The child of `parent`, given its new state `x`."""
        return parent._replace(x=x), jnp.array(False)

    def closed(self, problem: InferenceProblem, cloud: Cloud, row: Row) -> Cloud:
        """The cloud to carry on from this row."""
        return cloud

    def run(self, problem: InferenceProblem, state: Any, watch: Watch) -> CloudPosterior:
        name = type(self).__name__
        require_unknowns(problem, name)
        if state is not None:
            problem = problem.using(timeline=state.timeline(problem.call.timeline.data))
        runner = _OnlineRunner(self, problem, self.filter(problem))
        end = run_rounds(
            runner.advance,
            runner.start(None if state is None else state.run),
            finished=lambda progress: (
                (progress.seen >= problem.call.timeline.length) | ~progress.run.status.ok
            ),
            describe=lambda progress: along_rows(
                progress.seen, problem.call.timeline.length, progress.run
            ),
            stage=name,
            label=name,
            watch=watch,
        )
        result = runner.finish(end)
        problem.report(result.status)
        if not is_traced(result) and result.status.ok:
            _warn_if_unreliable(result, int(end.seen))
        return result


def _warn_if_unreliable(result: CloudPosterior, length: int) -> None:
    if result.num_failed:
        warn(conjugate.failures(int(result.num_failed)), MonteCarloWarning)
    ess = result.history.ess[:length]
    if ess.min() < _FEWEST_EFFECTIVE:
        warn(
            f"Only {ess.min():.1f} particles were effective at row {ess.argmin()}, and an online "
            "method may never recover. Use more particles, a less vague prior, or SMC2().",
            MonteCarloWarning,
        )


class _Progress(NamedTuple):
    run: Run[Cloud]
    seen: Int32[Array, ""]
    """How many of this call's rows have been filtered."""
    failed: Int32[Array, ""]
    history: History


@final
class _OnlineRunner(eqx.Module):
    """Runs the filter of an online method along the series."""

    learner: Learner
    problem: InferenceProblem
    algorithm: ParticleFilter

    def _fresh(self) -> Run[Cloud]:
        problem = self.problem.undifferentiated()
        call, size = problem.call, self.algorithm.num_particles
        like = jax.eval_shape(lambda: first(call.begin().belief.particles))

        def from_prior(key: PRNGKeyArray) -> tuple[JointParticle, Array]:
            position, is_drawn = problem.parameterisation.draw(key)
            law = laws.initial(problem.parameterisation.model(position), call.timeline.opening())
            x, valid, _, _ = laws.draw_state(law, derive(key, Stream.STEP), like)
            return JointParticle(position, x), is_drawn & valid & laws.is_valid(x)

        particles, valid = jax.vmap(from_prior)(
            per_particle(derive(call.key, Stream.INITIAL), size)
        )
        cloud = self.learner.opened(problem, Cloud(particles, Weights.equal(size)))
        what = f"{type(self.learner).__name__} with {size:,} particles"
        require_room(what, size, first(cloud.particles), _WORKING_VECTORS, problem)
        return begin(cloud, fault_if(~valid.all(), Fault.INITIAL))

    @filter_jit
    def start(self, run: Run | None) -> _Progress:
        fresh = self._fresh()
        if run is not None and layout(run.belief[:2]) != layout(fresh.belief[:2]):
            raise ValueError(
                "`state` comes from another number of particles, kind of row, setting or "
                "precision. Resume with those of the call that made it."
            )
        run, zero = run or fresh, jnp.int32(0)
        history = self._row(run).blank(self.problem.call.timeline.num_rows, self)
        return _Progress(run, zero, zero, history)

    def _row(self, run: Run[Cloud]) -> History:
        cloud = run.belief
        values = jax.vmap(self.problem.parameterisation.values)(cloud.particles.position)
        values = Cloud(values, cloud.weights)
        return History.of(values, cloud.particles.x, run.log_likelihood(), self.learner.save)

    def _step(self, cloud: Cloud, row: Row) -> StepResult:
        cloud, *context = self.learner.prepared(self.problem, cloud, row)
        result = particle_step(
            _JointFeynmanKac(self, *context),
            cloud,
            row,
            step_key(self.problem.call.key, row.step),
            resampler=self.algorithm.resampler,
            trigger=self.learner.trigger(self.algorithm),
            may_resample=self.algorithm.may_resample(row),
        )
        return result._replace(belief=self.learner.closed(self.problem, result.belief, row))

    @filter_jit
    def advance(self, start: _Progress) -> _Progress:
        timeline = self.problem.call.timeline

        def step(t: Array, old: _Progress) -> _Progress:
            run, result = advance(self._step, old.run, timeline.row(t))
            failed = result.detail.aux & (run.belief.weights.log > -jnp.inf)
            history = old.history.written(t, self._row(run), run.status.ok)
            return _Progress(run, t + 1, old.failed + failed.sum(dtype=jnp.int32), history)

        end = jnp.minimum(start.seen + timeline.num_rows // _ROUNDS + 1, timeline.length)
        return lax.fori_loop(start.seen, end, step, start)

    @filter_jit
    def finish(self, end: _Progress) -> CloudPosterior:
        call = self.problem.call
        return result_of(
            self.problem,
            end.run,
            end.run.belief.particles.x,
            history=end.history.part(0, call.timeline.num_rows, call.timeline.length),
            num_failed=end.failed,
            num_impossible=jnp.int32(0),
            state=FilterState.after(call, end.run, None),
            _method=type(self.learner).__name__,
        )


@final
class _JointFeynmanKac(BatchedFeynmanKac):
    """The filter's own proposal and look-ahead, under each particle's own parameters."""

    runner: _OnlineRunner
    shared: PyTree
    own: PyTree

    def move(self, keys: PRNGKeyArray, parents: JointParticle, row: Row) -> Move:
        learner, problem = self.runner.learner, self.runner.problem

        def propagate(key: PRNGKeyArray, old: JointParticle, own: PyTree) -> Move:
            theta_key = derive(key, Stream.PERTURBATION)
            parent, failed_before = learner.rejuvenated(
                problem, theta_key, old, row, self.shared, own
            )
            feynman_kac = self.runner.algorithm.proposal.feynman_kac(
                problem.parameterisation.model(parent.position)
            )
            move = feynman_kac.move(key[None], jax.tree.map(lambda leaf: leaf[None], parent.x), row)
            x, log_potential, valid = first(move[:3])
            child, failed_after = learner.extended(
                problem, derive(key, Stream.ESTIMATOR), parent, x, row
            )
            return Move(
                child, log_potential, valid, move.error_source, aux=failed_before | failed_after
            )

        move = over_particles(propagate)(keys, parents, self.own)
        return move._replace(error_source=jnp.max(move.error_source))

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> Array | None:
        problem, lookahead = self.runner.problem, self.runner.algorithm.lookahead
        if not isinstance(lookahead, PerParticleLookahead):
            return None

        def log_weight(key: PRNGKeyArray, particle: JointParticle) -> Array:
            return lookahead.log_predictive(
                problem.parameterisation.model(particle.position), key, particle.x, row
            )

        log_weights = jax.vmap(log_weight)(
            per_particle(key, len(cloud.weights.log)), cloud.particles
        )
        states = cloud._replace(particles=cloud.particles.x)
        log_auxiliary = lookahead.guarded(problem.call.model, key, states, row, log_weights)
        return lookahead.applied(log_auxiliary, cloud, row)
