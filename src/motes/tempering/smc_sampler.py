"""A run of stages, from a law that can be drawn to the last level of a schedule."""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.distributions.base import Scalar
from motes.engine.lineage import Lineage
from motes.engine.scan import Run, StepResult, begin
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights
from motes.mcmc.base import IGNORES_ACCEPTANCE, AdaptationParameters
from motes.numerics.keys import Stream, derive, per_particle
from motes.resamplers import Systematic
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import Standing, run_rounds
from motes.runtime.tracing import concrete, refuse_derivatives, select
from motes.runtime.watch import Watch
from motes.tempering.rejuvenation import Summary
from motes.tempering.schedules import Schedule
from motes.tempering.stage import Rejuvenated, stage

# Before and after resampling, moved, proposed, and the weighted cloud that is kept.
_COPIES_OF_CLOUD = 6


class Problem(eqx.Module):
    """How to draw particles, and renew them at a level. Their notes are a `Summary`."""

    @abc.abstractmethod
    def draw(self, keys: PRNGKeyArray) -> Rejuvenated: ...

    @abc.abstractmethod
    def rejuvenate(
        self,
        keys: PRNGKeyArray,
        parents: PyTree,
        cloud: Cloud,
        schedule: Schedule,
        level: Scalar,
        adapted: AdaptationParameters,
    ) -> Rejuvenated:
        """From parents that were resampled out of this weighted cloud."""

    def num_chains(self, size: int) -> int | None:
        return None

    def is_stuck(self, particles: PyTree) -> Bool[Array, ""]:
        """Whether moves have left the particles with no spread to work from."""
        return jnp.array(False)


class Stages(NamedTuple):
    """A row for each stage. Under `jit` or `vmap`, rows past the last are NaN."""

    level: Float[Array, " stages"]
    """The temperature or threshold that the stage reached."""
    log_increment: Float[Array, " stages"]
    ess: Float[Array, " stages"]
    num_moves: Float[Array, " stages"]
    """Of each particle, at the level before."""
    acceptance_rate: Float[Array, " stages"]

    def trimmed(self, count: Array) -> "Stages":
        if (known := concrete(count)) is None:
            return self
        return Stages(*(jnp.asarray(np.asarray(column)[:known]) for column in self))


class SMCState(NamedTuple):
    """A ladder part-way. The last stage only renews, and leaves the weights equal."""

    run: Run[Cloud]
    weighted: Cloud
    """As the stage before left it."""
    level: Scalar
    num_stages: Int32[Array, ""]
    """That rose."""
    is_closed: Bool[Array, ""]
    summary: Summary
    failed: Int32[Array, ""]
    least_mixing: Scalar
    """Over the stages, by the kinder measure: moves within distant modes hardly change a value."""
    lineage: Lineage
    stages: Stages

    def variance(self) -> Scalar:
        """Of the logarithm of the normalising constant, from the genealogy."""
        return self.lineage.of_log_likelihood(self.run)


@final
class SMCSampler(eqx.Module):
    """Everything that a climb does not change."""

    problem: Problem
    schedule: Schedule
    key: PRNGKeyArray
    num_particles: int
    max_stages: int

    def climb(self, verb: str, estimate: str, watch: Watch) -> SMCState:
        """`estimate` is what the bar calls the logarithm of the normalising constant."""

        def describe(state: SMCState) -> Standing:
            level, so_far = float(state.level), float(state.run.log_likelihood())
            return Standing(f"level {level:.3g}, {estimate} {so_far:.2f}")

        return run_rounds(
            self._advance,
            self._start(),
            finished=_is_over,
            describe=describe,
            stage=verb,
            label=verb,
            watch=watch,
        )

    @filter_jit
    def _start(self) -> SMCState:
        size, level = self.num_particles, self.schedule.first()
        one = jax.eval_shape(lambda: self.problem.draw(per_particle(self.key, 1)).particles)
        memory.require(
            _COPIES_OF_CLOUD * size * memory.size_of((one, level)),
            f"A cloud of {size:,} particles",
            "Lower `num_particles`.",
            arguments=self,
        )
        outcome = stage(
            refuse_derivatives(self.schedule, IGNORES_ACCEPTANCE),
            level,
            Cloud(None, Weights.equal(size)),
            lambda keys, _: refuse_derivatives(self.problem.draw(keys), IGNORES_ACCEPTANCE),
            derive(self.key, Stream.STAGE),
            Systematic(),
            resamples=False,
        )
        cloud, none = outcome.belief, jnp.int32(0)
        memory.require(
            2 * len(Stages._fields) * self.max_stages * memory.size_of(level),
            f"A record of {self.max_stages:,} stages",
            "Lower `max_stages`.",
            arguments=cloud,
        )
        blank = Stages(*[jnp.full(self.max_stages, jnp.nan, float)] * len(Stages._fields))
        state = SMCState(
            run=begin(cloud, Fault.NONE),
            weighted=cloud,
            level=level,
            num_stages=none,
            is_closed=jnp.array(False),
            summary=outcome.detail.notes[1],
            failed=none,
            least_mixing=jnp.full((), jnp.inf, float),
            lineage=Lineage.fresh(size),
            stages=blank,
        )
        return self._entered(state, outcome, jnp.array(False))

    @filter_jit
    def _advance(self, state: SMCState) -> SMCState:
        cloud, level, problem = state.run.belief, state.level, self.problem
        adapted = state.summary.adapted
        outcome = stage(
            self.schedule,
            level,
            cloud,
            lambda keys, parents: problem.rejuvenate(
                keys, parents, cloud, self.schedule, level, adapted
            ),
            derive(self.key, Stream.STAGE, state.num_stages),
            Systematic(),
            num_chains=problem.num_chains(self.num_particles),
        )
        is_stuck = problem.is_stuck(outcome.belief.particles)
        state = state._replace(
            weighted=cloud,
            lineage=state.lineage.after(outcome.detail, outcome.belief),
            least_mixing=jnp.minimum(state.least_mixing, outcome.detail.notes[1].mixing.max()),
        )
        outcome = outcome._replace(fault=fault_if(is_stuck, Fault.STUCK, outcome.fault))
        return self._entered(state, outcome, level >= self.schedule.last())

    def _entered(self, state: SMCState, outcome: StepResult, closes: Array) -> SMCState:
        (level, summary), count = outcome.detail.notes, state.num_stages + ~closes
        run, rate = state.run.after(outcome, state.num_stages), summary.accepted / summary.num_moves
        is_short = (count >= self.max_stages) & (level < self.schedule.last())
        status = run.status.after(fault_if(is_short, Fault.UNFINISHED), state.num_stages)
        row = Stages(
            level, outcome.increment, outcome.belief.weights.ess(), summary.num_moves, rate
        )
        stages = jax.tree.map(
            lambda rows, new: rows.at[state.num_stages].set(new), state.stages, row
        )
        return state._replace(
            run=run._replace(status=status),
            level=level,
            num_stages=count,
            is_closed=closes,
            summary=summary,
            failed=state.failed + summary.failed,
            stages=select(closes, state.stages, stages),
        )


@jax.jit
def _is_over(state: SMCState) -> Bool[Array, ""]:
    return state.is_closed | ~state.run.status.ok
