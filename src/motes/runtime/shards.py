"""A batch whose large arrays are split among the devices, and stay split from one map to the next.

With M members on D devices, device k holds the members from k S on, where S = ceil(M / D). Such an
array is wrapped in a `Split`, and only the functions here read it. All others lie whole on every
device, as in runtime/sharding.py. So every device knows all the weights and ancestors, and works
out for itself what to send.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int32, PyTree

from motes.numerics.ancestors import take
from motes.numerics.keys import is_key
from motes.runtime import devices, memory
from motes.runtime.sharding import AXIS, Member, mapped, mesh, rows, sharded_map, size_of_batch
from motes.runtime.tracing import is_traced

Found = TypeVar("Found")
Within = type | tuple[type, ...]

FEWEST_BYTES = 2**23
"""A smaller batch costs less to keep whole than its devices would spend in waiting for messages."""

_FEWEST_ENTRIES = 32
# A device sends, or hands to the host, at most this fraction of its share at a time.
_PARTS = 16
_SPLIT, _WHOLE = PartitionSpec(AXIS), PartitionSpec()


@final
class Split(eqx.Module):
    """An array with a share on each device. Copies of the last member make the shares equal."""

    padded: Array
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, leaf: Any) -> "Split":
        spare = _share(len(leaf)) * len(devices.pool()) - len(leaf)
        if is_traced((leaf, jnp.zeros(()))):
            return cls(jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1), "edge"), len(leaf))
        values, shape = devices.to_host(leaf), (len(leaf) + spare, *leaf.shape[1:])

        def share(index: tuple[slice, ...] | None) -> np.ndarray:
            start, stop, _ = (index or (slice(None),))[0].indices(shape[0])
            if stop <= len(values):
                return values[start:stop]
            return values[np.minimum(np.arange(start, stop), len(values) - 1)]

        padded = jax.make_array_from_callback(shape, NamedSharding(mesh(), _SPLIT), share)
        return cls(padded, len(leaf))

    def whole(self) -> Any:
        """The array, in the host's memory unless it is traced. All processes must ask together."""
        if is_traced(self):
            return self.padded[: self.size]
        if self.padded.is_fully_addressable:
            return np.asarray(self.padded)[: self.size]
        share = _share(self.size)
        part, shape = -(-share // _PARTS), self.padded.shape[1:]
        values = np.empty((len(devices.pool()), share, *shape), self.padded.dtype)
        for start in np.minimum(np.arange(0, share, part), share - part):
            values[:, start : start + part] = _parts(self.padded, start, part).addressable_data(0)
        return values.reshape(-1, *shape)[: self.size]


@partial(jax.jit, static_argnums=2)
def _parts(padded: Array, start: Array, count: int) -> Array:
    """So many members of each device's share, on every device."""

    def local(own: Array, start: Array) -> Array:
        return lax.all_gather(lax.dynamic_slice_in_dim(own, start, count), AXIS)

    return _on_each_device(local, _WHOLE)(padded, start)


def _share(size: int) -> int:
    return -(-size // len(devices.pool()))


def _on_each_device(fn: Callable[..., Any], outputs: Any) -> Callable[..., Any]:
    """For `fn(split, whole)`."""
    return jax.shard_map(
        fn, mesh=mesh(), in_specs=(_SPLIT, _WHOLE), out_specs=outputs, check_vma=False
    )


def _is_split(leaf: Any) -> bool:
    return isinstance(leaf, Split)


def _parted(tree: PyTree) -> tuple[PyTree, PyTree]:
    """Each `Split`, and the rest."""
    return eqx.partition(tree, _is_split, is_leaf=_is_split)


def _combined(*trees: PyTree) -> PyTree:
    return eqx.combine(*trees, is_leaf=_is_split)


def _with_each(fn: Callable[[Split], Any], tree: Found) -> Found:
    return jax.tree.map(lambda x: fn(x) if _is_split(x) else x, tree, is_leaf=_is_split)


def _with_large(fn: Callable[[Array], Split], batch: Found, within: Within) -> Found:
    def of_leaf(leaf: Any) -> Any:
        is_plain = eqx.is_array(leaf) and not is_key(leaf)
        return fn(leaf) if is_plain and math.prod(leaf.shape[1:]) >= _FEWEST_ENTRIES else leaf

    def of_node(node: Any) -> Any:
        return jax.tree.map(of_leaf, node, is_leaf=_is_split) if isinstance(node, within) else node

    return jax.tree.map(of_node, batch, is_leaf=lambda node: isinstance(node, within))


def is_worth_splitting(batch: PyTree) -> bool:
    return len(devices.pool()) > 1 and memory.size_of(batch) >= FEWEST_BYTES


def split(batch: Found, within: Within) -> Found:
    """With a `Split` for each large array that lies `within` a node of this class."""
    return _with_large(Split.of, batch, within)


def holds_split(tree: PyTree) -> bool:
    return len(devices.pool()) > 1 and any(map(_is_split, jax.tree.leaves(tree, _is_split)))


def whole(tree: Found) -> Found:
    """With an array for each `Split`."""
    return _with_each(Split.whole, tree) if holds_split(tree) else tree


def release(old: PyTree, new: PyTree) -> None:
    """Free each `Split` of a state that another has replaced, whoever still refers to it."""
    in_use = set(map(id, jax.tree.leaves(new)))
    for leaf in jax.tree.leaves(_parted(old)[0]):
        if id(leaf) not in in_use:
            leaf.delete()


def gathered(tree: Found) -> Found:
    """`devices.gathered` of all but each `Split`."""
    if not holds_split(tree):
        return devices.gathered(tree)
    own, rest = _parted(tree)
    return _combined(own, devices.gathered(rest))


def split_map(fn: Callable[..., Found], within: Within = ()) -> Callable[..., Found]:
    """`jax.vmap(fn)`, whose arguments may hold a `Split`.

    Large results `within` a node of this class stay split. The others go to every device.
    """

    def batched(*arguments: PyTree) -> Found:
        size, rest = size_of_batch(_parted(arguments)[1]), []
        share = _share(size)

        def local(large: PyTree, small: PyTree) -> tuple[PyTree, PyTree]:
            own = _combined(large, rows(small, lax.axis_index(AXIS) * share, share))
            found = sharded_map(fn)(*_with_each(lambda one: one.padded, own))
            arrays, others = eqx.partition(found, eqx.is_array)
            rest.append(others)
            large, small = _parted(_with_large(lambda leaf: Split(leaf, size), arrays, within))
            return large, lax.all_gather(small, AXIS, tiled=True)

        large, small = _on_each_device(local, (_SPLIT, _WHOLE))(*_parted(arguments))
        return _combined(large, jax.tree.map(lambda leaf: leaf[:size], small), rest[0])

    return batched


def map_over(fn: Callable[..., Found], within: Within) -> Callable[..., Found]:
    """`sharded_map(fn)`. If that spreads, the large arguments `within` such a node are split."""

    def batched(*arguments: PyTree) -> Found:
        member, size = Member.of(fn, arguments), size_of_batch(arguments)
        if member.needs_devices(size, width := member.width(size)):
            return split_map(fn)(*split(arguments, within))
        return mapped(fn, member, arguments, width)

    return batched


def resampled(batch: Found, ancestors: Int32[Array, " members"]) -> Found:
    """`take(batch, ancestors)`. Only an ancestor with offspring on another device is sent there.

    For each distance s, every device k sends to device k + s, a part at a time, until the one with
    the most to send is done. Offspring that are side by side share one copy.
    """
    size, count = len(ancestors), len(devices.pool())
    share = _share(size)
    part = -(-share // _PARTS)

    def local(own: PyTree, ancestors: Array) -> PyTree:
        here = lax.axis_index(AXIS)
        holders, places = jnp.divmod(ancestors, share)
        distances = (jnp.arange(count)[:, None] - holders) % count
        is_first = jnp.diff(ancestors, prepend=-1) != 0

        def exchange(distance: int, number: Array, found: PyTree) -> PyTree:
            ranks = jnp.cumsum(is_first & (distances == distance), 1) - 1 - number * part
            is_due = (distances == distance) & (ranks >= 0) & (ranks < part)
            there = (here + distance) % count
            slots = jnp.where(is_due[there], ranks[there], part)
            leaving = jnp.zeros(part, places.dtype).at[slots].max(places[there], mode="drop")
            pairs = [(device, (device + distance) % count) for device in range(count)]
            arrived = lax.ppermute(take(own, leaving), AXIS, pairs)
            copies = take(arrived, jnp.clip(ranks[here], 0, part - 1))
            return jax.tree.map(partial(jax.vmap(lax.select), is_due[here]), copies, found)

        found = take(own, places[here])
        for distance in range(1, count):
            most = jnp.max(jnp.sum(is_first & (distances == distance), 1))
            found = lax.fori_loop(0, -(-most // part), partial(exchange, distance), found)
        return found

    large, small = _parted(batch)
    table = jnp.append(ancestors, jnp.arange(size, share * count, dtype=ancestors.dtype))
    large = _on_each_device(local, _SPLIT)(large, table.reshape(count, share))
    return _combined(large, take(small, ancestors))
