"""The names of the columns of a series, by which later rows and other series are matched to it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from motes.core import frames

Columns = tuple[tuple[str, tuple[str, ...]], ...]
"""The names in each array that came with some, by a path such as `inputs['weather']`."""


def names_in(table: Any, keys: tuple[Any, ...]) -> tuple[str, ...]:
    """Those of a frame's columns, unless they only count them, or that of a series in a tuple."""
    if frames.is_frame(table):
        names = frames.column_names(table)
        return () if names == list(range(len(names))) else tuple(map(str, names))
    is_placed = any(isinstance(key, jax.tree_util.SequenceKey) for key in keys)
    name = getattr(table, "name", None) if is_placed and frames.is_series(table) else None
    return (name,) if isinstance(name, str) and name else ()


def of_inputs(columns: Columns) -> Columns:
    return tuple(one for one in columns if one[0].startswith("inputs"))


def of_observations(columns: Columns) -> Columns:
    return tuple(one for one in columns if one[0].startswith("observations"))


def observed_names(tree: PyTree, columns: Columns) -> list[str | None]:
    """The user's name, if any, for each entry of observations whose first axis is the row."""
    names: list[str | None] = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        given, count = (
            dict(columns).get("observations" + jax.tree_util.keystr(path), ()),
            leaf[0].size,
        )
        keys = [str(key.key) for key in path if isinstance(key, jax.tree_util.DictKey)]
        names += (
            [".".join([*keys, name]) for name in given] if len(given) == count else [None] * count
        )
    return names if len(set(filter(None, names))) == sum(map(bool, names)) else [None] * len(names)


def in_order(tree: PyTree, role: str, own: Columns, wanted: Columns) -> PyTree:
    """The observations or the inputs, with the columns of each array in the order `wanted`.

    An array with no names goes by position. So does a single series, or observations, whose names
    are all new, since a column is often named after the place or the year that it comes from.
    """
    have, want = dict(own), dict(wanted)
    known = {name for path, names in wanted if path.startswith(role) for name in names}

    def ordered(keys: Any, array: Any) -> Any:
        path = role + jax.tree_util.keystr(keys)
        given, names = have.get(path), want.get(path)
        if not given or not names or given == names:
            return array
        if sorted(given) == sorted(names) and len(set(names)) == len(names):
            return array[:, np.array([given.index(name) for name in names])]
        is_new = all(new == old or new not in known for new, old in zip(given, names, strict=False))
        if is_new and (role == "observations" or array.ndim == 1):
            return array
        raise ValueError(
            f"`{path}` has the columns {list(given)}, but the rows that it goes with had "
            f"{list(names)}. Pick or rename the columns to match those; or pass plain arrays, "
            "which go by position."
        )

    return jax.tree.map_with_path(ordered, tree)
