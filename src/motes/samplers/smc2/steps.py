"""A cloud of parameters with a filter for each, and how it takes in a series.

A row enters as the power of its likelihood rises from 0 to 1. Whenever the weights become too
uneven on the way, the cloud is resampled and moved (Duan and Fulop 2015). So an outlier, or the
first row under a vague prior, takes several stages and does not empty the cloud.
"""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray

from motes import native
from motes.distributions.base import Scalar
from motes.engine.scan import Run, StepResult, advance, begin
from motes.engine.status import Fault, Status, fault_if
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.mcmc import positions
from motes.mcmc.base import Kernel, Point, Target
from motes.numerics.keys import Stream, derive, per_particle
from motes.resamplers import Systematic
from motes.runtime import memory
from motes.runtime.compiling import filter_jit, light_jit
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import select
from motes.samplers.base import Problem, log_joint
from motes.samplers.history import History, Saver
from motes.samplers.priors import Position
from motes.tempering.mixture_kernel import default_kernel
from motes.tempering.rejuvenation import Rejuvenation, Summary, fit_folds
from motes.tempering.schedules import AdaptivePowers
from motes.tempering.stage import Rejuvenated, stage

# Moves go on until the correlation with the start would be exp(-_ENOUGH), if it fell geometrically.
_ENOUGH = 1.5
_MOVES_PER_ENTRY, _SPARE_MOVES = 4, 8
_MOST_STAGES = 200
# Weighted, resampled, moved and proposed, and what the filter's step holds.
_COPIES_OF_CLOUD = 7


class _Status(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "Every filter collapsed at step {step}, so the log-evidence is -inf. Check that this "
            "observation lies in the support of `observation`, or use more particles."
        ),
        Fault.UNFINISHED: (
            f"The observation at step {{step}} was not taken in after {_MOST_STAGES} stages. The "
            "model can hardly explain it, or its likelihood is unbounded: see motes.check."
        ),
    }


class Filtered(NamedTuple):
    """A filter that has seen some rows."""

    run: Run
    earlier: Scalar
    """The log-likelihood of all but the last."""
    latest: Scalar
    """And of the last."""

    def after(self, call: Call, position: Array) -> "Filtered":
        def stepped() -> Filtered:
            row = call.timeline.row(position)
            run, outcome = advance(call.planned(self.run).step, self.run, row)
            return Filtered(run, self.run.log_likelihood(), run.status.mask(outcome.increment))

        return native.run(stepped, lanes=call.lanes)

    @classmethod
    def of(cls, call: Call, count: Array | None) -> "Filtered":
        """After so many rows. That may be traced, so one program serves them all."""

        def whole() -> Filtered:
            start = cls(call.begin(), jnp.zeros(()), jnp.zeros(()))
            if count is None:
                return start
            return lax.fori_loop(jnp.int32(0), count, lambda row, old: old.after(call, row), start)

        return native.run(whole, lanes=call.lanes)


class ThetaParticle(NamedTuple):
    position: Position
    log_prior: Scalar
    filtered: Filtered

    def point(self, level: Scalar) -> Point:
        log_likelihood = self.filtered.earlier + level * self.filtered.latest
        return Point(self.position, log_joint(self.log_prior, log_likelihood), self[1:])


class Population(NamedTuple):
    """Part-way along a series."""

    run: Run[Cloud]
    seen: Int32[Array, ""]
    level: Scalar
    """The power of the last row's likelihood."""
    num_stages: Int32[Array, ""]
    """That the last row has taken."""
    summary: Summary
    """Of the latest moves."""
    least_mixing: Scalar
    failed: Int32[Array, ""]
    impossible: Int32[Array, ""]

    def acceptance_rate(self) -> Scalar:
        return self.summary.accepted / self.summary.num_moves


class Log(NamedTuple):
    """What has been reported, which a fresh start does not rewrite."""

    history: History
    length: Int32[Array, ""]


@final
class Settings(eqx.Module):
    """Everything that a population does not change. Its series is padded, and holds every row."""

    problem: Problem
    num_theta: int
    schedule: AdaptivePowers
    move: Kernel | None
    num_moves: int | None
    save: Saver

    @property
    def num_particles(self) -> int | None:
        return getattr(self.problem.call.algorithm, "num_particles", None)

    def _key(self, row: Array | int, number: Array | int) -> PRNGKeyArray:
        key = derive(self.problem.call.key, Stream.PILOT, self.num_particles or 0)
        return derive(derive(key, Stream.STEP, row), Stream.STAGE, number)

    def _kernel(self) -> Kernel:
        return self.move or default_kernel(self.problem.parameterisation.origin())

    def _member(self, key: PRNGKeyArray, position: Position, count: Array | None) -> ThetaParticle:
        position = lax.optimization_barrier(position)
        filtered = Filtered.of(self.problem.at(position, key), count)
        return ThetaParticle(
            position, self.problem.parameterisation.log_density(position), filtered
        )

    @light_jit
    def start(self) -> Population:
        def drawn(key: PRNGKeyArray) -> tuple[ThetaParticle, Array]:
            position, valid = self.problem.undifferentiated().parameterisation.draw(key)
            return self._member(derive(key, Stream.TARGET), position, None), valid

        def one(key: PRNGKeyArray) -> tuple[ThetaParticle, Array]:
            return native.run(lambda: drawn(key), lanes=self.problem.call.lanes)

        each = memory.size_of(jax.eval_shape(one, self.problem.call.key)[0])
        remedy = "Lower `num_theta`, the filter's `num_particles`, or `max_particles`."
        what = f"SMC2 with {self.num_theta:,} filters"
        memory.require(_COPIES_OF_CLOUD * self.num_theta * each, what, remedy, arguments=self)
        with memory.own_batch(remedy):
            members, valid = jax.vmap(one)(per_particle(self._key(-1, 0), self.num_theta))
        run = begin(
            Cloud(members, Weights.equal(self.num_theta)), fault_if(~valid.all(), Fault.INITIAL)
        )
        summary, none = Summary.fresh(jnp.zeros(self._kernel().num_adapted())), jnp.int32(0)
        run, unmixed = run._replace(status=_Status.of(run.status)), jnp.full((), jnp.inf, float)
        return Population(run, none, jnp.ones(()), none, summary, unmixed, none, none)

    def room_to_grow(self, population: Population) -> float:
        """How many times larger the filters could be, in half of the memory."""
        return memory.capacity() / 2 / (_COPIES_OF_CLOUD * memory.size_of(population.run.belief))

    @filter_jit
    def opened(self, population: Population) -> Log:
        """Room for the rows to come."""
        row = jax.eval_shape(lambda: self._row(population))
        return Log(row.blank(self.problem.call.timeline.num_rows, self), population.seen)

    def _row(self, population: Population) -> History:
        cloud, size = population.run.belief, self.num_particles
        values = jax.vmap(self.problem.parameterisation.values)(cloud.particles.position)
        return History.of(
            cloud._replace(particles=values),
            jax.vmap(lambda run: run.belief.moments()[0])(cloud.particles.filtered.run),
            population.run.log_likelihood(),
            self.save,
            num_particles=None if size is None else jnp.int32(size),
            acceptance_rate=population.acceptance_rate(),
        )

    def _logged(self, population: Population, log: Log) -> tuple[Population, Log]:
        is_due = (population.level >= 1) & (population.seen > log.length) & population.run.status.ok
        history = log.history.written(population.seen - 1, self._row(population), is_due)
        return population, Log(history, log.length + is_due)

    def _next_row(self, old: Population) -> Population:
        def extended(key: PRNGKeyArray, member: ThetaParticle) -> ThetaParticle:
            call = self.problem.at(member.position, key)
            return member._replace(filtered=member.filtered.after(call, old.seen))

        def rejuvenate(keys: PRNGKeyArray, members: ThetaParticle) -> Rejuvenated:
            members = sharded_map(extended)(keys, members)
            scores = jnp.where(members.filtered.run.status.ok, members.filtered.latest, -jnp.inf)
            return Rejuvenated(members, scores, jnp.ones(self.num_theta, bool))

        cloud, key = old.run.belief, self._key(old.seen, 0)
        outcome = stage(
            self.schedule, jnp.zeros(()), cloud, rejuvenate, key, Systematic(), resamples=False
        )
        # Parameters at which the model fails lose their weight, and are counted. If none is left,
        # that failure is the thing to name.
        statuses = outcome.belief.particles.filtered.run.status
        errors = jnp.where(statuses.is_error() & (cloud.weights.log > -jnp.inf), statuses.kind, 0)
        fault = fault_if((outcome.fault != Fault.NONE) & errors.any(), errors.max(), outcome.fault)
        new = old._replace(
            seen=old.seen + 1,
            num_stages=jnp.int32(0),
            failed=old.failed + jnp.sum(errors > 0, dtype=jnp.int32),
        )
        return self._entered(new, outcome._replace(fault=fault))

    def _target(self, population: Population) -> Target:
        def fn(key: PRNGKeyArray, position: Position) -> tuple[Scalar, tuple]:
            return self._member(key, position, population.seen).point(population.level)[1:3]

        return Target(fn, self.problem.call.algorithm.is_random)

    def _rejuvenated(self, old: Population) -> Population:
        cloud = old.run.belief
        values, whole = positions.by_chain(cloud.particles.position)
        most = _MOVES_PER_ENTRY * values.shape[1] + _SPARE_MOVES

        def rejuvenate(keys: PRNGKeyArray, members: ThetaParticle) -> Rejuvenated:
            fits = fit_folds(values, cloud.weights, whole)
            lanes = self.problem.call.lanes
            stirring = Rejuvenation(
                self._kernel(), fits, lambda _: self._target(old), keys, lanes=lanes
            )
            points = jax.vmap(lambda member: member.point(old.level))(members)
            points, summary = stirring.run(
                points, old.summary.adapted, self.num_moves, most, _ENOUGH
            )
            members, valid = (
                ThetaParticle(points.position, *points.extra),
                jnp.ones(len(keys), bool),
            )
            return Rejuvenated(members, members.filtered.latest, valid, notes=summary)

        key = self._key(old.seen - 1, old.num_stages)
        outcome = stage(self.schedule, old.level, cloud, rejuvenate, key, Systematic())
        summary = outcome.detail.notes[1]
        new = old._replace(
            summary=summary,
            least_mixing=jnp.minimum(old.least_mixing, summary.mixing[0]),
            failed=old.failed + summary.failed,
            impossible=old.impossible + summary.impossible,
        )
        return self._entered(new, outcome)

    def _entered(self, old: Population, outcome: StepResult) -> Population:
        run, level = old.run.after(outcome, old.seen - 1), outcome.detail.notes[0]
        is_short = (old.num_stages >= _MOST_STAGES) & (level < 1)
        status = run.status.after(fault_if(is_short, Fault.UNFINISHED), old.seen - 1)
        return old._replace(
            run=run._replace(status=status), level=level, num_stages=old.num_stages + 1
        )

    @light_jit
    def advance(self, population: Population, log: Log) -> tuple[Population, Log]:
        """Take rows until the weights are too uneven, and then move the cloud once."""
        self.problem.undifferentiated()

        def takes_row(state: tuple[Population, Log]) -> Bool[Array, ""]:
            return (state[0].level >= 1) & ~self.is_over(state[0])

        population, log = lax.while_loop(
            takes_row, lambda s: self._logged(self._next_row(s[0]), s[1]), (population, log)
        )
        # Under `vmap` both branches run, so one with nothing to do must not run its filters far.
        is_due = ~self.is_over(population)
        moving = population._replace(seen=select(is_due, population.seen, jnp.int32(0)))
        population = lax.cond(is_due, lambda: self._rejuvenated(moving), lambda: population)
        return self._logged(population, log)

    def is_over(self, population: Population) -> Bool[Array, ""]:
        is_done = (population.seen >= self.problem.call.timeline.length) & (population.level >= 1)
        return is_done | ~population.run.status.ok

    @filter_jit
    def repeatability(self, population: Population) -> Scalar:
        """The acceptance rate of a proposal that only runs the filter again."""
        members, target = population.run.belief.particles, self._target(population)

        def chance(key: PRNGKeyArray, member: ThetaParticle) -> Scalar:
            old, new = member.point(population.level), target.at(key, member.position)
            return jnp.nan_to_num(jnp.exp(jnp.minimum(new.log_density - old.log_density, 0)))

        keys = per_particle(self._key(population.seen - 1, -population.num_stages), self.num_theta)
        return jnp.sum(
            population.run.belief.weights.normalized() * sharded_map(chance)(keys, members)
        )
