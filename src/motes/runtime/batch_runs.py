"""Running a batch as rounds of chunks, whose results collect on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from motes.runtime import devices, memory, sharding
from motes.runtime.checkpoints import Migration, Stage, Work
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import RunProgress, run_rounds
from motes.runtime.sharding import Member
from motes.runtime.tracing import is_traced
from motes.runtime.watch import Watch
from motes.storage import stored_leaves

# A round is some tenths of a second's work for each device, or else a chunk.
_WORK_PER_ROUND = 4e9
_MOST_ROUNDS = 500


@filter_jit
def _call(job: Callable[..., Any], *own: PyTree) -> Any:
    """Through this, a function is traced once however often it is measured."""
    return job(*own)


@filter_jit
def _whole(job: Callable[..., Any], members: tuple, width: int) -> PyTree:
    fn = functools.partial(_call, job)
    return sharding.mapped(fn, Member.of(fn, members), members, width)


@filter_jit
def _round(job: Callable[..., Any], members: tuple, width: int, is_spread: bool) -> list[Array]:
    fn = functools.partial(_call, job)
    if is_spread:
        return sharding.on_each_device(fn, members, width, gathers=False)
    return Member.of(fn, members).in_chunks(jax.tree.leaves(members), width)


_rows = jax.jit(sharding.rows, static_argnums=2)


class _Done(NamedTuple):
    size: int
    pieces: list[list[np.ndarray]]
    """The leaves of each round's results."""


def run_batch(
    job: Callable[..., Any],
    members: tuple,
    watch: Watch,
    *,
    width: int | None = None,
    stage: str = "batch",
    label: str = "batch",
    estimate: Callable[[PyTree], str] | None = None,
    result: Callable[[PyTree], Any] | None = None,
) -> PyTree:
    """`job`, which is a pytree, for each member. `estimate` words the results so far.

    `stage` and `label` are as in `run_rounds`. `result` gives what the call returns if it goes no
    further than some members.
    """
    fn, size = functools.partial(_call, job), sharding.size_of_batch(members)
    if not size:
        return eqx.filter_vmap(fn)(*members)
    member = Member.of(fn, members)
    memory.require(
        2 * size * memory.size_of(member.shapes),
        f"Keeping the results of {size:,} members",
        "Have the function return less, such as a log-likelihood, or pass the members in pieces.",
        arguments=members,
    )
    width = min(width or member.width(size), size)
    # Under `jit`, even a constant is traced.
    if is_traced((members, member.program.consts, jnp.zeros(()))):
        watch.refuse_tracing()
        return _whole(job, members, width)

    is_spread = member.needs_devices(size, width)
    count = _size_of_round(size, width, len(devices.pool()) if is_spread else 1, member.cost.work)

    def advance(done: _Done) -> _Done:
        found = _round(job, _rows(members, done.size, count), width, is_spread)
        new = min(count, size - done.size)
        piece = [devices.to_host(leaf)[:new] for leaf in found]
        return _Done(done.size + new, [*done.pieces, piece])

    def joined(done: _Done) -> list[Any]:
        return [stored_leaves.concatenated(parts) for parts in zip(*done.pieces, strict=True)]

    def results(done: _Done) -> PyTree:
        shapes = jax.tree.leaves(member.shapes)
        return member.results(list(map(devices.from_host, joined(done), shapes)))

    def convert(stages: list[Stage]) -> Work:
        [(key, done)] = stages
        pieces = [stored_leaves.from_first_release(member.shapes, one) for one in done.pieces]
        return Work([Stage(key, _Done(done.size, list(map(jax.tree.leaves, pieces))))])

    def describe(done: _Done) -> RunProgress:
        words = f"{done.size:,} of {size:,}"
        if estimate is not None and done.size:
            words += f", {estimate(member.results(joined(done)))}"
        return RunProgress(words, done.size / size)

    watch.migrate(Migration(convert))
    done = run_rounds(
        advance,
        _Done(0, []),
        finished=lambda done: done.size >= size,
        describe=describe,
        stage=stage,
        label=label,
        watch=watch,
        program=lambda: Member.of(fn, members).program,
        result=result and (lambda done: result(results(done)) if done.size else None),
    )
    return results(done)


def _size_of_round(size: int, width: int, num_devices: int, work: float) -> int:
    """Whole chunks for every device, and as few members past the end as may be."""
    turns = -(-size // (width * num_devices))
    most = max(int(_WORK_PER_ROUND / max(width * work, 1)), -(-turns // _MOST_ROUNDS))
    each = min(range(-(-most // 2), most + 1)[:100], key=lambda each: -turns % each)
    return (turns if most >= turns else each) * width * num_devices
