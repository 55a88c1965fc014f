"""Branches and loops for which the host need not wait. Each takes its primitive's parameters."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

ROWS_IN_BLOCK = 16


def selection(index: Array, *operands: Array, branches: tuple, **_: Any) -> list[Array]:
    """A `cond` that runs every branch and keeps one, as it would under `vmap`."""
    results = [jaxpr_as_fun(branch)(*operands) for branch in branches]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def loop_in_blocks(
    *operands: Array, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
) -> list[Array]:
    """A `while` that is tested on the host once in a block. Turns past its end change nothing."""
    end = cond_nconsts + body_nconsts

    def goes_on(state: list[Array]) -> Array:
        return jaxpr_as_fun(cond_jaxpr)(*operands[:cond_nconsts], *state)[0]

    def turn(_: Array, state: list[Array]) -> list[Array]:
        # Under `vmap` there is a flag for each member, whose axes lead those of the state.
        flag, new = goes_on(state), jaxpr_as_fun(body_jaxpr)(*operands[cond_nconsts:end], *state)
        return [
            lax.select(lax.broadcast_in_dim(flag, old.shape, range(flag.ndim)), leaf, old)
            for leaf, old in zip(new, state, strict=True)
        ]

    return lax.while_loop(
        lambda state: jnp.any(goes_on(state)),
        lambda state: lax.fori_loop(0, ROWS_IN_BLOCK, turn, state),
        list(operands[end:]),
    )
