"""The passes in order, from a jaxpr to a module and the layout of its arrays."""

import math
from typing import Any, NamedTuple

import numpy as np

from motes.native import graph, liveness, rules, tensors
from motes.native.codegen.module import Module, module
from motes.native.graph import Node
from motes.native.tensors import Shape, Tensor, View
from motes.native.translation import dtype_of, shape_of, translate

del rules  # Importing them registered them.


class Program(NamedTuple):
    """A module, and the order in memory of the axes of each operand and each result."""

    module: Module
    operands: list[Shape]
    results: list[Shape]


def _operand(aval: Any, lanes: int) -> tuple[Tensor, Node | None, Shape]:
    shape = shape_of(aval)
    # If two axes are as long as the cloud, the earlier one is more likely to count rows.
    axis = max((axis for axis, length in enumerate(shape) if length == lanes), default=None)
    order = tensors.lanes_last(len(shape), axis)
    if not math.prod(shape):
        return tensors.of_nodes(shape, []), None, order
    memory = graph.fresh("operand", (), dtype_of(aval), size=math.prod(shape))
    return View(shape, memory, 0, tensors.row_major(shape, order)), memory, order


def _result(tensor: Tensor, taken: list[Node | None]) -> tuple[Node | None, Shape]:
    shape, size = tensor.shape, math.prod(tensor.shape)
    if not size:
        return None, tuple(range(len(shape)))
    if isinstance(tensor, View) and tensor.memory.op == "stack" and tensor.memory not in taken:
        # A loop can write its rows straight into the caller's array.
        order = tuple(np.argsort(np.negative(tensor.strides), stable=True).tolist())
        steps = zip(shape, tensor.strides, tensors.row_major(shape, order), strict=True)
        is_dense = all(length == 1 or a == b for length, a, b in steps)
        if is_dense and tensor.memory.size == size:
            return tensor.memory, order
    tensor = tensors.unrolled(tensor)
    order = tensors.lanes_last(len(shape), tensor.axis)
    parts = tensors.places(tensor, tensors.row_major(shape, order))
    # Equal results still need an array each, so this memory is not shared.
    return tensors.memory_of(parts, size, graph.fresh), order


def compiled(jaxpr: Any, lanes: int, register: int) -> Program:
    """The program for a closed jaxpr. Raises `UnsupportedError` if it is better left to XLA."""
    with graph.building(lanes) as root:
        operands = [_operand(aval, lanes) for aval in jaxpr.in_avals]
        outputs, orders = [], []
        for tensor in translate(jaxpr, [tensor for tensor, _, _ in operands]):
            memory, order = _result(tensor, outputs)
            outputs.append(memory)
            orders.append(order)
        live = liveness.live_part([memory for memory in outputs if memory is not None])
        arrays = [*(memory for _, memory, _ in operands), *outputs]
        code = module(root, live, arrays, register=register)
    return Program(code, [order for _, _, order in operands], orders)
