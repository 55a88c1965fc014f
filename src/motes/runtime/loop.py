"""The driver of long runs: compiled rounds, with a progress bar and checkpoints between them."""

import abc
import itertools
import time
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, PyTree
from tqdm import tqdm

from motes import accelerator
from motes.runtime import memory, shards
from motes.runtime.checkpoints import Stage
from motes.runtime.tracing import is_traced
from motes.runtime.watch import Watch

State = TypeVar("State")

_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
_OPEN_ENDED = "{desc}: [{elapsed}{postfix}]"
_MOST_SHOWN = 3
# A first round of so many seconds has probably compiled, and releasing memory adds little to it.
_LONG_ROUND = 2.0


class RunProgress(NamedTuple):
    """How far a run has got."""

    words: str
    """The text of the progress bar: where the run is, and its estimate so far."""
    share: float | None = None
    """The fraction of the run that is done, if the end is known."""


class LongRun(eqx.Module, Generic[State]):
    """An algorithm for the driver. Its `init` gives a first state, and `step` takes one round."""

    @abc.abstractmethod
    def step(self, state: State) -> State: ...

    @abc.abstractmethod
    def is_finished(self, state: State) -> Bool[ArrayLike, ""]: ...

    @abc.abstractmethod
    def progress(self, state: State) -> RunProgress: ...

    def run(self, state: State, stage: str, watch: Watch) -> State:
        return run_rounds(
            self.step,
            state,
            finished=self.is_finished,
            describe=self.progress,
            stage=stage,
            watch=watch,
        )


def in_brief(values: PyTree) -> list[str]:
    """The first few numbers of an estimate, with their names."""
    labels = []
    for path, leaf in jax.tree.leaves_with_path(values):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        array = np.asarray(leaf)
        for index in itertools.islice(np.ndindex(array.shape), _MOST_SHOWN):
            labels.append(f"{name}{list(index) or ''} {array[index]:.3g}")
    return labels[:_MOST_SHOWN]


def run_rounds(
    step: Callable[[State], State],
    state: State,
    *,
    finished: Callable[[State], Bool[ArrayLike, ""]],
    describe: Callable[[State], RunProgress],
    stage: str,
    watch: Watch,
    label: str | None = None,
    program: Callable[[], Any] | None = None,
    result: Callable[[State], Any] | None = None,
) -> State:
    """Apply `step`, which should be compiled, until the state is `finished`.

    The loop runs on the host, so neither the bar nor a checkpoint needs a callback from compiled
    code. Under `jit` or `vmap` it is a `while_loop`, and has neither. If `step` cannot be
    traced, `program` gives the traced form of its work.

    `stage` is the key under which checkpoints hold this loop's state, and must stay as it was
    released. `label` is the text of the bar, and is free to change. `result` gives what the call
    returns if it goes no further than a state. Arrays that `step` keeps split among the devices
    are whole in a checkpoint. In the state that this returns, they may be either.
    """
    start = state = shards.gathered(state)
    if not is_traced((state, finished(state))):
        if shards.holds_split(state):  # Any number of devices must find the same program.
            start = eqx.filter_eval_shape(shards.whole, state)
        program = program or (lambda: eqx.filter_make_jaxpr(step)(start)[0])
        state = watch.begin(Stage(stage, state), program, result)
        if finished(state):
            return watch.storable(state)
        with _bar(
            label or stage, describe(state) if watch.is_shown else RunProgress(""), watch
        ) as bar:
            state = _on_host(step, state, finished, describe, watch, bar)
        if not is_traced(state):
            state = watch.storable(state)
            watch.keep()
            return state
    watch.refuse_tracing()
    return accelerator.run(
        lambda: jax.lax.while_loop(
            lambda state: jnp.logical_not(finished(state)), lambda state: step(state), state
        )
    )


def _bar(label: str, standing: RunProgress, watch: Watch) -> tqdm:
    return tqdm(
        desc=label,
        total=None if standing.share is None else 1.0,
        initial=standing.share or 0,
        bar_format=_OPEN_ENDED if standing.share is None else _COUNTED,
        disable=not watch.is_shown,
        mininterval=0.5,
        miniters=0,
        postfix=standing.words or None,
    )


def _on_host(
    step: Callable[[State], State],
    state: State,
    finished: Callable[[State], Bool[ArrayLike, ""]],
    describe: Callable[[State], RunProgress],
    watch: Watch,
    bar: tqdm,
) -> State:
    """Run rounds until the end, or until a round proves to close over a traced value."""
    began = time.monotonic()
    for number in itertools.count():
        if finished(state):
            break
        old, state = state, step(state)
        if is_traced(state):
            break
        state = shards.gathered(jax.block_until_ready(state))
        if number == 0 and time.monotonic() - began > _LONG_ROUND:
            memory.release_unused()
        watch.reached(state, lambda state: describe(state).words)
        if shards.holds_split(old):
            shards.release(old, state)
        del old
        if watch.is_shown:
            text, fraction = describe(state)
            bar.set_postfix_str(text, refresh=False)
            bar.update(0 if fraction is None else min(fraction, 1) - bar.n)
    return state
