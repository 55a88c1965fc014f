"""JAX's random keys and bits, by Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011)."""

import inspect
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from motes.native import graph, tensors
from motes.native.graph import Node, apply
from motes.native.tensors import Coordinate, Tensor, as_node, entry, entrywise, tabulate
from motes.native.translation import KEY, Call, rule, translate
from motes.numerics.keys import PARITY, ROTATIONS

_WORD = np.dtype(np.uint32)


def _threefry(key0: Node, key1: Node, x0: Node, x1: Node) -> tuple[Node, Node]:
    schedule = (key0, key1, key0 ^ PARITY ^ key1)
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for rotation in ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = apply("rotate", x1, rotation) ^ x0
        x0, x1 = x0 + schedule[group % 3], x1 + (schedule[(group + 1) % 3] + group)
    return x0, x1


def _key(first: Node, second: Node) -> Node:
    return graph.pure("pair", (first, second), KEY)


def _words(key: Node) -> tuple[Node, ...]:
    return key.args if key.op == "pair" else (key.astype(_WORD), (key >> 32).astype(_WORD))


def _hashed(key: Node, counter: Node) -> tuple[Node, Node]:
    first, second = _words(key)
    return _threefry(first, second, graph.constant(0, _WORD), counter.astype(_WORD))


@rule("threefry2x32")
def _hash(call: Call, *words: Tensor) -> list[Tensor]:
    found: dict[tuple[Node, ...], tuple[Node, Node]] = {}

    def word(side: int, *own: Node) -> Node:
        if own not in found:
            found[own] = _threefry(*own)
        return found[own][side]

    return [entrywise(partial(word, side), call.shape, *words) for side in range(2)]


@rule("random_wrap")
def _wrap(call: Call, words: Tensor) -> Tensor:
    return tabulate(call.shape, lambda at: _key(entry(words, [*at, 0]), entry(words, [*at, 1])))


@rule("random_unwrap")
def _unwrap(call: Call, keys: Tensor) -> Tensor:
    def entry_at(at: list) -> Node:
        return _words(entry(keys, at[:-1]))[at[-1]]

    return tabulate(call.shape, entry_at)


@rule("random_clone")
def _clone(call: Call, keys: Tensor) -> Tensor:
    return keys


@rule("random_seed")
def _seed(call: Call, seeds: Tensor) -> Tensor:
    def key(seed: Node) -> Node:
        high = seed >> 32 if seed.dtype.itemsize == 8 else graph.constant(0, _WORD)
        return _key(high.astype(_WORD), seed.astype(_WORD))

    return entrywise(key, call.shape, seeds)


@rule("random_fold_in")
def _fold_in(call: Call, keys: Tensor, data: Tensor) -> Tensor:
    return entrywise(lambda key, datum: _key(*_hashed(key, datum)), call.shape, keys, data)


def _for_each_counter(call: Call, keys: Tensor, fn: Callable[[Node, Node], Node]) -> Tensor:
    if not jax.threefry_partitionable.value:
        raise call.refuse("with jax_threefry_partitionable off")
    rank = len(keys.shape)
    strides = tensors.row_major(call.shape[rank:])

    def entry_at(at: list[Coordinate]) -> Node:
        counter = sum(a * b for a, b in zip(at[rank:], strides, strict=True))
        return fn(*_hashed(entry(keys, at[:rank]), as_node(counter)))

    return tabulate(call.shape, entry_at)


@rule("random_split")
def _split(call: Call, keys: Tensor) -> Tensor:
    return _for_each_counter(call, keys, _key)


@rule("random_bits")
def _bits(call: Call, keys: Tensor) -> Tensor:
    if call.dtype.itemsize == 8:
        return _for_each_counter(call, keys, lambda first, second: _key(second, first))
    return _for_each_counter(call, keys, lambda first, second: (first ^ second).astype(call.dtype))


@rule("random_gamma", "random_poisson")
def _by_rejection(call: Call, keys: Tensor, parameters: Tensor) -> list[Tensor]:
    """By JAX's own sampler, in the form that it uses on accelerators. That is not public."""
    equation, name = call.equation, call.equation.primitive.name
    settings = {key: value for key, value in equation.params.items() if key != "out_sharding"}

    def sampler(keys: Array, parameters: Array) -> Array:
        if "out_sharding" not in equation.params:
            return equation.primitive.impl(keys, parameters, **settings, use_vmap=True)
        build = getattr(inspect.getmodule(jax.random.gamma), f"_{name}_decomp")
        avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        return build(*avals, **settings)(jax.random.key_data(keys), parameters)

    try:
        program = call.traced(sampler)
    except (TypeError, AttributeError) as error:
        raise call.refuse("of this version of JAX") from error
    return translate(program, [keys, parameters])
