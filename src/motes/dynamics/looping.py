"""A loop of unknown length that reverse-mode differentiation can enter, in bounded memory.

For the loop s_{k+1} = body(k, s_k; c), where c is what the body closes over, the forward pass keeps
only s_0 and the number of iterations n. The reverse pass carries the adjoints from k = n - 1 down:

    adj(c)  += adj(s_{k+1}) d body / dc
    adj(s_k) = adj(s_{k+1}) d body / ds

It works through segments of a fixed length, last first, and recomputes the states of each segment
from s_0.
"""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Int32, PyTree

from motes.core.dependence import DIFFERENTIABLE_LOOP
from motes.numerics import serial
from motes.numerics.equations import ClosedJaxpr, without_constants
from motes.numerics.keys import is_key

# The reverse pass holds the states of so many iterations. A longer loop is run again from its start
# for each such segment, which for n iterations costs n / (2 * _SEGMENT) forward passes.
_SEGMENT = 64

Body = Callable[[Int32[Array, ""], PyTree], PyTree]


class _Closed(eqx.Module):
    """A closure-converted function: a pytree whose leaves are the arrays that it closed over.

    Equinox's own form compares shardings, which differ for equal arrays inside a `shard_map`.
    A key is held as its words, since JAX 0.10.0 cannot differentiate a `cond` that keeps a typed
    key for the reverse pass.
    """

    constants: list[Array]
    program: ClosedJaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    keys: tuple = eqx.field(static=True, default=())
    """The index and the implementation of each constant that is a key."""

    @classmethod
    def of(cls, fn: Callable, *arguments: PyTree) -> "_Closed":
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        arrays = list(map(jnp.asarray, traced.consts))
        keys = tuple((i, jax.random.key_impl(one)) for i, one in enumerate(arrays) if is_key(one))
        constants = [jax.random.key_data(one) if is_key(one) else one for one in arrays]
        return cls(constants, without_constants(traced), jax.tree.structure(shapes), keys)

    def __call__(self, *arguments: PyTree) -> PyTree:
        constants = list(self.constants)
        for i, impl in self.keys:
            constants[i] = jax.random.wrap_key_data(constants[i], impl=impl)
        run = jaxpr_as_fun(self.program)
        return self.structure.unflatten(run(*constants, *jax.tree.leaves(arguments)))


def _reals(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


@custom_vmap
def _unshared(state: PyTree) -> PyTree:
    """The state, in which `vmap` gives each member its own copy of every real entry.

    The reverse pass runs for each member, and would count a shared entry's gradient every time.
    """
    return state


@_unshared.def_vmap
def _(size: int, are_batched: PyTree, state: PyTree) -> tuple[PyTree, PyTree]:
    flags, is_real = are_batched[0], jax.tree.map(eqx.is_inexact_array, state)
    (reals,) = serial.all_batched(size, (eqx.filter(flags, is_real),), (_reals(state),))
    return _unshared(eqx.combine(reals, state)), jax.tree.map(operator.or_, flags, is_real)


def _forwards(given: tuple[Body, PyTree], goes_on: Callable) -> tuple[Array, PyTree]:
    body, first = given
    count, last = lax.while_loop(
        lambda state: goes_on(*state),
        lambda state: (state[0] + 1, body(*state)),
        (jnp.int32(0), first),
    )
    return count, _unshared(last)


@eqx.filter_custom_vjp
def _loop(given: tuple[Body, PyTree], goes_on: Callable, known: Array | None) -> PyTree:
    return _forwards(given, goes_on)[1]


@_loop.def_fwd
def _(
    perturbed: PyTree, given: tuple[Body, PyTree], goes_on: Callable, known: Array | None
) -> tuple[PyTree, Array]:
    count, last = _forwards(given, goes_on)
    return last, count if known is None else known


@_loop.def_bwd
def _(
    count: Array, adjoint: PyTree, perturbed: PyTree, given: tuple[Body, PyTree], *_: Any
) -> PyTree:
    body, first = given
    varying = eqx.filter(_reals(body), perturbed[0], is_leaf=lambda leaf: leaf is None)

    def backward_step(
        index: Array, state: PyTree, adjoint: PyTree, body_adjoint: PyTree
    ) -> tuple[PyTree, PyTree]:
        def iteration(varying: PyTree, reals: PyTree) -> PyTree:
            return _reals(eqx.combine(varying, body)(index, eqx.combine(reals, state)))

        contribution, adjoint = jax.vjp(iteration, varying, _reals(state))[1](adjoint)
        return adjoint, jax.tree.map(jnp.add, body_adjoint, contribution)

    def reverse_segment(number: Array, adjoints: PyTree) -> PyTree:
        end = count - number * _SEGMENT
        start = jnp.maximum(end - _SEGMENT, 0)

        def record(index: Array, old: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            slot = jnp.maximum(index - start, 0)
            states = jax.tree.map(lambda rows, leaf: serial.write(rows, slot, leaf), *old)
            return states, body(index, old[1])

        blank = jax.tree.map(lambda leaf: jnp.zeros((_SEGMENT, *leaf.shape), leaf.dtype), first)
        states, _ = lax.fori_loop(jnp.int32(0), end, record, (blank, first))

        def reverse_iteration(done: Array, adjoints: PyTree) -> PyTree:
            index = end - 1 - done
            state = jax.tree.map(lambda rows: serial.read(rows, index - start), states)
            return backward_step(index, state, *adjoints)

        return lax.fori_loop(jnp.int32(0), end - start, reverse_iteration, adjoints)

    body_zeros, state_zeros = jax.tree.map(jnp.zeros_like, (varying, _reals(first)))
    adjoints = (eqx.combine(_reals(adjoint), state_zeros), body_zeros)
    segments = (count + _SEGMENT - 1) // _SEGMENT
    adjoint, body_adjoint = lax.fori_loop(jnp.int32(0), segments, reverse_segment, adjoints)
    return body_adjoint, adjoint


def repeat(
    goes_on: Callable[[Int32[Array, ""], PyTree], Bool[Array, ""]],
    body: Body,
    first: PyTree,
    count: Int32[Array, ""] | None = None,
) -> PyTree:
    """Apply `body(index, state)` while `goes_on(index, state)`. `body` may close over anything.

    Give the `count` of iterations if it is known before the loop. If it is a constant, the compiler
    then knows the lengths of the reverse pass too, and an accelerator's host need not wait.
    """

    def whole(first: PyTree) -> PyTree:
        closed_test, closed_body = (_Closed.of(fn, jnp.int32(0), first) for fn in (goes_on, body))
        return _loop((closed_body, first), closed_test, count)

    whole.__name__ = DIFFERENTIABLE_LOOP
    return jax.jit(whole)(jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), first))
