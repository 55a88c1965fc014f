"""The verb `batch`."""

import functools
import numbers
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from motes.runtime import devices
from motes.runtime.batch_runs import run_batch
from motes.runtime.compiling import one_version
from motes.runtime.settings import usual_settings
from motes.runtime.watch import Watch


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    out_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Callable[..., Any]:
    """`jax.vmap(fn)`, compiled, in bounded memory, and spread over every device of every host.

    The members run in chunks that fit the cache of a CPU or the memory of an accelerator, so only
    the arguments and the results grow with the batch. As under `vmap`, a member that fails raises
    nothing: see its `status`. It works under `jit`, `vmap` and `grad`.

    Particle filters that run as native code use every core of a CPU. For other work to do so, call
    `jax.config.update("jax_num_cpu_devices", os.cpu_count())` before any other use of JAX.

    Args:
        fn: A function of one member. It is compiled once for each shape of the arguments, so define
            it once. Arguments and results that are no arrays, such as options, pass through.
        in_axes: As in `jax.vmap`: the axis to map in each positional argument, or None for one
            that all members share. Keyword arguments are mapped along their first axis.
        out_axes: Where the batch's axis goes in each result.
        chunk_size: How many members a device runs at once. By default, from the traced function.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the finished members. The same call carries on from it.
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function, as in motes.batch(fn)(keys), but is {fn!r:.60}.")
    if chunk_size is not None and not (_is_integer(chunk_size) and chunk_size > 0):
        raise ValueError(f"`chunk_size` must be a positive integer, but is {chunk_size!r:.60}.")
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    def batched(*arguments: Any, **keywords: Any) -> Any:
        given = {"fn": fn, "in_axes": in_axes, "arguments": arguments, "keywords": keywords}
        with usual_settings(), one_version(), devices.following(given):
            job, members = _parted(fn, in_axes, *devices.gathered((arguments, keywords)))
            with Watch("batch", progress, checkpoint, given) as watch:
                found = run_batch(job, members, watch, width=chunk_size)
            return found if out_axes == 0 else _with_axes(found, out_axes)

    return functools.update_wrapper(batched, fn, ("__name__", "__doc__"), ())


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_none(value: Any) -> bool:
    return value is None


def _axis_of_each(axes: Any, tree: PyTree, name: str) -> list[int | None]:
    """For each leaf, from a prefix of the tree."""
    if not all(axis is None or _is_integer(axis) for axis in jax.tree.leaves(axes)):
        raise TypeError(f"`{name}` must hold integers and None, as in (None, 0), but is {axes!r}.")
    try:
        parts = jax.tree.structure(axes, _is_none).flatten_up_to(tree)
    except ValueError as error:
        raise ValueError(
            f"`{name}` is {axes!r:.80}, which does not match what it describes. Give one integer, "
            "or a tuple with an entry for each positional argument or result."
        ) from error
    pairs = zip(jax.tree.leaves(axes, _is_none), parts, strict=True)
    return [axis for axis, part in pairs for _ in jax.tree.leaves(part)]


class _Job(eqx.Module):
    """The user's function, as one of a member's own leaves."""

    fn: Callable[..., Any]
    shared: list[Any]
    """With None in the place of each leaf that is mapped."""
    structure: Any = eqx.field(static=True)

    def __call__(self, *own: Array) -> Any:
        mapped = iter(own)
        leaves = [next(mapped) if leaf is None else leaf for leaf in self.shared]
        arguments, keywords = self.structure.unflatten(leaves)
        return self.fn(*arguments, **keywords)


def _parted(fn: Callable, in_axes: Any, arguments: tuple, keywords: dict) -> tuple[_Job, tuple]:
    axes = _axis_of_each(in_axes, arguments, "in_axes") + [0] * len(jax.tree.leaves(keywords))
    leaves, structure = jax.tree.flatten_with_path((arguments, keywords))
    shared, members, sizes = [], [], {}
    for (path, leaf), axis in zip(leaves, axes, strict=True):
        name = ("arguments" if path[0].idx == 0 else "keywords") + jax.tree_util.keystr(path[1:])
        if axis is None or not (eqx.is_array(leaf) or hasattr(leaf, "__array__")):
            shared.append(_as_shared(leaf, name))
            continue
        leaf = jnp.asarray(leaf if eqx.is_array(leaf) else np.asarray(leaf))
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, and no axis {axis} to map. If all members share "
                "it, pass it by position with None in `in_axes`, or let the function close over it."
            )
        shared.append(None)
        members.append(jnp.moveaxis(leaf, axis, 0) if axis else leaf)
        sizes.setdefault(len(members[-1]), name)
    if not sizes:
        raise ValueError(
            "There is no array to map over. Pass one with a row for each member, such as "
            "jax.random.split(key, count) or motes.Data.stack(series)."
        )
    if len(sizes) > 1:
        found = " and ".join(f"`{name}` has {size:,}" for size, name in sizes.items())
        raise ValueError(
            f"The mapped arrays differ in their number of members: {found}. For what all members "
            "share, put None in `in_axes`. For a list of series, use motes.Data.stack."
        )
    return _Job(fn, shared, structure), tuple(members)


def _as_shared(leaf: Any, name: str) -> Any:
    """What is no array is part of the key of the compiled program."""
    if not eqx.is_array(leaf) and type(leaf).__hash__ is None:
        raise TypeError(
            f"`{name}` is a {type(leaf).__name__}, which compiled code cannot take. For a series "
            "or a frame, pass motes.Data(...) of it."
        )
    return leaf


def _with_axes(found: PyTree, out_axes: Any) -> PyTree:
    leaves, structure = jax.tree.flatten(found)
    axes = _axis_of_each(out_axes, found, "out_axes")
    if None in axes:
        raise ValueError("Every result has a row for each member, so `out_axes` cannot hold None.")
    return structure.unflatten(
        jnp.moveaxis(leaf, 0, axis) if axis and eqx.is_array(leaf) else leaf
        for leaf, axis in zip(leaves, axes, strict=True)
    )
