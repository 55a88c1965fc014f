"""Bounds that hold for a value whatever the operands are, as for one made from random bits."""

import itertools
import operator
from typing import Any

import numpy as np

from motes.native.graph import Node

_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_DEEPEST = 10


def _extremes(node: Node, depth: int) -> list[Any]:
    """Numbers that enclose the node's value, or none if it cannot be told."""
    if node.op == "constant":
        return [node.detail]
    if node.op == "lshr" and node.dtype.kind == "u" and node.args[1].op == "constant":
        return [0, np.iinfo(node.dtype).max >> int(node.args[1].detail)]
    if depth and node.op == "convert" and node.args[0].dtype.kind in "iu":
        return [int(bound) for bound in of(node.args[0], depth - 1)]
    if depth and node.op in _ARITHMETIC and node.dtype.kind == "f":
        corners = itertools.product(*(of(arg, depth - 1) for arg in node.args))
        with np.errstate(all="ignore"):
            return [_ARITHMETIC[node.op](*corner) for corner in corners]
    return []


def of(node: Node, depth: int = _DEEPEST) -> tuple[Any, ...]:
    """The least and the greatest value of a number that is sure to be finite, or else nothing."""
    info = np.finfo(node.dtype) if node.dtype.kind == "f" else np.iinfo(node.dtype)
    found = _extremes(node, depth)
    if found and all(info.min <= value <= info.max for value in found):
        return node.dtype.type(min(found)), node.dtype.type(max(found))
    return ()
