"""The loop that every batch of chains runs: a warm-up, and then draws that are kept."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.distributions.base import mark_invalid
from motes.engine.status import Status
from motes.mcmc.base import Kernel, MoveInfo, Point, Target
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime import memory, needs
from motes.runtime.compiling import filter_jit, light_jit
from motes.runtime.loop import LongRun, RunProgress, in_brief, run_rounds
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import concrete
from motes.runtime.watch import Watch

# How many compiled rounds a run is cut into. Short rounds move a progress bar smoothly, and lose
# less work if the process is killed, but each round copies the draws so far.
_ROUNDS, _SHORT_ROUNDS = 20, 200
# For this fraction of the warm-up, a kernel's `warmup_kernel` moves the chains in its place.
_EARLY_FRACTION = 0.7


class ChainState(NamedTuple):
    """The state of a batch of chains during a run."""

    step: Int32[Array, ""]
    turn: Int32[Array, ""]
    """How many warm-up steps and kept draws this call has made. A draw takes `thin` steps."""
    points: Point
    tuning: Any
    num_warmup: Int32[Array, ""]
    thin: Int32[Array, ""]
    kept: PyTree
    """The draws that are kept, with the draw and the chain as first axes."""
    accepted: Float[Array, " chains"]
    """The sum of the acceptance probabilities since the warm-up."""
    failed: Int32[Array, ""]
    impossible: Int32[Array, ""]
    status: Status

    def draws(self) -> PyTree:
        """The kept draws, with the chain and the draw as first axes."""
        return jax.tree.map(lambda x: mark_invalid(x.swapaxes(0, 1), self.status.ok), self.kept)


class Runner(LongRun[ChainState]):
    """The fixed settings of a run of chains. Randomness depends on the key and the step alone."""

    key: PRNGKeyArray
    num_samples: int
    num_chains: int

    @abc.abstractmethod
    def moved(self, keys: PRNGKeyArray, state: ChainState) -> tuple[Point, MoveInfo]:
        """Take one step of each chain."""

    @abc.abstractmethod
    def tuned(self, before: ChainState, after: ChainState, reports: MoveInfo) -> ChainState:
        """The state after a warm-up step, with the kernel's tuning updated."""

    @abc.abstractmethod
    def record(self, points: Point) -> PyTree:
        """What to keep of a draw from each chain."""

    def values(self, kept: PyTree) -> PyTree:
        """The part of the kept draws that the user is sampling."""
        return kept

    def opened(
        self, points: Point, tuning: Any, status: Status, step: Array, warmup: Array, thin: Array
    ) -> ChainState:
        """The initial state of a run that starts at this step, with no draws kept yet."""
        draw, zero = self.record(points), jnp.int32(0)
        needs.chains(memory.size_of(draw), self.num_samples, self.num_chains, (self, points))
        kept = jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.num_samples,)), draw)
        accepted = jnp.zeros(self.num_chains)
        return ChainState(
            step, zero, points, tuning, warmup, thin, kept, accepted, zero, zero, status
        )

    def run(
        self, state: ChainState, stage: str, watch: Watch, label: str | None = None
    ) -> ChainState:
        """Run the chains to the end. A run that is known to have failed takes no step."""
        if concrete(state.status.kind):
            return state
        rounds = jnp.int32(_SHORT_ROUNDS if watch.wants_short_rounds else _ROUNDS)
        return run_rounds(
            lambda state: self.step(state, rounds),
            state,
            finished=self.is_finished,
            describe=self.progress,
            stage=stage,
            label=label,
            watch=watch,
            program=lambda: eqx.filter_make_jaxpr(self.step)(state)[0],
        )

    def is_finished(self, state: ChainState) -> Bool[Array, ""]:
        return state.turn >= self._num_turns(state)

    def progress(self, state: ChainState) -> RunProgress:
        turn, warmup = int(state.turn), int(state.num_warmup)
        phase = "warming up" if turn <= warmup else f"{turn - warmup:,} of {self.num_samples:,}"
        text = ", ".join([phase, *in_brief(self._means(state))])
        return RunProgress(text, turn / (warmup + self.num_samples))

    @filter_jit
    def _means(self, state: ChainState) -> PyTree:
        """The means of the draws so far. In the warm-up, the first row holds the latest points."""
        is_kept = jnp.arange(self.num_samples) < jnp.maximum(state.turn - state.num_warmup, 1)
        return jax.tree.map(
            lambda leaf: jnp.mean(jnp.moveaxis(leaf.mean(1), 0, -1), -1, where=is_kept),
            self.values(state.kept),
        )

    def acceptance_rate(self, state: ChainState) -> Float[Array, " chains"]:
        return state.accepted / (self.num_samples * state.thin)

    def _num_turns(self, state: ChainState) -> Int32[Array, ""]:
        return state.num_warmup + self.num_samples

    def _sweep(self, state: ChainState, is_warming: Bool[Array, ""]) -> ChainState:
        keys = per_particle(derive(self.key, Stream.STEP, state.step), self.num_chains)
        points, reports = self.moved(keys, state)
        after = state._replace(points=points)
        after = lax.cond(is_warming, lambda: self.tuned(state, after, reports), lambda: after)
        return after._replace(
            step=state.step + 1,
            accepted=state.accepted + jnp.where(is_warming, 0, reports.acceptance),
            failed=state.failed + reports.failed.sum(dtype=jnp.int32),
            impossible=state.impossible + jnp.sum(reports.impossible, dtype=jnp.int32),
        )

    def _turn(self, turn: Array, state: ChainState) -> ChainState:
        """Take one warm-up step, or `thin` steps after the warm-up, and record the draw."""
        # Under `vmap` the thinning may differ, and a loop that long would copy all it carries at
        # every step. So the draws, and what counts them, stay outside it.
        is_warming, slot = turn < state.num_warmup, jnp.maximum(turn - state.num_warmup, 0)
        num_steps = jnp.where(is_warming, 1, state.thin)
        after = lax.fori_loop(
            jnp.int32(0),
            num_steps,
            lambda _, old: self._sweep(old, is_warming),
            state._replace(kept=None),
        )
        kept = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 0),
            state.kept,
            self.record(after.points),
        )
        return after._replace(turn=turn + 1, num_warmup=state.num_warmup, kept=kept)

    @light_jit
    def step(self, state: ChainState, rounds: Array | int = _ROUNDS) -> ChainState:
        end = jnp.minimum(state.turn + self._num_turns(state) // rounds + 1, self._num_turns(state))
        return lax.fori_loop(state.turn, end, lambda turn, state: self._turn(turn, state), state)


def step_chains(
    kernel: Kernel,
    target_of: Callable[[Point], Target],
    keys: PRNGKeyArray,
    state: ChainState,
    lanes: int | None = None,
) -> tuple[Point, MoveInfo]:
    """Take one step of each chain. Early in the warm-up, the kernel's `warmup_kernel` takes it."""
    preconditioner, adapted = state.tuning.preconditioner, state.tuning.adapted

    def step_with(kernel: Kernel) -> tuple[Point, MoveInfo]:
        return sharded_map(
            lambda key, point: kernel.step(key, point, target_of(point), preconditioner, adapted),
            lanes,
        )(keys, state.points)

    if (early_kernel := kernel.warmup_kernel()) is kernel:
        return step_with(kernel)
    is_early = state.step < _EARLY_FRACTION * state.num_warmup
    return lax.cond(is_early, lambda: step_with(early_kernel), lambda: step_with(kernel))
