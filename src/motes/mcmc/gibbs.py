"""The Gibbs sampler (Geman and Geman 1984), with Metropolis steps within it (Tierney 1994).

One step is a systematic scan of the blocks. With π the target, x_b a block, x_-b the others, and
q_b the law that the block's update returns, for each b in turn:

    x_b'  ~ q_b(. | x)
    alpha = min(1, π(x_b', x_-b) q_b(x_b | x_b', x_-b) / (π(x) q_b(x_b' | x)))

If q_b is the full conditional π(x_b | x_-b), then alpha = 1, and this is the plain Gibbs sampler.
We compute alpha whenever q_b has a density, so that q_b need not be exact. An update that is a
kernel takes one step on π(x_b | x_-b).
"""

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
from motes.mcmc.base import AdaptationParameters, Kernel, MoveInfo, Point, Target, accept
from motes.mcmc.metropolis import metropolis_hastings_step, require_like
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics.keys import Stream, derive

Name = str | int


def _replaced(position: PyTree, name: Name, value: PyTree) -> PyTree:
    if eqx.is_array(position):
        return position.at[name].set(value)
    if isinstance(position, dict):
        return position | {name: value}
    children, structure = eqx.tree_flatten_one_level(position)
    return structure.unflatten(value if i == name else child for i, child in enumerate(children))


def _blocks(position: PyTree) -> list[Name]:
    if isinstance(position, dict):
        return list(position)
    is_sequence = isinstance(position, list | tuple) or np.ndim(position) > 0
    return list(range(len(position))) if is_sequence else []


def _entries(position: PyTree, name: Name) -> np.ndarray:
    """The indices of a block's entries in the flattened position."""
    leaves, structure = jax.tree.flatten(position)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    numbered = structure.unflatten(
        np.arange(end - leaf.size, end).reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(numbered[name])])


def _conditional_target(target: Target, position: PyTree, name: Name) -> Target:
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
            as_kernel(update, f"updates[{name!r}]")
            if is_kernel(update)
            else options.function(update, f"updates[{name!r}]", "values")
            for name, update in named.items()
        )

    def has_units(self) -> bool:
        return any(not isinstance(update, Kernel) or update.has_units() for update in self.updates)

    def num_adapted(self) -> int:
        return sum(
            update.num_adapted() if isinstance(update, Kernel) else 1 for update in self.updates
        )

    def warmup_kernel(self) -> Kernel:
        early_updates = [
            update.warmup_kernel() if isinstance(update, Kernel) else update
            for update in self.updates
        ]
        if all(map(operator.is_, early_updates, self.updates)):
            return self
        return eqx.tree_at(lambda gibbs: gibbs.updates, self, tuple(early_updates))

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
            if not law.has_density() and (target.is_estimate or not target.is_user_density):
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
    ) -> tuple[Point, MoveInfo]:
        reports = []
        for index, (name, update) in enumerate(zip(self.names, self.updates, strict=True)):
            position, block_key = point.position, derive(key, Stream.PART, index)
            block = point._replace(position=position[name])
            conditional = _conditional_target(target, position, name)
            if isinstance(update, Kernel):
                offset = sum(len(report.adaptation_update) for report in reports)
                tuning = (
                    preconditioner.part(_entries(position, name)),
                    adapted[offset:][: update.num_adapted()],
                )
                block, report = update.step(
                    block_key, update.prepared(block_key, block, conditional), conditional, *tuning
                )
            else:
                block, report = _drawn(block_key, block, conditional, update, name, position)
            point = Point(_replaced(position, name, block.position), block.log_density, block.extra)
            reports.append(report)
        acceptances, failures, directions, impossibles = zip(*reports, strict=True)
        failed, impossible = (jnp.stack(x).sum(dtype=jnp.int32) for x in (failures, impossibles))
        return point, MoveInfo(
            jnp.stack(acceptances).mean(), failed, jnp.concatenate(directions), impossible
        )


def _law(update: Callable[..., Any], name: Name, position: PyTree) -> Distribution:
    return as_law(update(position), f"What the update of {name!r} returns")


def _drawn(
    key: PRNGKeyArray, block: Point, target: Target, update: Any, name: Name, position: PyTree
) -> tuple[Point, MoveInfo]:
    """Draw a block from the law that its update returns, corrected if that law has a density."""
    law = _law(update, name, position)
    if law.has_density():
        return metropolis_hastings_step(
            key, block, target, lambda x: _law(update, name, _replaced(position, name, x))
        )
    proposed = target.at(key, laws.cast(law.sample(key), block.position))
    block, report = accept(key, block, proposed, jnp.inf)
    return block, report._replace(failed=report.failed | ~laws.is_valid(proposed.position))
