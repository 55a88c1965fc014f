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
from motes.runtime import memory
from motes.runtime.compiling import filter_jit, light_jit
from motes.runtime.loop import RunProgress, in_brief, run_rounds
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


class Runner(eqx.Module):
    """The fixed settings of a run of chains. Randomness depends on the key and the step alone."""

    key: PRNGKeyArray
    num_samples: int
    num_chains: int

    @abc.abstractmethod
    def moved(self, keys: PRNGKeyArray, walk: ChainState) -> tuple[Point, MoveInfo]:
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

    def require_room(self, num_bytes: int, arguments: PyTree = None) -> None:
        """Refuse a run whose samples cannot be kept. `num_bytes` is for one draw of all chains."""
        memory.require(
            2 * self.num_samples * num_bytes,
            f"Keeping {self.num_samples:,} samples from each of {self.num_chains:,} chains",
            "Lower `num_samples`, and raise `thin`; or lower `num_chains`.",
            arguments=arguments,
        )

    def opened(
        self, points: Point, tuning: Any, status: Status, step: Array, warmup: Array, thin: Array
    ) -> ChainState:
        """The initial state of a run that starts at this step, with no draws kept yet."""
        draw, zero = self.record(points), jnp.int32(0)
        self.require_room(memory.size_of(draw), arguments=(self, points))
        kept = jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.num_samples,)), draw)
        accepted = jnp.zeros(self.num_chains)
        return ChainState(
            step, zero, points, tuning, warmup, thin, kept, accepted, zero, zero, status
        )

    def run(self, walk: ChainState, stage: str, watch: Watch) -> ChainState:
        """Run the chains to the end. A run that is known to have failed takes no step."""
        if concrete(walk.status.kind):
            return walk
        rounds = jnp.int32(_SHORT_ROUNDS if watch.wants_short_rounds else _ROUNDS)
        return run_rounds(
            lambda walk: self._advance(walk, rounds),
            walk,
            finished=lambda walk: walk.turn >= self._num_turns(walk),
            describe=self._standing,
            stage=stage,
            label=stage,
            watch=watch,
            program=lambda: eqx.filter_make_jaxpr(self._advance)(walk, jnp.int32(_ROUNDS))[0],
        )

    def _standing(self, walk: ChainState) -> RunProgress:
        turn, warmup = int(walk.turn), int(walk.num_warmup)
        phase = "warming up" if turn <= warmup else f"{turn - warmup:,} of {self.num_samples:,}"
        text = ", ".join([phase, *in_brief(self._means(walk))])
        return RunProgress(text, turn / (warmup + self.num_samples))

    @filter_jit
    def _means(self, walk: ChainState) -> PyTree:
        """The means of the draws so far. In the warm-up, the first row holds the latest points."""
        is_kept = jnp.arange(self.num_samples) < jnp.maximum(walk.turn - walk.num_warmup, 1)
        return jax.tree.map(
            lambda leaf: jnp.mean(jnp.moveaxis(leaf.mean(1), 0, -1), -1, where=is_kept),
            self.values(walk.kept),
        )

    def acceptance_rate(self, walk: ChainState) -> Float[Array, " chains"]:
        return walk.accepted / (self.num_samples * walk.thin)

    def _num_turns(self, walk: ChainState) -> Int32[Array, ""]:
        return walk.num_warmup + self.num_samples

    def _step(self, walk: ChainState, is_warming: Bool[Array, ""]) -> ChainState:
        keys = per_particle(derive(self.key, Stream.STEP, walk.step), self.num_chains)
        points, reports = self.moved(keys, walk)
        after = walk._replace(points=points)
        after = lax.cond(is_warming, lambda: self.tuned(walk, after, reports), lambda: after)
        return after._replace(
            step=walk.step + 1,
            accepted=walk.accepted + jnp.where(is_warming, 0, reports.acceptance),
            failed=walk.failed + reports.failed.sum(dtype=jnp.int32),
            impossible=walk.impossible + jnp.sum(reports.impossible, dtype=jnp.int32),
        )

    def _turn(self, turn: Array, walk: ChainState) -> ChainState:
        """Take one warm-up step, or `thin` steps after the warm-up, and record the draw."""
        # Under `vmap` the thinning may differ, and a loop that long would copy all it carries at
        # every step. So the draws, and what counts them, stay outside it.
        is_warming, slot = turn < walk.num_warmup, jnp.maximum(turn - walk.num_warmup, 0)
        num_steps = jnp.where(is_warming, 1, walk.thin)
        after = lax.fori_loop(
            jnp.int32(0),
            num_steps,
            lambda _, old: self._step(old, is_warming),
            walk._replace(kept=None),
        )
        kept = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 0),
            walk.kept,
            self.record(after.points),
        )
        return after._replace(turn=turn + 1, num_warmup=walk.num_warmup, kept=kept)

    @light_jit
    def _advance(self, walk: ChainState, rounds: Array) -> ChainState:
        end = jnp.minimum(walk.turn + self._num_turns(walk) // rounds + 1, self._num_turns(walk))
        return lax.fori_loop(walk.turn, end, lambda turn, walk: self._turn(turn, walk), walk)


def step_chains(
    kernel: Kernel,
    target_of: Callable[[Point], Target],
    keys: PRNGKeyArray,
    walk: ChainState,
    lanes: int | None = None,
) -> tuple[Point, MoveInfo]:
    """Take one step of each chain. Early in the warm-up, the kernel's `warmup_kernel` takes it."""
    preconditioner, adapted = walk.tuning.preconditioner, walk.tuning.adapted

    def step_with(kernel: Kernel) -> tuple[Point, MoveInfo]:
        return sharded_map(
            lambda key, point: kernel.step(key, point, target_of(point), preconditioner, adapted),
            lanes,
        )(keys, walk.points)

    if (early_kernel := kernel.warmup_kernel()) is kernel:
        return step_with(kernel)
    is_early = walk.step < _EARLY_FRACTION * walk.num_warmup
    return lax.cond(is_early, lambda: step_with(early_kernel), lambda: step_with(kernel))
