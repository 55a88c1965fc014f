"""Factorisations that avoid a deadlock of the CPU under `vmap`.

In jaxlib 0.10 a call of LAPACK on a batch holds one of XLA's threads while it waits for the others.
If every thread makes one at once, none returns. XLA runs independent calls together, so with few
cores these functions factorise one matrix at a time. Either way they give the same numbers.
The number of calls at once is a guess, so a program with many more could still hang.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from motes.native.machine import allowed_cores
from motes.numerics.platform import dispatch
from motes.runtime import devices

Found = TypeVar("Found")

# A local ensemble filter makes two calls at once, and a program may hold two filters.
_MOST_CALLS_ON_A_DEVICE = 4

_thin_svd = partial(jnp.linalg.svd, full_matrices=False)


def _called(fn: Callable[..., Found], *arrays: Array) -> Found:
    if allowed_cores() > _MOST_CALLS_ON_A_DEVICE * len(devices.pool()):
        return fn(*arrays)
    return dispatch(*arrays, cpu=sequential_vmap(fn), accelerator=fn)


@jax.custom_jvp
def svd(matrix: Float[Array, "rows columns"]) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition."""
    return _called(_thin_svd, matrix)


# JAX cannot transpose the derivative of `sequential_vmap`.
svd.defjvp(partial(jax.jvp, _thin_svd))


def solve(symmetric: Float[Array, "size size"], right: Float[Array, "size count"]) -> Array:
    return lax.custom_linear_solve(
        partial(jnp.matmul, symmetric),
        right,
        lambda _, right: _called(jnp.linalg.solve, symmetric, right),
        symmetric=True,
    )
