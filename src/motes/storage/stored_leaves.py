"""The results in a batch's checkpoint, which are stored as flat leaves and known by position.

A class of result whose leaves have changed since the first release registers with `converted`.
"""

import functools
from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from motes.storage.archive import StoredFileError
from motes.storage.stored_names import added_zeros

Leaves = deque[np.ndarray]
"""The stored leaves that have not been taken yet. Each has a row for each member."""


@functools.singledispatch
def converted(template: Any, leaves: Leaves) -> Any:
    """The part of a result that `template` stands for, made of the leaves that come next."""
    return leaves.popleft()


def taken(template: PyTree, leaves: Leaves) -> PyTree:
    """`converted` of each leaf of a tree, and of each node that has registered."""
    kinds = tuple(converted.registry.keys() - {object})

    def part(node: Any) -> Any:
        return _with_zeros(node, leaves) if added_zeros(type(node)) else converted(node, leaves)

    return jax.tree.map(
        part, template, is_leaf=lambda node: type(node) in kinds or bool(added_zeros(type(node)))
    )


def _with_zeros(template: Any, leaves: Leaves) -> Any:
    """A node that has gained some arrays since, which are zero."""
    zeros = added_zeros(type(template))
    children, structure = jax.tree.flatten_with_path(template, lambda node: node is not template)
    found = {
        key.name: None if key.name in zeros else taken(child, leaves) for (key,), child in children
    }
    found |= {new: jax.tree.map(np.zeros_like, found[like]) for new, like in zeros.items()}
    return structure.unflatten(found.values())


def from_first_release(template: PyTree, piece: list[np.ndarray]) -> PyTree:
    """The results of some members. `template` holds the shapes of one member's result today."""
    leaves = deque(piece)
    try:
        results = taken(template, leaves)
    except IndexError:
        results = None
    if leaves or (results is None and piece):
        raise StoredFileError(
            "The checkpoint holds results of another structure than the function returns now. It "
            "has been left as it is. To start afresh, give `checkpoint` another path."
        )
    return results


def concatenated(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join one leaf's rows. The length of a trace differs between releases, so NaN pads them."""
    if len({part.shape[1:] for part in parts}) > 1 and parts[0].dtype.kind == "f":
        shape = np.max([(0, *part.shape[1:]) for part in parts], 0)
        ends = [np.maximum(shape - part.shape, 0) for part in parts]
        parts = [
            np.pad(part, [(0, end) for end in own], constant_values=np.nan)
            for part, own in zip(parts, ends, strict=True)
        ]
    return np.concatenate(parts)
