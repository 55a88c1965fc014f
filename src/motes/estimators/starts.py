"""Several starting points, as one batch."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from motes.core import options
from motes.core.model import Model
from motes.core.parameters import Space, checked
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.runtime import memory
from motes.runtime.tracing import concrete, is_traced

# Drawing starts holds four arrays: the random bits, the normals, the points and their values.
_COPIES = 4


def require_interior(space: Space) -> None:
    if not space.owners():
        raise ValueError(
            "There is nothing to fit. Mark a field of the model with motes.param(), or leave one "
            "out of `fixed`."
        )
    space.require_inside("Start it inside, or hold it with `fixed=`.")
    origin = concrete(space.origin())
    if origin is not None and not np.isfinite(origin).all():
        name = space.coordinate_names()[np.argmin(np.isfinite(origin))]
        raise ValueError(
            f"Parameter `{name}` starts on the edge of its constraint, where no gradient can move "
            "it. Start it inside, or hold it with `fixed=`."
        )


def _from_columns(columns: Mapping[str, Any], space: Space) -> list[Model]:
    values = space.values(space.model)
    if unknown := columns.keys() - values.keys():
        raise ValueError(
            f"`starts` names {sorted(unknown)}, but the free parameters are {list(values)}."
        )
    arrays = {name: jnp.asarray(column, values[name].dtype) for name, column in columns.items()}
    count = max((len(array) for array in arrays.values() if array.ndim), default=0)
    for name, array in arrays.items():
        if array.shape != (count, *values[name].shape):
            raise ValueError(
                f"`starts` gives `{name}` the shape {array.shape}. Give each name the same number "
                f"of values, of shape {values[name].shape}."
            )
    rows = ({name: array[place] for name, array in arrays.items()} for place in range(count))
    return [space.holding((values | row).values()) for row in rows]


def _held(model: Model, space: Space) -> tuple[Model, list[Array]]:
    """The parts of a model that are not free parameters of this space."""
    pairs = zip(space.values(model).values(), space.masks(), strict=True)
    entries = [jnp.where(mask, value, 0) for value, mask in pairs if mask is not None]
    return eqx.filter(model, space.is_free(), inverse=True), entries


def _require_alike(model: Model, space: Space) -> Space:
    both = (model, space.model)
    if len({(jax.tree.structure(one), *map(np.shape, jax.tree.leaves(one))) for one in both}) > 1:
        raise ValueError("Each of `starts` must be of the same class and shapes as `model`.")
    held = [_held(one, space) for one in both]
    if not is_traced(held) and not eqx.tree_equal(*held):
        raise ValueError(
            "Each of `starts` must differ from `model` only in its free parameters. "
            "A fixed entry, or a 0 in a Simplex, must be the same in all."
        )
    return space.about(model)


def origins(starts: Any, space: Space, key: PRNGKeyArray) -> Float[Array, "starts size"]:
    """The starting points that the `starts` argument of `fit` stands for."""
    if isinstance(starts, numbers.Number):
        origin = space.origin()
        shape = (options.whole_number(starts, "starts") - 1, len(origin))
        what, size = f"Drawing {starts:,} starts", _COPIES * shape[0] * memory.size_of(origin)
        memory.require(size, what, "Lower `starts`.", arguments=origin)
        noise = draws.normal(derive(key, Stream.PERTURBATION), shape, origin.dtype)
        scales = jnp.where(space.has_units() & (origin != 0), jnp.abs(origin), 1)
        return jnp.vstack([origin, origin + scales * noise])
    models = _from_columns(starts, space) if isinstance(starts, Mapping) else starts
    if not isinstance(models, list | tuple) or not models:
        raise TypeError(
            "`starts` must be a count, a list of models, or a dict of values by name, as in "
            '{"phi": [0.5, 0.9]}.'
        )
    spaces = [_require_alike(checked(model), space) for model in models]
    for one in spaces:
        require_interior(one)
    return jnp.stack([space.locate(one.model) for one in spaces])
