"""A user's Feynman-Kac model (Del Moral 2004), in the form that the particle step takes.

With μ the initial law, f the transition, q the optional proposal and G the user's potential:

    t = 0        M_0 = μ,    G_0 = G(x_0)
    t > 0        M_t = f,    G_t = G(x_{t-1}, x_t)
    t > 0, q     M_t = q,    G_t = G(x_{t-1}, x_t) f(x_t | x_{t-1}) / q(x_t | x_{t-1})

A particle that has stopped keeps its state and has G_t = 1. It still takes part in resampling.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.distributions.base import Scalar
from motes.engine import feynman_kac as engine
from motes.engine.feynman_kac import Move
from motes.engine.lineage import Lineage
from motes.engine.scan import Run, StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.step import StepInfo, Trigger, particle_step
from motes.engine.weights import Cloud, Weights
from motes.numerics.keys import Stream, derive
from motes.resamplers.base import Resampler
from motes.runtime import needs
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import select
from motes.sequential import models
from motes.sequential.models import FeynmanKac, Time
from motes.triggers import ESS

RUNNING = -1


class StoppedState(NamedTuple):
    """A particle: its state, and the step at which it stopped, or `RUNNING`."""

    state: PyTree
    stopping_time: Int32[Array, ""]

    @classmethod
    def at(cls, chain: FeynmanKac, x: PyTree, t: Time) -> "StoppedState":
        return cls(x, jnp.where(models.has_stopped(chain, x, t), t, jnp.int32(RUNNING)))


@final
class _InitialKernel(engine.BatchedFeynmanKac):
    chain: FeynmanKac

    def move(self, keys: PRNGKeyArray, parents: None, row: Time) -> Move:
        chain, like = self.chain, models.any_state(self.chain)

        def draw_particle(key: PRNGKeyArray) -> tuple[StoppedState, Scalar, Array]:
            x, valid, _, _ = laws.draw_state(models.initial(chain), key, like)
            log_potential = options.log_weight(
                chain.initial_log_potential(x), "initial_log_potential"
            )
            return StoppedState.at(chain, x, row), log_potential, valid & laws.is_valid(x)

        return Move(*jax.vmap(draw_particle)(keys), error_source=Fault.INITIAL)


@final
class _TransitionKernel(engine.BatchedFeynmanKac):
    chain: FeynmanKac

    def move(self, keys: PRNGKeyArray, parents: StoppedState, row: Time) -> Move:
        chain = self.chain

        def move_particle(
            key: PRNGKeyArray, parent: StoppedState
        ) -> tuple[StoppedState, Scalar, Array, Array]:
            x_prev = parent.state
            law = models.transition(chain, x_prev, row)
            proposal = models.proposal(chain, x_prev, row)
            x, valid, _, _ = laws.draw_state(proposal or law, key, x_prev)
            log_potential = options.log_weight(chain.log_potential(x_prev, x, row), "log_potential")
            valid, proposal_failed = valid & laws.is_valid(x), jnp.array(False)
            if proposal is not None:
                log_f, log_q = law.log_prob(x), proposal.log_prob(x)
                proposal_failed = ~(valid & jnp.isfinite(log_q))
                valid = ~proposal_failed & (log_f < jnp.inf)
                # Where the chain cannot go, its potential need not be defined.
                log_potential = jnp.where(log_f == -jnp.inf, log_f, log_potential + (log_f - log_q))
            moved = (StoppedState.at(chain, x, row), log_potential, valid, proposal_failed)
            frozen = (parent, jnp.zeros(()), jnp.array(True), jnp.array(False))
            return select(parent.stopping_time == RUNNING, moved, frozen)

        particles, log_potentials, valid, proposal_failed = over_particles(move_particle)(
            keys, parents
        )
        error_source = fault_if(proposal_failed.any(), Fault.PROPOSAL, Fault.TRANSITION)
        return Move(particles, log_potentials, valid, error_source)


class FeynmanKacState(NamedTuple):
    """The state of a run between steps, with the genealogy for its variance estimate."""

    run: Run[Cloud]
    lineage: Lineage

    def running(self) -> Bool[Array, " particles"]:
        """Which particles have some weight, and have not stopped."""
        cloud = self.run.belief
        return (cloud.particles.stopping_time == RUNNING) & (cloud.weights.log > -jnp.inf)

    def goes_on(self) -> Bool[Array, ""]:
        return self.run.status.ok & self.running().any()


StateAndResult = tuple[FeynmanKacState, StepResult[Cloud, StepInfo]]


@final
class FeynmanKacStepper(eqx.Module):
    """The steps of a run, with the model, key and settings that they all share."""

    chain: FeynmanKac
    key: PRNGKeyArray
    resampler: Resampler
    trigger: Trigger

    def first(self, size: int, most: int) -> StateAndResult:
        """Take step 0, for a cloud that may grow to `most` particles."""
        needs.cloud(models.any_state(self.chain), most, self, "A run", vectors=12)
        run = Run.of(Cloud(None, Weights.equal(size)))
        return self.weigh(
            FeynmanKacState(run, Lineage.fresh(size, most)), _InitialKernel(self.chain), 0
        )

    def step(self, progress: FeynmanKacState, t: Time, size: int | None = None) -> StateAndResult:
        return self._take(progress, _TransitionKernel(self.chain), t, self.trigger, size)

    def weigh(
        self, progress: FeynmanKacState, kernel: engine.BatchedFeynmanKac, t: Time | int
    ) -> StateAndResult:
        """Take a step of this kernel, with no resampling."""
        return self._take(progress, kernel, jnp.int32(t), ESS(0), None)

    def _take(
        self,
        progress: FeynmanKacState,
        kernel: engine.BatchedFeynmanKac,
        t: Time,
        trigger: Trigger,
        size: int | None,
    ) -> StateAndResult:
        run, lineage = progress
        key = derive(self.key, Stream.STEP, t)
        outcome = particle_step(
            kernel, run.belief, t, key, resampler=self.resampler, trigger=trigger, size=size
        )
        lineage = lineage.after(outcome.detail, outcome.belief)
        return FeynmanKacState(run.after(outcome, t), lineage), outcome
