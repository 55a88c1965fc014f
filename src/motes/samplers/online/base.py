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

from motes.accelerator import row_of_loop
from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.scan import Run, StepResult, advance
from motes.engine.status import MonteCarloWarning
from motes.engine.weights import Cloud
from motes.filters.filtering import FilterState
from motes.filters.particle.augmented import AugmentedFilter, JointParticle, Updated
from motes.filters.particle.particle_filter import ParticleFilter
from motes.lookaheads.predictions import PerParticleLookahead
from motes.numerics.keys import Stream, derive
from motes.priors.parameterisation import Position
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import LongRun, RunProgress
from motes.runtime.resuming import require_resumable
from motes.runtime.tracing import is_traced
from motes.runtime.warning import warn
from motes.runtime.watch import Watch
from motes.samplers import conjugate
from motes.samplers.base import InferenceProblem, Sampler, first, plain_filter, require_unknowns
from motes.samplers.history import History, Saver
from motes.samplers.results import CloudPosterior
from motes.samplers.weighted_sample import along_rows, result_of

_ROUNDS = 20
_FEWEST_EFFECTIVE = 5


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
    ) -> Updated:
        """A resampled particle, with the parameters under which it will be propagated."""

    def extended(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        parent: JointParticle,
        x: PyTree,
        row: Row,
    ) -> Updated:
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
        runner = _OnlineRunner(self, problem.using(algorithm=self.filter(problem)))
        end = runner.run(runner.init(None if state is None else state.run), name, watch)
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
class _OnlineRunner(LongRun[_Progress]):
    """Runs the filter of an online method along the series."""

    learner: Learner
    problem: InferenceProblem

    @filter_jit
    def init(self, run: Run | None) -> _Progress:
        problem, zero = self.problem.undifferentiated(), jnp.int32(0)
        jax.eval_shape(problem.call.init)  # This refuses a model that the filter cannot take.
        fresh = _LearningFilter(problem.call, self).init(
            lambda key, _: problem.parameterisation.draw(derive(key, Stream.STEP))
        )
        fresh = fresh._replace(belief=self.learner.opened(problem, fresh.belief))
        needs.cloud(
            first(fresh.belief.particles),
            len(fresh.belief.weights.log),
            problem,
            type(self.learner).__name__,
        )
        if run is not None:
            require_resumable(
                run.belief[:2], fresh.belief[:2], "number of particles, kind of row, setting"
            )
        history = self._row(run or fresh).blank(problem.call.timeline.num_rows, self)
        return _Progress(run or fresh, zero, zero, history)

    def _row(self, run: Run[Cloud]) -> History:
        cloud = run.belief
        values = jax.vmap(self.problem.parameterisation.values)(cloud.particles.position)
        values = Cloud(values, cloud.weights)
        return History.of(values, cloud.particles.x, run.log_likelihood(), self.learner.save)

    def _filter_step(self, cloud: Cloud, row: Row) -> StepResult:
        cloud, *context = self.learner.prepared(self.problem, cloud, row)
        result = _LearningFilter(self.problem.call, self, *context).step(cloud, row)
        return result._replace(belief=self.learner.closed(self.problem, result.belief, row))

    @filter_jit
    def step(self, state: _Progress) -> _Progress:
        timeline = self.problem.call.timeline

        def visit(t: Array, old: _Progress) -> _Progress:
            run, result = advance(self._filter_step, old.run, timeline.row(row_of_loop(t)))
            failed = result.detail.aux & (run.belief.weights.log > -jnp.inf)
            history = old.history.written(t, self._row(run), run.status.ok)
            return _Progress(run, t + 1, old.failed + failed.sum(dtype=jnp.int32), history)

        end = jnp.minimum(state.seen + timeline.num_rows // _ROUNDS + 1, timeline.length)
        return lax.fori_loop(state.seen, end, visit, state)

    def is_finished(self, state: _Progress) -> Bool[Array, ""]:
        return (state.seen >= self.problem.call.timeline.length) | ~state.run.status.ok

    def progress(self, state: _Progress) -> RunProgress:
        return along_rows(state.seen, self.problem.call.timeline.length, state.run)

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
class _LearningFilter(AugmentedFilter):
    """The augmented filter at one row, with the hooks of a `Learner`."""

    runner: _OnlineRunner
    shared: PyTree = None
    own: PyTree = None

    def model_at(self, position: Position) -> Model:
        return self.runner.problem.parameterisation.model(position)

    def per_slot(self) -> PyTree:
        return self.own

    def with_new_theta(
        self, key: PRNGKeyArray, parent: JointParticle, row: Row, own: Any
    ) -> Updated:
        key, runner = derive(key, Stream.PERTURBATION), self.runner
        return runner.learner.rejuvenated(runner.problem, key, parent, row, self.shared, own)

    def extended(self, key: PRNGKeyArray, parent: JointParticle, x: PyTree, row: Row) -> Updated:
        key, runner = derive(key, Stream.ESTIMATOR), self.runner
        return runner.learner.extended(runner.problem, key, parent, x, row)
