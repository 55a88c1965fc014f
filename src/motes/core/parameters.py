"""Finding a model's parameters, checking them, and laying them out as one unconstrained vector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from motes.core.charts import Mask, above_zero, chart, with_remainders
from motes.core.constraints import Constraint, Real, Simplex
from motes.core.entries import covering_names, selected
from motes.core.entries import entry_names as entry_names
from motes.core.frames import is_table
from motes.core.model import CONSTRAINT, Model, as_parameter
from motes.runtime.tracing import concrete, is_traced


class Parameter(NamedTuple):
    """One array to estimate."""

    name: str
    position: int
    """Its place among the model's leaves."""
    constraint: Constraint


class _Mark(NamedTuple):
    """What the fields around a leaf say of it."""

    constraint: Constraint | None = None
    """None for a constant. The innermost `param` decides."""
    holds_arrays: bool = True
    """Whether a Python float here is meant as an array, and is not a setting of some module."""


def _marks(node: Any, inherited: _Mark) -> list[_Mark]:
    children, _ = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda item: item is not node)
    if len(children) == 1 and not children[0][0]:
        return [inherited]
    if isinstance(node, eqx.nn.StateIndex | eqx.nn.State):  # Such as BatchNorm's statistics.
        inherited = _Mark()
    own = {}
    for field in dataclasses.fields(node) if dataclasses.is_dataclass(node) else ():
        constraint = field.metadata.get(CONSTRAINT)
        holds_arrays = constraint is not None or "array" in str(field.type).lower()
        own[field.name] = _Mark(constraint or inherited.constraint, holds_arrays)
    return [
        mark
        for path, child in children
        for mark in _marks(child, own.get(getattr(path[0], "name", ""), inherited))
    ]


@functools.lru_cache(maxsize=256)
def _marked(structure: Any) -> tuple[tuple[Parameter, bool], ...]:
    """Every leaf under a `param` field, and whether it holds arrays. Each call of a verb asks."""
    model = structure.unflatten(range(structure.num_leaves))
    pairs = zip(jax.tree.leaves_with_path(model), _marks(model, _Mark()), strict=True)
    return tuple(
        (Parameter(jax.tree_util.keystr(path).removeprefix("."), place, mark.constraint), mark[1])
        for (path, place), mark in pairs
        if mark.constraint is not None
    )


def _is_setting(value: Any, holds_arrays: bool) -> bool:
    """Whether this is a module's Python float, such as a dropout rate, even under `jit`."""
    is_python = type(value) is float or (is_traced(value) and value.weak_type and not value.ndim)
    return is_python and not holds_arrays


def parameters(model: Model) -> tuple[Parameter, ...]:
    """The model's parameters, in the order of its fields."""
    leaves, structure = jax.tree.flatten(model)
    return tuple(
        one
        for one, holds_arrays in _marked(structure)
        if eqx.is_inexact_array(leaves[one.position])
        and not _is_setting(leaves[one.position], holds_arrays)
    )


def checked(model: Any) -> Model:
    """The model with its parameters as float arrays, refused if one is outside its constraint.

    A value on the edge is let through. Whatever would move it has to refuse it.
    """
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
    for (name, position, constraint), holds_arrays in _marked(structure):
        if _is_setting(value := leaves[position], holds_arrays):
            continue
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
    elif host is not None and not (np.isfinite(host).all() and constraint.admits(host)):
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


def _named_entries(model: Model, fixed: str | Iterable[str]) -> dict[str, np.ndarray]:
    """For each parameter, the entries that `fixed` names."""
    leaves = jax.tree.leaves(model)
    named = {one.name: np.zeros(leaves[one.position].shape, bool) for one in parameters(model)}
    for text in [fixed] if isinstance(fixed, str) else fixed:
        if whole := [name for name in named if within(name, text)]:
            named |= {name: np.ones_like(named[name]) for name in whole}
        elif owner := next((name for name in named if str(text).startswith(f"{name}[")), None):
            named[owner] |= selected(text, owner, named[owner].shape)
        else:
            raise ValueError(
                f"`fixed` names {text!r}, which is not a parameter of this model, nor an entry of "
                f"one. Its parameters are {list(named)}."
            )
    return named


class Hold(NamedTuple):
    """The entries of a free parameter that keep the model's values."""

    entries: tuple[int, ...]
    """Their places in the flattened array."""
    is_structural: bool
    """Whether they are just the zeros of a `Simplex`, and what those determine."""
    hides_zeros: bool
    """Whether this is a traced `Simplex`, whose zeros are not known until the program runs."""


def _hold(one: Parameter, named: np.ndarray, value: Array, holds_zeros: bool) -> Hold | None:
    """What is held of a parameter of which `fixed` names these entries, if anything is."""
    has_zeros = holds_zeros and isinstance(one.constraint, Simplex)
    if not (has_zeros or named.any()):
        return None
    host, own = concrete(value), chart(one.constraint)
    zeros = host == 0 if has_zeros and host is not None else np.zeros_like(named)
    held, hides_zeros = own.implied(one.name, named | zeros, host), has_zeros and host is None
    is_structural = np.array_equal(held, own.implied(one.name, zeros, host))
    entries = tuple(np.flatnonzero(held).tolist())
    return Hold(entries, is_structural, hides_zeros) if entries or hides_zeros else None


class Space(eqx.Module):
    """The free entries of a model's parameters, as one vector on the unconstrained scale.

    Args:
        model: It gives the start, and the values of whatever is held.
        fixed: Names of modules, parameters, rows or entries to hold.
        holds_zeros: Whether the zeros of a `Simplex` are held too.
    """

    model: Model
    free: tuple[Parameter, ...] = eqx.field(static=True)
    """The parameters of which some entry varies."""
    holds: tuple[Hold | None, ...] | None = eqx.field(static=True, default=None)
    """What is held of each of those. It is None if all of them vary whole."""

    def __init__(
        self, model: Model, fixed: str | Iterable[str] = (), *, holds_zeros: bool = True
    ) -> None:
        named, leaves, holds = _named_entries(model, fixed), jax.tree.leaves(model), {}
        for one in parameters(model):
            entries = named[one.name]
            if not entries.all():
                hold = _hold(one, entries, leaves[one.position], holds_zeros)
                if hold is None or len(hold.entries) < entries.size:
                    holds[one] = hold
        self.model, self.free = model, tuple(holds)
        self.holds = tuple(holds.values()) if any(holds.values()) else None

    def _parts(self) -> list[tuple[Parameter, Array, Hold | None]]:
        holds = self.holds or [None] * len(self.free)
        return list(zip(self.free, self.values(self.model).values(), holds, strict=True))

    def held(self) -> dict[str, np.ndarray]:
        """For each free parameter, the entries that are known to be held."""
        return {one.name: _known(value, hold) for one, value, hold in self._parts()}

    def masks(self) -> list[Mask | None]:
        """As `held`, with the zeros of a traced `Simplex`, and None for what varies whole."""
        return [_mask(value, hold) for _, value, hold in self._parts()]

    def holds_entries(self) -> bool:
        """Whether part of a parameter is held, other than by the zeros of a `Simplex`."""
        return any(hold and not hold.is_structural for hold in self.holds or ())

    @property
    def fixed(self) -> tuple[str, ...]:
        """The names of all that is held, in the model's order. They rebuild this space."""
        held = self.held()
        return tuple(
            name
            for one in parameters(self.model)
            for name in covering_names(one.name, held.get(one.name, np.ones((), bool)))
        )

    def values(self, model: Model) -> dict[str, Array]:
        """The natural values of the free parameters in a model like this one, by name."""
        leaves = jax.tree.leaves(model)
        return {one.name: leaves[one.position] for one in self.free}

    def names(self) -> tuple[str, ...]:
        """The natural entries that vary. Those that a constraint ties together all count."""
        held = self.held()
        flags = (flag for mask in held.values() for flag in ~mask.ravel())
        return tuple(itertools.compress(entry_names(held), flags))

    def entries(self, model: Model) -> Float[Array, " entries"]:
        """The values of `names` in a model like this one."""
        pairs = zip(self.values(model).values(), self.held().values(), strict=True)
        return self.join([value[~held] if held.any() else value for value, held in pairs])

    def with_entries(self, entries: Float[Array, " entries"]) -> Model:
        """The model with these values of `names`, whether or not they meet the constraints."""
        masks = self.held().values()
        pieces = _split(entries, [(int(np.sum(~held)),) for held in masks])

        def filled(value: Array, piece: Array, held: np.ndarray) -> Array:
            piece = piece.astype(value.dtype)
            if not held.any():
                return piece.reshape(value.shape)
            return jnp.where(held, value, _scattered(piece, ~held))

        return self.holding(map(filled, self.values(self.model).values(), pieces, masks))

    def _live(self) -> list[np.ndarray]:
        """Which of each constraint's own coordinates are in the vector."""
        return [
            np.asarray(chart(one.constraint).live(_known(value, hold)))
            if hold
            else np.ones(_free_shape(one.constraint, value.shape), bool)
            for one, value, hold in self._parts()
        ]

    def places(self) -> np.ndarray:
        """Where each coordinate lies in the vector of a space that frees these parameters whole."""
        return np.flatnonzero(np.concatenate([live.ravel() for live in self._live()]))

    def idle(self) -> Bool[Array, " size"]:
        """The coordinates that move nothing, since they stand for zeros of a traced `Simplex`."""
        pieces = [
            jnp.zeros(live.shape) if mask is None else ~jnp.asarray(chart(kind).live(mask))
            for (_, _, kind), mask, live in zip(self.free, self.masks(), self._live(), strict=True)
        ]
        return self.join(pieces)[self.places()] > 0

    def owners(self) -> list[Parameter]:
        """The parameter that each coordinate belongs to."""
        pairs = zip(self.free, self._live(), strict=True)
        return [one for one, live in pairs for _ in range(live.sum())]

    def coordinate_names(self) -> tuple[str, ...]:
        """The natural entry that best names each coordinate."""
        names = []
        for (one, value, _), live in zip(self._parts(), self._live(), strict=True):
            every = np.array(entry_names({one.name: value}), object).reshape(value.shape)
            names.extend(chart(one.constraint).by_coordinate(every)[live])
        return tuple(names)

    def has_units(self) -> np.ndarray:
        """Which coordinates are on the user's own scale. The rest are logs, logits or ratios."""
        return np.array([isinstance(one.constraint, Real) for one in self.owners()], bool)

    def epsilon(self) -> float:
        """The relative precision of the coarsest arithmetic that a parameter goes through."""
        dtypes = [
            jnp.result_type(float),
            *(leaf.dtype for leaf in self.values(self.model).values()),
        ]
        return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def is_free(self) -> PyTree[bool]:
        """For each leaf of the model, whether any of it is being estimated."""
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
        """The coordinates of each free parameter. They are flat if part of it is held."""
        return _split(point, [live.shape if live.all() else (live.sum(),) for live in self._live()])

    def join(self, pieces: list[Array]) -> Float[Array, " size"]:
        return jnp.concatenate([piece.ravel() for piece in pieces] or [jnp.zeros(0)]).astype(float)

    def from_pieces(self, pieces: list[Array], masks: Sequence[Mask | None] = ()) -> Model:
        """The model at these coordinates. Any `masks` take the place of this space's own."""

        def value(one: Parameter, given: Array, piece: Array, live: Mask, mask: Any) -> Array:
            free = (piece if live.all() else _scattered(piece, live)).astype(given.dtype)
            if mask is not None:
                return chart(one.constraint).constrain(free, given, mask)
            whole = one.constraint.constrain(free)
            return above_zero(whole) if isinstance(one.constraint, Simplex) else whole

        given, masks = self.values(self.model).values(), masks or self.masks()
        return self.holding(map(value, self.free, given, pieces, self._live(), masks))

    def at(self, point: Float[Array, " size"]) -> Model:
        """The model at this point."""
        return self.from_pieces(self.split(point))

    def locate(self, model: Model) -> Float[Array, " size"]:
        """The point of a model like this one. It is not finite if a free entry is on an edge."""

        def piece(one: Parameter, value: Array, live: Mask, mask: Mask | None) -> Array:
            if mask is None:
                return one.constraint.unconstrain(value)
            return chart(one.constraint).unconstrain(value, mask)[live]

        values = self.values(model).values()
        return self.join(list(map(piece, self.free, values, self._live(), self.masks())))

    def origin(self) -> Float[Array, " size"]:
        """The point that stands for the model as given."""
        return self.locate(self.model)

    def about(self, model: Model) -> "Space":
        """The same free entries, of a model like this one, which gives the held values."""
        return eqx.tree_at(lambda space: space.model, self, model)

    def require_inside(self, remedy: str) -> None:
        """Refuse a parameter that is to vary, and lies on the edge of its constraint."""
        for one, value, hold in self._parts():
            if (host := concrete(value)) is None:
                continue
            if hold is None or isinstance(one.constraint, Simplex):
                is_inside = one.constraint.contains(host)
            else:
                free = concrete(chart(one.constraint).unconstrain(value, _known(value, hold)))
                is_edge = one.constraint.on_edge(host) & ~_known(value, hold)
                is_inside = not is_edge.any() and (free is None or np.isfinite(free).all())
            if not is_inside:
                raise ValueError(
                    f"Parameter `{one.name}` must be {one.constraint.requirement()}, but is "
                    f"{np.array2string(host, threshold=20)}. On the edge of its constraint it "
                    f"cannot vary. {remedy}"
                )


def _known(value: Array, hold: Hold | None) -> np.ndarray:
    held = np.zeros(value.size, bool)
    held[list(hold.entries if hold else ())] = True
    return held.reshape(value.shape)


def _mask(value: Array, hold: Hold | None) -> Mask | None:
    if hold is None:
        return None
    held = _known(value, hold)
    return with_remainders((value == 0) | held) if hold.hides_zeros else held


def _split(vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    pairs = zip(shapes, itertools.accumulate(map(math.prod, shapes)), strict=True)
    return [vector[end - math.prod(shape) : end].reshape(shape) for shape, end in pairs]


def _scattered(piece: Array, chosen: Mask) -> Array:
    """An array with this piece at the chosen entries, and 0 elsewhere."""
    return jnp.zeros(chosen.shape, piece.dtype).at[chosen].set(piece)
