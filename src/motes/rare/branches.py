"""The paths of a process in adaptive multilevel splitting (Cérou and Guyader 2007).

A path's score is the maximum of S(x_t, t) until it stops or reaches the threshold. To rejuvenate it
at the level L, keep it up to the first time τ at which S(x_τ, τ) >= L, and redraw the rest:

    x_t ~ f(. | x_{t-1})        for t > τ

This leaves invariant the law of a path given that its score is at least L. Unlike in the paper,
every particle is redrawn, and not only the copies. Paths are not stored: a particle is its last
branching point and a key, from which the rest is simulated again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.distributions.base import Scalar
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud
from motes.mcmc.base import AdaptationParameters
from motes.numerics.keys import Stream, derive
from motes.rare.processes import MOST_STEPS, Process
from motes.runtime.tracing import select
from motes.sequential import models
from motes.sequential.models import Time
from motes.tempering.rejuvenation import MoveSummary
from motes.tempering.schedules import Schedule
from motes.tempering.smc_sampler import SMCProblem
from motes.tempering.stage import Rejuvenated


class Branch(NamedTuple):
    """A path from its last branching point on, which `key` reproduces."""

    state: PyTree
    time: Time
    key: PRNGKeyArray


class _PathState(NamedTuple):
    """A path part-way through its simulation, with the highest score so far."""

    branch: Branch
    state: PyTree
    time: Time
    max_score: Scalar
    valid: Array


@final
class Branching(SMCProblem):
    """The SMC sampler's problem for a process: a path's score is the highest along it."""

    process: Process
    score: Callable[..., Any]
    threshold: Scalar
    horizon: int | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.process.proposal(models.any_state(self.process), jnp.int32(1)) is not None:
            raise ValueError(
                "`splitting` simulates the process itself, and would ignore its `proposal`. Drop "
                "that, or use motes.rare.tilting."
            )

    def values(self, particles: Branch) -> PyTree:
        return particles.state

    def _simulate_path(
        self, key: PRNGKeyArray, old: Branch, level: Scalar
    ) -> tuple[_PathState, Array]:
        """Replay the old path up to the level, and simulate a new one from there.

        The flag is false if a path with no horizon was cut off at `MOST_STEPS`.
        """
        process, last = self.process, MOST_STEPS if self.horizon is None else self.horizon

        def scored(path: _PathState) -> _PathState:
            score = options.scalar(self.score(path.state, path.time), "score")
            crosses_level = (path.max_score < level) & (score >= level)
            return path._replace(
                branch=select(crosses_level, Branch(path.state, path.time, key), path.branch),
                max_score=jnp.maximum(path.max_score, score),
            )

        def is_running(path: _PathState) -> Array:
            has_stopped = models.has_stopped(process, path.state, path.time)
            return path.valid & (path.max_score < self.threshold) & ~has_stopped

        def advance(path: _PathState) -> _PathState:
            t = path.time + 1
            law, path_key = models.transition(process, path.state, t), path.branch.key
            x, valid, _, _ = laws.draw_state(law, derive(path_key, Stream.STEP, t), path.state)
            return scored(path._replace(state=x, time=t, valid=valid & laws.is_valid(x)))

        lowest = jnp.full((), -jnp.inf, float)
        start = scored(_PathState(old, old.state, old.time, lowest, jnp.array(True)))
        end = lax.while_loop(lambda path: is_running(path) & (path.time < last), advance, start)
        return end, ~is_running(end) | (self.horizon is not None)

    def _simulate_paths(self, keys: PRNGKeyArray, parents: Branch, level: Scalar) -> Rejuvenated:
        paths, ended = jax.vmap(self._simulate_path, (0, 0, None))(keys, parents, level)
        error_source = fault_if(paths.valid.all(), Fault.UNFINISHED, Fault.TRANSITION)
        summary = MoveSummary.fresh(jnp.zeros(0))
        return Rejuvenated(
            paths.branch, paths.max_score, paths.valid & ended, error_source, summary
        )

    def draw(self, keys: PRNGKeyArray) -> Rejuvenated:
        law, like = models.initial(self.process), models.any_state(self.process)

        def draw_root(key: PRNGKeyArray) -> tuple[Branch, Array]:
            x, valid, _, _ = laws.draw_state(law, derive(key, Stream.INITIAL), like)
            return Branch(x, jnp.int32(0), key), valid & laws.is_valid(x)

        roots, valid = jax.vmap(draw_root)(keys)
        simulated = self._simulate_paths(keys, roots, jnp.full((), -jnp.inf, float))
        error_source = fault_if(valid.all(), simulated.error_source, Fault.INITIAL)
        return simulated._replace(valid=simulated.valid & valid, error_source=error_source)

    def rejuvenate(
        self,
        keys: PRNGKeyArray,
        parents: Branch,
        cloud: Cloud,
        schedule: Schedule,
        level: Scalar,
        adapted: AdaptationParameters,
    ) -> Rejuvenated:
        return self._simulate_paths(keys, parents, level)
