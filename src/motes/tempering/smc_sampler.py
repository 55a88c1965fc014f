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
from motes.engine.scan import Run, StepResult
from motes.engine.status import Fault
from motes.engine.weights import Cloud, Weights
from motes.mcmc.base import IGNORES_ACCEPTANCE, AdaptationParameters
from motes.numerics.keys import Stream, derive
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import LongRun, RunProgress
from motes.runtime.tracing import concrete, refuse_derivatives, select
from motes.tempering.rejuvenation import MoveSummary
from motes.tempering.schedules import Schedule
from motes.tempering.stage import Rejuvenated, TemperingState, stage


class SMCProblem(eqx.Module):
    """How to draw particles from the base law, and how to rejuvenate them at a level."""

    @abc.abstractmethod
    def draw(self, keys: PRNGKeyArray) -> Rejuvenated[MoveSummary]: ...

    @abc.abstractmethod
    def rejuvenate(
        self,
        keys: PRNGKeyArray,
        parents: PyTree,
        cloud: Cloud,
        schedule: Schedule,
        level: Scalar,
        adapted: AdaptationParameters,
    ) -> Rejuvenated[MoveSummary]:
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

    def written(self, t: Array, level: Scalar, result: StepResult, moves: MoveSummary) -> "Stages":
        ess, rate = result.belief.weights.ess(), moves.accepted / moves.num_moves
        row = Stages(level, result.increment, ess, moves.num_moves, rate)
        return jax.tree.map(lambda rows, new: rows.at[t].set(new), self, row)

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
class SMCSampler(LongRun[SMCState]):
    """The fixed settings of an SMC sampler, whose steps are its stages."""

    problem: SMCProblem
    schedule: Schedule
    key: PRNGKeyArray
    num_particles: int
    max_stages: int
    estimate: str = "log-evidence"
    """The name that the progress bar gives to log Z."""

    @filter_jit
    def init(self) -> SMCState:
        """Run the first stage, which draws from the base law and reweights."""
        size, zero = self.num_particles, jnp.int32(0)
        needs.smc_sampler(
            jax.eval_shape(self.problem.draw, self.key[None]).particles, size, self.max_stages, self
        )
        start = Run.of(Cloud(None, Weights.equal(size)))
        new, result, summary = stage(
            TemperingState(start, self.schedule.first(), zero),
            refuse_derivatives(self.schedule, IGNORES_ACCEPTANCE),
            lambda keys, _: refuse_derivatives(self.problem.draw(keys), IGNORES_ACCEPTANCE),
            derive(self.key, Stream.STAGE),
            index=0,
            max_stages=self.max_stages,
            resamples=False,
        )
        blank = Stages(*[jnp.full(self.max_stages, jnp.nan, float)] * len(Stages._fields))
        return SMCState(
            **new._asdict(),
            weighted=result.belief,
            is_closed=jnp.array(False),
            summary=summary,
            failed=summary.failed,
            least_mixing=jnp.full((), jnp.inf, float),
            lineage=Lineage.fresh(size),
            stages=blank.written(zero, new.level, result, summary),
        )

    @filter_jit
    def step(self, state: SMCState) -> SMCState:
        """Run a later stage, which resamples, rejuvenates and reweights."""
        cloud, level, t, problem = state.run.belief, state.level, state.num_stages, self.problem
        new, result, summary = stage(
            TemperingState(state.run, level, t),
            self.schedule,
            lambda keys, parents: problem.rejuvenate(
                keys, parents, cloud, self.schedule, level, state.summary.adapted
            ),
            derive(self.key, Stream.STAGE, t),
            index=t,
            max_stages=self.max_stages,
            num_chains=problem.num_chains(self.num_particles),
        )
        stuck = state.run.status.after(Fault.STUCK, t)
        status = select(problem.is_stuck(result.belief.particles), stuck, new.run.status)
        closes = level >= self.schedule.last()  # The closing stage is not counted or recorded.
        return SMCState(
            run=new.run._replace(status=status),
            weighted=cloud,
            level=new.level,
            num_stages=t + ~closes,
            is_closed=closes,
            summary=summary,
            failed=state.failed + summary.failed,
            least_mixing=jnp.minimum(state.least_mixing, summary.mixing.max()),
            lineage=state.lineage.after(result.detail, result.belief),
            stages=select(
                closes, state.stages, state.stages.written(t, new.level, result, summary)
            ),
        )

    def is_finished(self, state: SMCState) -> Bool[Array, ""]:
        return _is_over(state)

    def progress(self, state: SMCState) -> RunProgress:
        return RunProgress(
            f"level {state.level:.3g}, {self.estimate} {state.run.log_likelihood():.2f}"
        )


@jax.jit
def _is_over(state: SMCState) -> Bool[Array, ""]:
    return state.is_closed | ~state.run.status.ok
