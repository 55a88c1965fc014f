"""`vmap` in chunks, over all devices. Every device ends with all the results.

What lies between two such maps is therefore done alike on each device, and needs no messages.
A batch that is too large for that is in runtime/shards.py.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from motes import native
from motes.numerics.ancestors import take
from motes.numerics.equations import ClosedJaxpr
from motes.numerics.platform import unless_native
from motes.runtime import devices, memory
from motes.runtime.programs import Cost, cost_of

Found = TypeVar("Found")

AXIS = "motes"
# On CPU a chunk's working arrays should fill the vector units, and stay in a core's cache.
_FEWEST_ENTRIES, _MOST_ENTRIES = 256, 16_384
# A member with few operations on each entry is no filter, but perhaps a regression's likelihood.
# Its matrix products are several times slower in chunks so small.
_FEW_OPERATIONS, _MOST_ENTRIES_WITH_FEW = 1000, 2**20
# XLA orders a sum by the shape of its array, and resampling magnifies a change in the last bit. So
# a batch is cut for this many devices even if there are fewer, which then all give the same bits.
_USUAL_DEVICES = 8
# Native code runs each member alone, on every core. A chunk then only sets how often it reports.
_FEWEST_FOR_THREADS, _WORK_FOR_THREADS = 16, 4e10
_SHARE_OF_MEMORY = 0.25
# Exchanging results costs tens of microseconds, and then some for each byte.
_LEAST_WORK, _LEAST_WORK_PER_BYTE = 4e6, 50
_SMALL = 2**26


def mesh() -> Mesh:
    return Mesh(np.array(devices.pool()), (AXIS,))


@jax.jit
def _first(arguments: Found) -> Found:
    return jax.tree.map(lambda leaf: lax.index_in_dim(leaf, 0, keepdims=False), arguments)


class Member(NamedTuple):
    """A function, traced for one member of a batch."""

    program: ClosedJaxpr
    shapes: PyTree
    """Of the arrays that it returns."""
    rest: PyTree
    """Whatever else it returns."""

    @classmethod
    def of(cls, fn: Callable[..., Any], arguments: tuple) -> "Member":
        rest = []

        def arrays(*arguments: PyTree) -> PyTree:
            found, other = eqx.partition(fn(*arguments), eqx.is_array_like)
            rest.append(other)
            return found

        one = _first.eval_shape(arguments)
        return cls(*jax.make_jaxpr(arrays, return_shape=True)(*one), rest[0])

    @property
    def cost(self) -> Cost:
        return cost_of(self.program.jaxpr)

    def has_threads(self) -> bool:
        """Whether its filters run as native code, which uses all the cores of this one host."""
        pool = devices.pool()
        if pool[0].platform != "cpu" or not native.may_run(self.program):
            return False
        return len(pool) == 1 or not (devices.spans_processes() or native.obstacles(self.program))

    def is_worth_spreading(self, size: int) -> bool:
        work, sent = self.cost.work, memory.size_of(self.shapes)
        return size > 1 and size * work >= _LEAST_WORK and work >= _LEAST_WORK_PER_BYTE * sent

    def needs_devices(self, size: int, width: int) -> bool:
        is_possible = width < size and len(devices.pool()) > 1
        return is_possible and self.is_worth_spreading(size) and not self.has_threads()

    def width(self, size: int) -> int:
        """How many of a batch to run at once."""
        cost, pool, is_shared = self.cost, devices.pool(), self.is_worth_spreading(size)
        if not is_shared and size * cost.memory <= _SMALL:
            return size
        is_cpu = pool[0].platform == "cpu"
        if self.has_threads():
            width = max(_FEWEST_FOR_THREADS, _WORK_FOR_THREADS // cost.work)
        elif is_cpu:
            share = -(-size // max(len(pool), _USUAL_DEVICES))
            has_few = cost.work < _FEW_OPERATIONS * cost.grain
            most = _MOST_ENTRIES_WITH_FEW if has_few else _MOST_ENTRIES
            width = min(most // cost.grain, max(share, _FEWEST_ENTRIES // cost.grain))
        else:
            width = -(-size // len(pool)) if is_shared else size
        # The devices of a CPU share its memory.
        room = _SHARE_OF_MEMORY * memory.capacity() / (jax.local_device_count() if is_cpu else 1)
        width = max(int(min(width, size, room / max(cost.memory, 1))), 1)
        return -(-size // -(-size // width))

    def results(self, leaves: list[Array]) -> PyTree:
        return eqx.combine(jax.tree.structure(self.shapes).unflatten(leaves), self.rest)

    def in_chunks(self, leaves: list[Array], width: int) -> list[Array]:
        """For a batch that is a whole number of chunks."""
        one, size = jaxpr_as_fun(self.program), len(leaves[0])
        if width == size > 1:
            return jax.vmap(one)(*leaves)
        if width == 1:
            return lax.map(lambda own: one(*own), leaves)
        chunks = [leaf.reshape(size // width, width, *leaf.shape[1:]) for leaf in leaves]
        found = lax.map(lambda own: jax.vmap(one)(*own), chunks)
        return [lax.collapse(leaf, 0, 2) for leaf in found]


def size_of_batch(arguments: PyTree) -> int:
    return len(jax.tree.leaves(arguments)[0])


def rows(arguments: Found, first: Array | int, count: int) -> Found:
    """So many members from this one on. The last member stands in for any past the end."""
    size = size_of_batch(arguments)
    if isinstance(first, int) and (first, count) == (0, size):
        return arguments
    return take(arguments, jnp.minimum(first + jnp.arange(count), size - 1))


def on_each_device(
    fn: Callable[..., Any], arguments: tuple, width: int, *, gathers: bool
) -> list[Array]:
    """The leaves of the results, with any padding. Unless it `gathers`, devices never wait."""
    pool = devices.pool()
    share = width * -(-size_of_batch(arguments) // (width * len(pool)))

    def local(arguments: tuple) -> list[Array]:
        own = rows(arguments, lax.axis_index(AXIS) * share, share)
        # Traced afresh, so that any batch within this one knows that it has a single device.
        found = Member.of(fn, own).in_chunks(jax.tree.leaves(own), width)
        return lax.all_gather(found, AXIS, tiled=True) if gathers else found

    return jax.shard_map(
        local,
        mesh=mesh(),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec() if gathers else PartitionSpec(AXIS),
        check_vma=False,  # A user's own loops do not say which of their values vary by device.
    )(arguments)


def mapped(fn: Callable[..., Any], member: Member, arguments: tuple, width: int) -> PyTree:
    """The results for a batch, in chunks of this width."""
    size = size_of_batch(arguments)
    if member.needs_devices(size, width):
        found = on_each_device(fn, arguments, width, gathers=True)
    else:
        padded = rows(arguments, 0, width * -(-size // width))
        found = member.in_chunks(jax.tree.leaves(padded), width)
    return member.results([leaf[:size] for leaf in found])


def sharded_map(fn: Callable[..., Found], lanes: int | None = None) -> Callable[..., Found]:
    """`jax.vmap(fn)` for members that may each run a filter, such as chains or series.

    Given the `lanes` of that filter, the rest of a member is native code too. That matters where
    it draws random numbers, which XLA takes seconds to compile.
    """

    def one(*arguments: PyTree) -> Found:
        return native.run(partial(fn, *arguments), lanes=lanes)

    def batched(*arguments: PyTree) -> Found:
        member = Member.of(one, arguments)
        return mapped(one, member, arguments, member.width(size_of_batch(arguments)))

    return batched


def over_particles(fn: Callable[..., Found]) -> Callable[..., Found]:
    """`jax.vmap(fn)` for a cloud, with an equal share on each device if that pays."""

    def batched(*arguments: PyTree) -> Found:
        if (count := len(devices.pool())) == 1:
            return jax.vmap(fn)(*arguments)
        member, size = Member.of(fn, arguments), size_of_batch(arguments)
        if not member.is_worth_spreading(size):
            return mapped(fn, member, arguments, size)

        def leaves(width: int) -> list[Array]:
            found = mapped(fn, member, arguments, width)
            return jax.tree.leaves(eqx.filter(found, eqx.is_array_like))

        shared = partial(leaves, -(-size // count))
        if devices.spans_processes():
            return member.results(shared())
        # Native code has threads of its own, which need no devices.
        return member.results(unless_native(usual=shared, native=partial(leaves, size)))

    return batched
