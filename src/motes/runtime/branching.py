"""A batched `lax.cond`, whose costly branch runs only for the members that take it.

Under `vmap`, `lax.cond` runs both branches for every member. Here the members that take the costly
one are gathered, a block at a time, and their results are written over those of the cheap one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Bool, PyTree

from motes.numerics.ancestors import take
from motes.numerics.equations import without_constants
from motes.numerics.platform import dispatch

Found = TypeVar("Found")
_Branch = Callable[[list[Array]], list[Array]]

# An iteration of the loop over blocks costs as much as resampling a few hundred particles.
_ENTRIES_IN_BLOCK = 512


def batched_cond(
    is_due: Bool[ArrayLike, ""], costly: Callable[[], Found], cheap: Callable[[], Found]
) -> Found:
    """`lax.cond(is_due, costly, cheap)`, for a condition that few members meet at once.

    Its gradient must be taken inside any `vmap`, as the rule of `log_likelihood` does.
    """
    costly_jaxpr, shapes = jax.make_jaxpr(costly, return_shape=True)()
    cheap_jaxpr = jax.make_jaxpr(cheap)()
    # A batching rule sees only arguments, so what the branches close over is passed to them.
    # The rule outlives this trace, and so must not hold those values itself.
    split = len(costly_jaxpr.consts)
    open_costly, open_cheap = without_constants(costly_jaxpr), without_constants(cheap_jaxpr)
    branches = (
        lambda operands: jaxpr_as_fun(open_costly)(*operands[:split]),
        lambda operands: jaxpr_as_fun(open_cheap)(*operands[split:]),
    )
    operands = [*costly_jaxpr.consts, *cheap_jaxpr.consts]
    outputs: list[Any] = costly_jaxpr.out_avals
    width = max(_ENTRIES_IN_BLOCK // max(1, *(output.size for output in outputs)), 1)

    @jax.custom_jvp
    def chosen(is_due: Array, operands: list[Array]) -> list[Array]:
        return _batchable(branches, width, (False,) * len(operands))(is_due, operands)

    @chosen.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        is_due, operands = primals
        return jax.jvp(partial(lax.cond, is_due, *branches), (operands,), (tangents[1],))

    return jax.tree.structure(shapes).unflatten(chosen(jnp.asarray(is_due), operands))


def _batchable(
    branches: tuple[_Branch, _Branch], width: int, is_batched: tuple[bool, ...]
) -> Callable:
    """The cond for a flat batch, where `is_batched` marks the operands that have a batch axis."""

    @custom_vmap
    def choose(is_due: Array, operands: list[Array]) -> list[Array]:
        if not is_due.ndim:
            return lax.cond(is_due, *branches, operands)
        axes = ([0 if differs else None for differs in is_batched],)
        mapped = [jax.vmap(branch, axes, axis_size=len(is_due)) for branch in branches]
        for_all = partial(_for_all, mapped)
        if len(is_due) <= width:
            return for_all(is_due, operands)
        costly = jax.vmap(branches[0], axes, axis_size=width)
        blocks = partial(_in_blocks, costly, mapped[1], width, is_batched)
        return dispatch(is_due, operands, cpu=blocks, accelerator=for_all)

    @choose.def_vmap
    def _(size: int, mapped: PyTree, is_due: Array, operands: list[Array]) -> tuple[list, list]:
        inner = is_due.shape[mapped[0] :]
        if not inner and not mapped[0]:  # All members agree, so the branch stays a branch.
            axes = ([0 if differs else None for differs in mapped[1]],)
            results = jax.vmap(partial(lax.cond, is_due, *branches), axes)(operands)
            return results, [True] * len(results)

        def flat(leaf: Array, is_outer: bool, is_inner: bool) -> Array:
            if not (is_outer or is_inner):
                return leaf
            rest = leaf.shape[is_outer + is_inner :]
            lead = (size if is_outer else 1, math.prod(inner) if is_inner else 1)
            full = jnp.broadcast_to(leaf.reshape(*lead, *rest), (size, math.prod(inner), *rest))
            return lax.collapse(full, 0, 2)

        now_batched = tuple(a or b for a, b in zip(mapped[1], is_batched, strict=True))
        results = _batchable(branches, width, now_batched)(
            flat(is_due, mapped[0], bool(inner)), list(map(flat, operands, mapped[1], is_batched))
        )
        return [leaf.reshape(size, *inner, *leaf.shape[1:]) for leaf in results], [True] * len(
            results
        )

    return choose


def _for_all(branches: list[_Branch], is_due: Array, operands: list[Array]) -> list[Array]:
    """Run both branches for every member and select, or only the cheap one if none is due."""

    def both(operands: list[Array]) -> list[Array]:
        pairs = zip(*(branch(operands) for branch in branches), strict=True)
        return [jax.vmap(lax.select)(is_due, *pair) for pair in pairs]

    return lax.cond(is_due.any(), both, branches[1], operands)


def _in_blocks(
    costly: _Branch,
    cheap: _Branch,
    width: int,
    is_batched: tuple[bool, ...],
    is_due: Array,
    operands: list[Array],
) -> list[Array]:
    """Run the cheap branch for all, and the costly one for those due, `width` members at a time."""
    size = len(is_due)
    # The last block is filled with members beyond the end, whose results are dropped.
    (queue,) = jnp.nonzero(is_due, size=size + width, fill_value=size)

    def run_block(number: Array, results: list[Array]) -> list[Array]:
        members = lax.dynamic_slice_in_dim(queue, number * width, width)
        indices = jnp.minimum(members, size - 1)
        pairs = zip(operands, is_batched, strict=True)
        block = costly([take(leaf, indices) if differs else leaf for leaf, differs in pairs])
        return [a.at[members].set(b, mode="drop") for a, b in zip(results, block, strict=True)]

    return lax.fori_loop(0, -(-is_due.sum() // width), run_block, cheap(operands))
