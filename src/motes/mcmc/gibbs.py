"""Updating one block at a time."""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.distributions.base import Distribution
from motes.distributions.composed import as_law
from motes.mcmc.adapters import as_kernel, is_kernel
from motes.mcmc.base import AdaptationParameters, Kernel, Point, Report, Target, accept
from motes.mcmc.metropolis import redrawn, require_like
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics.keys import Stream, derive

Name = str | int


def _replaced(position: PyTree, name: Name, value: PyTree) -> PyTree:
    if eqx.is_array(position):
        return position.at[name].set(value)
    if isinstance(position, dict):
        return position | {name: value}
    children, structure = eqx.tree_flatten_one_level(position)
    return structure.unflatten(value if i == name else one for i, one in enumerate(children))


def _blocks(position: PyTree) -> list[Name]:
    if isinstance(position, dict):
        return list(position)
    is_sequence = isinstance(position, list | tuple) or np.ndim(position) > 0
    return list(range(len(position))) if is_sequence else []


def _entries(position: PyTree, name: Name) -> np.ndarray:
    """Where a block lies in the flattened position."""
    leaves, structure = jax.tree.flatten(position)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    numbered = structure.unflatten(
        np.arange(end - leaf.size, end).reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(numbered[name])])


def _conditional(target: Target, position: PyTree, name: Name) -> Target:
    return target._replace(fn=lambda key, x: target.fn(key, _replaced(position, name, x)))


@final
class Gibbs(Kernel):
    """Update each block in turn, given the others (Geman and Geman 1984).

    A conditional law with a density is checked by a Metropolis step, which accepts every draw if it
    is exact. So an approximate one, or one that ignores a temperature, costs only acceptance. One
    that is a `Simulator` is trusted, and serves only a density that you wrote yourself.

    Args:
        updates: By name for a dict of values, or as a list for a tuple or an array. Each is a
            function `fn(values)` that returns the block's conditional distribution, or a kernel.
    """

    names: tuple[Name, ...] = eqx.field(static=True)
    updates: tuple[Kernel | Callable[..., Any], ...]

    def __init__(self, updates: Mapping[str, Any] | Sequence[Any]) -> None:
        if not isinstance(updates, Mapping | list | tuple) or not updates:
            raise TypeError(
                '`updates` must be a dict such as {"mu": lambda values: Normal(...), "sigma": '
                f"RandomWalk()}}, or a list, but is {updates!r:.60}."
            )
        named = dict(updates.items() if isinstance(updates, Mapping) else enumerate(updates))
        self.names = tuple(named)
        self.updates = tuple(
            as_kernel(one, f"updates[{name!r}]")
            if is_kernel(one)
            else options.function(one, f"updates[{name!r}]", "values")
            for name, one in named.items()
        )

    def has_units(self) -> bool:
        return any(not isinstance(one, Kernel) or one.has_units() for one in self.updates)

    def num_adapted(self) -> int:
        return sum(one.num_adapted() if isinstance(one, Kernel) else 1 for one in self.updates)

    def scout(self) -> Kernel:
        scouts = [one.scout() if isinstance(one, Kernel) else one for one in self.updates]
        if all(map(operator.is_, scouts, self.updates)):
            return self
        return eqx.tree_at(lambda gibbs: gibbs.updates, self, tuple(scouts))

    def check(self, position: PyTree, target: Target) -> None:
        blocks = _blocks(position)
        if set(blocks) != set(self.names):
            raise ValueError(
                f"Gibbs has updates for {list(self.names)}, but the blocks to move are {blocks}. "
                "Give one update for each."
            )
        for name, update in zip(self.names, self.updates, strict=True):
            if isinstance(update, Kernel):
                update.check(position[name], target)
                continue
            law = _law(update, name, position)
            require_like(law, position[name], f"updates[{name!r}]")
            if not law.has_density() and (target.is_estimate or not target.is_stated):
                raise TypeError(
                    f"The update of {name!r} has no density, so it cannot be corrected for a "
                    "tempered, conditional or estimated target. Return a named distribution."
                )

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> tuple[Point, Report]:
        reports = []
        for place, (name, update) in enumerate(zip(self.names, self.updates, strict=True)):
            whole, own = point.position, derive(key, Stream.PART, place)
            block, given = point._replace(position=whole[name]), _conditional(target, whole, name)
            if isinstance(update, Kernel):
                used = sum(len(report.push) for report in reports)
                tuning = (
                    preconditioner.part(_entries(whole, name)),
                    adapted[used:][: update.num_adapted()],
                )
                block, report = update.step(own, update.prepared(own, block, given), given, *tuning)
            else:
                block, report = _drawn(own, block, given, update, name, whole)
            point = Point(_replaced(whole, name, block.position), block.log_density, block.extra)
            reports.append(report)
        chances, failures, pushes, zeros = zip(*reports, strict=True)
        failed, impossible = (jnp.stack(x).sum(dtype=jnp.int32) for x in (failures, zeros))
        return point, Report(jnp.stack(chances).mean(), failed, jnp.concatenate(pushes), impossible)


def _law(update: Callable[..., Any], name: Name, position: PyTree) -> Distribution:
    return as_law(update(position), f"What the update of {name!r} returns")


def _drawn(
    key: PRNGKeyArray, block: Point, target: Target, update: Any, name: Name, whole: PyTree
) -> tuple[Point, Report]:
    law = _law(update, name, whole)
    if law.has_density():
        return redrawn(key, block, target, lambda x: _law(update, name, _replaced(whole, name, x)))
    proposed = target.at(key, laws.cast(law.sample(key), block.position))
    block, report = accept(key, block, proposed, jnp.inf)
    return block, report._replace(failed=report.failed | ~laws.is_valid(proposed.position))
