"""Finding a model's parameters, checking them, and laying them out as one unconstrained vector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from motes.core.constraints import Constraint, Real
from motes.core.frames import is_table
from motes.core.model import CONSTRAINT, Model, as_parameter
from motes.runtime.tracing import concrete


class Parameter(NamedTuple):
    """One array to estimate."""

    name: str
    position: int
    """Its place among the model's leaves."""
    constraint: Constraint


def _constraints(node: Any, inherited: Constraint | None) -> list[Constraint | None]:
    """The constraint on each leaf, or None for a constant. The innermost mark decides."""
    children, _ = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda item: item is not node)
    if len(children) == 1 and not children[0][0]:
        return [inherited]
    marks = {}
    if dataclasses.is_dataclass(node):
        marks = {field.name: field.metadata.get(CONSTRAINT) for field in dataclasses.fields(node)}
    return [
        constraint
        for path, child in children
        for constraint in _constraints(child, marks.get(getattr(path[0], "name", "")) or inherited)
    ]


_found: dict[Any, tuple[Parameter, ...]] = {}


def _marked(model: Model, structure: Any) -> tuple[Parameter, ...]:
    """Every leaf under a `param` field. Remembered, because each call of a verb asks."""
    if structure not in _found:
        paths = [path for path, _ in jax.tree.leaves_with_path(model)]
        _found[structure] = tuple(
            Parameter(jax.tree_util.keystr(path).removeprefix("."), position, constraint)
            for position, (path, constraint) in enumerate(
                zip(paths, _constraints(model, None), strict=True)
            )
            if constraint is not None
        )
    return _found[structure]


def parameters(model: Model) -> tuple[Parameter, ...]:
    """The model's parameters, in the order of its fields."""
    leaves, structure = jax.tree.flatten(model)
    return tuple(
        one for one in _marked(model, structure) if eqx.is_inexact_array(leaves[one.position])
    )


def checked(model: Any) -> Model:
    """The model with its parameters as float arrays, refused if one is outside its constraint."""
    if not isinstance(model, Model):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        remedy = "The model is the first argument."
        if isinstance(model, type):
            remedy = "Call it with its parameters' values."
        elif isinstance(getattr(model, "model", None), Model):
            remedy = "Pass its `.model`."
        raise TypeError(
            f"`model` must be an instance of a subclass of motes.Model, but got {got}. {remedy}"
        )
    leaves, structure = jax.tree.flatten(model)
    for name, position, constraint in _marked(model, structure):
        value = leaves[position]
        # `eqx.tree_at` skips a field's converter. Integers deep in a module are its own business.
        if isinstance(value, float) or eqx.is_inexact_array(value) or name.isidentifier():
            value = leaves[position] = as_parameter(value)
        if isinstance(value, str) and name.isidentifier():
            raise TypeError(f"Parameter `{name}` must be a number or an array, but is {value!r}.")
        if isinstance(value, jax.Array) and eqx.is_inexact_array(value):
            _check_value(name, value, constraint)
    # A pandas or Polars constant would be taken for part of the program, and fail to hash.
    return structure.unflatten(jnp.asarray(np.asarray(x)) if is_table(x) else x for x in leaves)


def _check_value(name: str, value: Array, constraint: Constraint) -> None:
    host = concrete(value)
    if not constraint.accepts_shape(value.shape):
        problem = f"has shape {value.shape}"
    elif host is not None and not (np.isfinite(host).all() and constraint.contains(host)):
        problem = f"is {np.array2string(host, threshold=20)}"
    else:
        return
    raise ValueError(
        f"Parameter `{name}` must be {constraint.requirement()}, but {problem}. "
        "Change its value, or the constraint in its motes.param(...)."
    )


@functools.cache
def _free_shape(constraint: Constraint, shape: tuple[int, ...]) -> tuple[int, ...]:
    return jax.eval_shape(constraint.unconstrain, jax.ShapeDtypeStruct(shape, jnp.float32)).shape


def within(name: str, prefix: str) -> bool:
    """Whether `prefix` names this parameter, or a module or container that holds it."""
    return name == prefix or name.startswith((f"{prefix}.", f"{prefix}["))


class Space(eqx.Module):
    """The free parameters of a model, as one vector on the unconstrained scale."""

    model: Model
    free: tuple[Parameter, ...] = eqx.field(static=True)
    pinned: int | None = eqx.field(static=True)
    """The place of one entry that keeps the model's value, and is left out of the vector."""

    def __init__(
        self, model: Model, fixed: str | Iterable[str] = (), pinned: int | None = None
    ) -> None:
        known = parameters(model)
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        for prefix in fixed:
            if not any(within(one.name, prefix) for one in known):
                raise ValueError(
                    f"`fixed` names {prefix!r}, which is not a parameter of this model. "
                    f"Its parameters are {[one.name for one in known]}."
                )
        self.model, self.pinned = model, pinned
        self.free = tuple(one for one in known if not any(within(one.name, p) for p in fixed))

    def values(self, model: Model) -> dict[str, Array]:
        """The natural values of the free parameters in a model like this one, by name."""
        leaves = jax.tree.leaves(model)
        return {one.name: leaves[one.position] for one in self.free}

    def pieces(self) -> list[Array]:
        """Each free parameter of the model on the unconstrained scale."""
        values = self.values(self.model)
        return [one.constraint.unconstrain(values[one.name]) for one in self.free]

    def origin(self) -> Float[Array, " size"]:
        """The point that stands for the model as given."""
        whole = self.join(self.pieces())
        return whole if self.pinned is None else jnp.delete(whole, self.pinned)

    def _shapes(self) -> list[tuple[int, ...]]:
        values = self.values(self.model)
        return [_free_shape(one.constraint, values[one.name].shape) for one in self.free]

    def owners(self) -> list[Parameter]:
        """The parameter that each entry of the vector belongs to."""
        pairs = zip(self.free, self._shapes(), strict=True)
        owners = [one for one, shape in pairs for _ in range(math.prod(shape))]
        return [one for place, one in enumerate(owners) if place != self.pinned]

    def has_units(self) -> np.ndarray:
        """Which entries are on the user's own scale. The rest are logarithms, logits or ratios."""
        return np.array([isinstance(one.constraint, Real) for one in self.owners()], bool)

    def epsilon(self) -> float:
        """The relative precision of the coarsest arithmetic that a parameter goes through."""
        dtypes = [
            jnp.result_type(float),
            *(leaf.dtype for leaf in self.values(self.model).values()),
        ]
        return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def is_free(self) -> PyTree[bool]:
        """For each leaf of the model, whether it is being estimated."""
        structure, places = jax.tree.structure(self.model), {one.position for one in self.free}
        return structure.unflatten(place in places for place in range(structure.num_leaves))

    def holding(self, values: Iterable[Array]) -> Model:
        """The model with these natural values, in the order of the free parameters."""
        leaves, structure = jax.tree.flatten(self.model)
        for one, value in zip(self.free, values, strict=True):
            leaves[one.position] = value
        return structure.unflatten(leaves)

    def named(self, values: dict[str, Array]) -> Model:
        """The model with these natural values, by name."""
        return self.holding(values[one.name] for one in self.free)

    def split(self, point: Float[Array, " size"]) -> list[Array]:
        """A vector in the shapes of `pieces`, with no entry pinned."""
        ends = itertools.accumulate(map(math.prod, shapes := self._shapes()))
        pairs = zip(shapes, ends, strict=True)
        return [point[end - math.prod(shape) : end].reshape(shape) for shape, end in pairs]

    def join(self, pieces: list[Array]) -> Float[Array, " size"]:
        return jnp.concatenate([piece.ravel() for piece in pieces]).astype(float)

    def from_pieces(self, pieces: list[Array]) -> Model:
        leaves = jax.tree.leaves(self.model)
        return self.holding(
            one.constraint.constrain(piece.astype(leaves[one.position].dtype))
            for one, piece in zip(self.free, pieces, strict=True)
        )

    def at(self, point: Float[Array, " size"]) -> Model:
        """The model at this point."""
        if self.pinned is not None:
            point = jnp.insert(point, self.pinned, self.join(self.pieces())[self.pinned])
        return self.from_pieces(self.split(point))

    def about(self, model: Model) -> "Space":
        """The same parameters, of a model like this one."""
        return eqx.tree_at(lambda space: space.model, self, model)


def entry_names(values: dict[str, Any]) -> list[str]:
    """A name for each entry of each array."""
    return [
        name + (str(list(entry)) if entry else "")
        for name, value in values.items()
        for entry in np.ndindex(value.shape)
    ]
