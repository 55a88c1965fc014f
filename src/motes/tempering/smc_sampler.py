"""The SMC sampler (Del Moral, Doucet and Jasra 2006), with adaptive levels.

The targets are π_λ ∝ μ h_λ, for a level λ that is a temperature or a threshold: see `schedules`.
Stage 1 draws x_1^i ~ μ. With M_t an MCMC kernel that leaves the target at λ_{t-1} invariant:

    a_t^i ~ W_{t-1}                                resample, if t > 1
    x_t^i ~ M_t(x_{t-1}^{a_t^i}, .)                rejuvenate, if t > 1
    λ_t   = the schedule's next level, given x_t
    w_t^i = h_{λ_t}(x_t^i) / h_{λ_{t-1}}(x_t^i)    reweight
    Z_t   = Z_{t-1} mean_i w_t^i

These are the paper's weights when the backward kernel is the time reversal of M_t. They depend only
on x_t, so the level can be chosen after the move. Every stage resamples, by the systematic scheme.
A closing stage resamples and moves at the last level, so that the final weights are equal. Since
the levels and the kernels are chosen from the particles, Z is consistent but not unbiased.
"""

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
from motes.runtime.loop import RunProgress, run_rounds
from motes.runtime.tracing import concrete, refuse_derivatives, select
from motes.runtime.watch import Watch
from motes.tempering.rejuvenation import MoveSummary
from motes.tempering.schedules import Schedule
from motes.tempering.stage import Rejuvenated, stage

# A stage holds the cloud before and after resampling, the moved and the proposed particles, and the
# weighted cloud that is kept.
_COPIES_OF_CLOUD = 6


class SMCProblem(eqx.Module):
    """How to draw particles from the base law, and how to rejuvenate them at a level.

    The `aux` of what both methods return are a `MoveSummary`.
    """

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
        """Move parents that were resampled from the weighted `cloud`, at this level."""

    def num_chains(self, size: int) -> int | None:
        """The number of chains if the sampler is waste-free, and otherwise None."""
        return None

    def is_stuck(self, particles: PyTree) -> Bool[Array, ""]:
        """Whether the particles have collapsed, so that no proposal can be fitted to them."""
        return jnp.array(False)


class Stages(NamedTuple):
    """A row for each stage. Under `jit` or `vmap`, rows past the last are NaN."""

    level: Float[Array, " stages"]
    """The temperature or threshold that the stage reached."""
    log_increment: Float[Array, " stages"]
    ess: Float[Array, " stages"]
    num_moves: Float[Array, " stages"]
    """How many moves each particle made, at the level of the stage before."""
    acceptance_rate: Float[Array, " stages"]

    def trimmed(self, count: Array) -> "Stages":
        if (known := concrete(count)) is None:
            return self
        return Stages(*(jnp.asarray(np.asarray(column)[:known]) for column in self))


class SMCState(NamedTuple):
    """The state of an SMC sampler between two stages."""

    run: Run[Cloud]
    weighted: Cloud
    """The weighted cloud from which the latest stage resampled."""
    level: Scalar
    num_stages: Int32[Array, ""]
    """How many stages raised the level."""
    is_closed: Bool[Array, ""]
    """Whether the closing stage has run, which only rejuvenates and leaves the weights equal."""
    summary: MoveSummary
    failed: Int32[Array, ""]
    least_mixing: Scalar
    """The least over the stages of the larger entry of `MoveSummary.mixing`.

    The larger is taken because moves within distant modes hardly decorrelate the positions.
    """
    lineage: Lineage
    stages: Stages

    def variance(self) -> Scalar:
        """An estimate of the variance of log Z, from the genealogy."""
        return self.lineage.of_log_likelihood(self.run)


@final
class SMCSampler(eqx.Module):
    """The fixed settings of an SMC sampler, and its loop over stages."""

    problem: SMCProblem
    schedule: Schedule
    key: PRNGKeyArray
    num_particles: int
    max_stages: int

    def run_stages(self, verb: str, estimate: str, watch: Watch) -> SMCState:
        """Run all the stages. `estimate` is the name that the progress bar gives to log Z."""

        def describe(state: SMCState) -> RunProgress:
            level, log_normalizer = float(state.level), float(state.run.log_likelihood())
            return RunProgress(f"level {level:.3g}, {estimate} {log_normalizer:.2f}")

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
        """Run the first stage, which draws from the base law and reweights."""
        size, level = self.num_particles, self.schedule.first()
        particle = jax.eval_shape(lambda: self.problem.draw(per_particle(self.key, 1)).particles)
        memory.require(
            _COPIES_OF_CLOUD * size * memory.size_of((particle, level)),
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
        cloud, zero = outcome.belief, jnp.int32(0)
        memory.require(
            2 * len(Stages._fields) * self.max_stages * memory.size_of(level),
            f"A record of {self.max_stages:,} stages",
            "Lower `max_stages`.",
            arguments=cloud,
        )
        blank = Stages(*[jnp.full(self.max_stages, jnp.nan, float)] * len(Stages._fields))
        _, summary = outcome.detail.aux
        state = SMCState(
            run=begin(cloud, Fault.NONE),
            weighted=cloud,
            level=level,
            num_stages=zero,
            is_closed=jnp.array(False),
            summary=summary,
            failed=zero,
            least_mixing=jnp.full((), jnp.inf, float),
            lineage=Lineage.fresh(size),
            stages=blank,
        )
        return self._record_stage(state, outcome, jnp.array(False))

    @filter_jit
    def _advance(self, state: SMCState) -> SMCState:
        """Run a later stage, which resamples, rejuvenates and reweights."""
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
        _, summary = outcome.detail.aux
        state = state._replace(
            weighted=cloud,
            lineage=state.lineage.after(outcome.detail, outcome.belief),
            least_mixing=jnp.minimum(state.least_mixing, summary.mixing.max()),
        )
        outcome = outcome._replace(fault=fault_if(is_stuck, Fault.STUCK, outcome.fault))
        return self._record_stage(state, outcome, level >= self.schedule.last())

    def _record_stage(self, state: SMCState, outcome: StepResult, closes: Array) -> SMCState:
        """Record a stage's result in the state. The closing stage gets no row in `stages`."""
        (level, summary), count = outcome.detail.aux, state.num_stages + ~closes
        run, rate = state.run.after(outcome, state.num_stages), summary.accepted / summary.num_moves
        is_unfinished = (count >= self.max_stages) & (level < self.schedule.last())
        status = run.status.after(fault_if(is_unfinished, Fault.UNFINISHED), state.num_stages)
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
