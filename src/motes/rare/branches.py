"""Paths of a process, which branch where they first reach a level."""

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
from motes.tempering.rejuvenation import Summary
from motes.tempering.schedules import Schedule
from motes.tempering.smc_sampler import Problem
from motes.tempering.stage import Rejuvenated


class Branch(NamedTuple):
    """A path from some state on. Its key gives it again, so no path is ever stored."""

    state: PyTree
    time: Time
    key: PRNGKeyArray


class _Walk(NamedTuple):
    branch: Branch
    state: PyTree
    time: Time
    best: Scalar
    valid: Array


@final
class Branching(Problem):
    """A path's score is the highest along it."""

    process: Process
    score: Callable[..., Any]
    goal: Scalar
    horizon: int | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.process.proposal(models.any_state(self.process), jnp.int32(1)) is not None:
            raise ValueError(
                "`splitting` simulates the process itself, and would ignore its `proposal`. Drop "
                "that, or use motes.rare.tilting."
            )

    def values(self, particles: Branch) -> PyTree:
        return particles.state

    def _regrown(self, key: PRNGKeyArray, old: Branch, level: Scalar) -> tuple[_Walk, Array]:
        """Follow the old path to the level, and a new one from there. Did it end by itself?"""
        process, last = self.process, MOST_STEPS if self.horizon is None else self.horizon

        def scored(walk: _Walk) -> _Walk:
            score = options.scalar(self.score(walk.state, walk.time), "score")
            branches = (walk.best < level) & (score >= level)
            return walk._replace(
                branch=select(branches, Branch(walk.state, walk.time, key), walk.branch),
                best=jnp.maximum(walk.best, score),
            )

        def is_open(walk: _Walk) -> Array:
            has_stopped = models.has_stopped(process, walk.state, walk.time)
            return walk.valid & (walk.best < self.goal) & ~has_stopped

        def onward(walk: _Walk) -> _Walk:
            t = walk.time + 1
            law, own = models.transition(process, walk.state, t), walk.branch.key
            x, valid, _, _ = laws.draw_state(law, derive(own, Stream.STEP, t), walk.state)
            return scored(walk._replace(state=x, time=t, valid=valid & laws.is_valid(x)))

        lowest = jnp.full((), -jnp.inf, float)
        start = scored(_Walk(old, old.state, old.time, lowest, jnp.array(True)))
        end = lax.while_loop(lambda walk: is_open(walk) & (walk.time < last), onward, start)
        return end, ~is_open(end) | (self.horizon is not None)

    def _grown(self, keys: PRNGKeyArray, parents: Branch, level: Scalar) -> Rejuvenated:
        walks, ended = jax.vmap(self._regrown, (0, 0, None))(keys, parents, level)
        error_source = fault_if(walks.valid.all(), Fault.UNFINISHED, Fault.TRANSITION)
        summary = Summary.fresh(jnp.zeros(0))
        return Rejuvenated(walks.branch, walks.best, walks.valid & ended, error_source, summary)

    def draw(self, keys: PRNGKeyArray) -> Rejuvenated:
        law, like = models.initial(self.process), models.any_state(self.process)

        def one(key: PRNGKeyArray) -> tuple[Branch, Array]:
            x, valid, _, _ = laws.draw_state(law, derive(key, Stream.INITIAL), like)
            return Branch(x, jnp.int32(0), key), valid & laws.is_valid(x)

        roots, valid = jax.vmap(one)(keys)
        grown = self._grown(keys, roots, jnp.full((), -jnp.inf, float))
        error_source = fault_if(valid.all(), grown.error_source, Fault.INITIAL)
        return grown._replace(valid=grown.valid & valid, error_source=error_source)

    def rejuvenate(
        self,
        keys: PRNGKeyArray,
        parents: Branch,
        cloud: Cloud,
        schedule: Schedule,
        level: Scalar,
        adapted: AdaptationParameters,
    ) -> Rejuvenated:
        return self._grown(keys, parents, level)
