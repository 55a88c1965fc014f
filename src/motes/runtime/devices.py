"""The devices that work is spread over, and bringing results back from them."""

import contextlib
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import multihost_utils
from jaxtyping import Array, PyTree

from motes.numerics.keys import is_key

Tree = TypeVar("Tree")


def pool() -> list[Any]:
    """Every device of every process, unless the caller has chosen one, or has a mesh of its own.

    Both are part of JAX's key for a traced program. Work that is already spread is inside a mesh.
    """
    chosen = jax.default_device.value
    if chosen is not None and not isinstance(chosen, str):
        return [chosen]
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.local_devices(backend=chosen)[:1]
    return jax.devices(chosen)


def spans_processes() -> bool:
    return jax.process_count() > 1 and len(pool()) > 1


def is_leader() -> bool:
    """Whether this process shows progress and writes files for all that share its work."""
    return not spans_processes() or jax.process_index() == 0


def as_leader_finds(flag: bool) -> bool:
    """The leader's flag, in every process. All must ask together."""
    return bool(multihost_utils.broadcast_one_to_all(np.array(flag))) if spans_processes() else flag


def alone() -> contextlib.AbstractContextManager:
    """A context in which nothing is spread."""
    if len(pool()) == 1:
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend=jax.default_device.value)[0])


def is_placed(leaf: Any) -> bool:
    """Whether this is an array that is tied to particular devices."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed


def following(arguments: PyTree) -> contextlib.AbstractContextManager:
    """A context that keeps work with arguments that the caller has put on some of the devices."""
    for leaf in filter(is_placed, jax.tree.leaves(arguments)):
        if leaf.sharding.num_devices < len(pool()):
            return jax.default_device(min(leaf.sharding.addressable_devices, key=lambda d: d.id))
    return contextlib.nullcontext()


def to_host(array: Array | np.ndarray) -> np.ndarray:
    """The whole of an array, from wherever it lies. A key gives its words."""
    array = jax.random.key_data(array) if is_key(array) else array
    if is_placed(array) and isinstance(array, jax.Array):
        # Devices that have all finished cannot time out while they wait for one another.
        array.block_until_ready()
        if not (array.is_fully_addressable or array.is_fully_replicated):
            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def from_host(values: np.ndarray, like: Any) -> Array:
    """What `to_host` gave for an array of this dtype, as one that is tied to no device."""
    if is_key(like):
        # `like` may hold only a shape and a dtype, which JAX 0.10.0 cannot wrap by.
        kinds: list[Any] = []
        jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), like)
        return jax.random.wrap_key_data(jnp.asarray(values), impl=kinds[0])
    return jnp.asarray(values)


def gathered(tree: Tree) -> Tree:
    """With an ordinary array for each that lies on several devices.

    Whatever a process then does with it involves no other, and is not repeated on every device.
    """

    def is_spread(leaf: Any) -> bool:
        return is_placed(leaf) and leaf.sharding.num_devices > 1

    if len(pool()) == 1 or not any(map(is_spread, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: from_host(to_host(x), x) if is_spread(x) else x, tree)
