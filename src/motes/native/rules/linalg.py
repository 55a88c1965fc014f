"""Products and factorisations of small matrices, written out entry by entry."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from motes.native import graph, tensors
from motes.native.graph import Node, apply, where
from motes.native.tensors import Coordinate, Tensor, Unrolled, entry, unrolled
from motes.native.translation import Call, rule, translate

MOST_PRODUCTS = 2048
"""For each particle. Past this, XLA's matrix kernels are quicker."""


@rule("dot_general")
def _dot(call: Call, left: Tensor, right: Tensor) -> Tensor:
    summed, batched = call["dimension_numbers"]
    inner = tuple(left.shape[axis] for axis in summed[0])
    along, outer = tensors.lane_axis(inner), tensors.lane_axis(call.shape)
    compact = tensors.without_lanes(inner, along if outer is None else None)
    if math.prod(compact + tensors.without_lanes(call.shape, outer)) > MOST_PRODUCTS:
        raise call.refuse(f"on shapes {left.shape} and {right.shape}, which XLA multiplies faster")
    dtype, lanes = call.dtype, 0 if along is None or outer is not None else inner[along]
    add, multiply = ("or", "and") if dtype.kind == "b" else ("add", "mul")

    def entry_at(at: list[Coordinate]) -> Node:
        total = graph.constant(0, dtype)
        for place in np.ndindex(compact):
            terms: list[Coordinate] = list(place)
            if lanes and along is not None:
                terms[along] = graph.iota(lanes)
            free, factors = iter(at[len(batched[0]) :]), []
            for side, x in enumerate((left, right)):
                known = dict(zip((*summed[side], *batched[side]), (*terms, *at), strict=False))
                source = [known[a] if a in known else next(free) for a in range(len(x.shape))]
                factors.append(entry(x, source).astype(dtype))
            total = apply(add, total, apply(multiply, *factors))
        return graph.across_lanes("reduce", total, lanes, add) if lanes else total

    return tensors.tabulate(call.shape, entry_at)


def _for_each_matrix(
    call: Call, fn: Callable[..., Sequence[np.ndarray]], *operands: Tensor
) -> list[Tensor]:
    """`fn` of the matrices in the last two axes, as arrays of nodes."""
    matrices = list(map(unrolled, operands))
    axis, batch = matrices[0].axis, matrices[0].nodes.shape[:-2]
    if any(one.axis != axis for one in matrices) or (axis is not None and axis >= len(batch)):
        raise call.refuse("on a large matrix")
    found = [np.empty(tensors.without_lanes(shape, axis), object) for shape in call.shapes]
    for place in np.ndindex(batch):
        for nodes, new in zip(found, fn(*(m.nodes[place].copy() for m in matrices)), strict=True):
            nodes[place] = new
    return [Unrolled(shape, axis, nodes) for shape, nodes in zip(call.shapes, found, strict=True)]


def _less_products(first: Any, left: np.ndarray, right: np.ndarray) -> Node:
    for a, b in zip(left, right, strict=True):
        first = first - a * b
    return first


@rule("cholesky")
def _cholesky(call: Call, x: Tensor) -> list[Tensor]:
    def factor(a: np.ndarray) -> list[np.ndarray]:
        is_definite = graph.constant(True, bool)
        for j in range(len(a)):
            pivot = _less_products(a[j, j], a[j, :j], a[j, :j])
            is_definite, a[j, j] = is_definite & (pivot > 0), apply("sqrt", pivot)
            for i in range(j + 1, len(a)):
                a[i, j] = _less_products(a[i, j], a[i, :j], a[j, :j]) / a[j, j]
        for place in np.ndindex(a.shape):
            a[place] = where(is_definite, a[place], math.nan)
        return [a]

    return _for_each_matrix(call, factor, x)


@rule("triangular_solve")
def _triangular_solve(call: Call, a: Tensor, b: Tensor) -> list[Tensor]:
    # X A = B is A' X' = B'.
    is_transposed = call["transpose_a"] == call["left_side"]

    def solve(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        a, x = a.T if is_transposed else a, b if call["left_side"] else b.T
        if call["lower"] == is_transposed:
            a, x = a[::-1, ::-1], x[::-1]
        for i, k in np.ndindex(x.shape):
            rest = _less_products(x[i, k], a[i, :i], x[:i, k])
            x[i, k] = rest if call["unit_diagonal"] else rest / a[i, i]
        return [b]

    return _for_each_matrix(call, solve, a, b)


@rule("lu")
def _lu(call: Call, x: Tensor) -> list[Tensor]:
    def factor(a: np.ndarray) -> list[np.ndarray]:
        """Gaussian elimination with partial pivoting. An extra column follows the rows' order."""
        rows, columns = a.shape
        a = np.column_stack([a, np.array([tensors.as_node(i) for i in range(rows)])])
        pivots = np.empty(min(rows, columns), object)
        for j in range(len(pivots)):
            pivots[j], largest = tensors.as_node(j), abs(a[j, j])
            for i in range(j + 1, rows):
                wins = abs(a[i, j]) > largest
                pivots[j], largest = where(wins, i, pivots[j]), where(wins, abs(a[i, j]), largest)
            for i, k in np.ndindex(rows - j - 1, columns + 1):
                swaps, upper, lower = pivots[j].equals(j + 1 + i), a[j, k], a[j + 1 + i, k]
                a[j, k], a[j + 1 + i, k] = where(swaps, lower, upper), where(swaps, upper, lower)
            for i in range(j + 1, rows):
                a[i, j] = where(a[j, j].equals(0), a[i, j], a[i, j] / a[j, j])
                for k in range(j + 1, columns):
                    a[i, k] = a[i, k] - a[i, j] * a[j, k]
        return [a[:, :-1], pivots, a[:, -1]]

    return _for_each_matrix(call, factor, x)


@rule("custom_linear_solve")
def _linear_solve(call: Call, *operands: Tensor) -> list[Tensor]:
    lengths = call["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = (*operands[first : first + lengths.solve], *operands[sum(lengths) :])
    return translate(call["jaxprs"].solve, own)
