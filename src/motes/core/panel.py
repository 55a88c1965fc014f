"""Many series that share a model, and the models that have an entry for each of them."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int32

from motes.core import frames
from motes.core.data import Data, ManySeries, all_matched, as_data, require_same_columns
from motes.core.model import Model
from motes.core.parameters import checked, parameters, within

AnyModel = TypeVar("AnyModel", bound=Model)


@final
@jax.tree_util.register_pytree_node_class
class Panel(ManySeries):
    """Independent series of any lengths, for `log_likelihood`, `fit`, `profile` and `posterior`.

    The model's methods describe one series. In the model that goes with a panel, each field named
    in `per_series` has a leading axis with an entry for each series, in the order of `labels`.
    `expand` makes such a model, and `select` takes one series' model out of it.

    Args:
        series: A list, or a dict by label, of anything that `data` takes. They may differ only in
            length, and in the values of their times, inputs and starts.
        per_series: Names of the parameters and constants that differ between series. A module's
            name covers all within it. Everything else is shared.

    This is a pytree of arrays, whose labels are part of its structure.
    """

    labels: tuple[Hashable, ...]
    """The keys of the dict, or the positions in the list."""
    per_series: tuple[str, ...]
    stack: Data
    """All the series, padded to one length."""

    def __init__(
        self, series: Sequence[Any] | Mapping[Any, Any], per_series: str | Iterable[str] = ()
    ) -> None:
        if not isinstance(series, list | tuple | Mapping):
            raise TypeError(
                f"`series` must be a list or a dict of series, but got {type(series).__name__}. "
                "For a long table use Panel.from_frame, and for an array's rows, list(array)."
            )
        if not series:
            raise ValueError("The panel is empty. Give it at least one series.")
        given = series if isinstance(series, Mapping) else dict(enumerate(series))
        self.labels, self.per_series = tuple(given), _names(per_series)
        require_same_columns(given.values())
        self._members: list[Data] | None = []
        for label, one in given.items():
            with naming(label):
                self._members.append(as_data(one))
        self._members = all_matched(self._members)
        self.stack = Data.stack(self._members)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        by: Any,
        observations: Any,
        inputs: Any = None,
        time: Any = None,
        start: Any = None,
        per_series: str | Iterable[str] = (),
    ) -> "Panel":
        """Split a long pandas or Polars table by the labels in the column `by`.

        Series come in the order in which their labels first appear. A list of columns gives tuples
        as labels. `start` is one time for all, or a dict by label. The other arguments are those of
        `Data.from_frame`.
        """
        parts = frames.split(frame, by)
        starts = _by_label(start, tuple(parts), "start") if _is_labelled(start) else None
        series = {}
        for place, (label, part) in enumerate(parts.items()):
            own = start if starts is None else starts[place]
            with naming(label):
                series[label] = Data.from_frame(part, observations, inputs, time, own)
        return cls(series, per_series)

    def __len__(self) -> int:
        return len(self.labels)

    def series(self, label: Hashable) -> Data:
        """One series, for any verb. Inside a JAX transformation it keeps its padding."""
        place = self.place(label)
        return series_at(self, place) if self._members is None else self._members[place]

    def expand(self, model: AnyModel, /, **values: Any) -> AnyModel:
        """The model for this panel, from that of one series.

        Each field in `per_series` is repeated for every series, unless `values` has its entries:
        as a list in the order of `labels`, or as a dict or a pandas series by label.
        """
        leaves, structure = jax.tree.flatten(checked(model))
        places = own_leaves(self, model)
        if strays := values.keys() - places.keys():
            raise ValueError(
                f"`expand` was given {sorted(strays)}, but the per-series arrays are "
                f"{list(places)}. Name a field in the panel's `per_series` to let it differ."
            )
        for name, place in places.items():
            one = jnp.asarray(leaves[place])
            if name not in values:
                leaves[place] = _repeated(one, len(self))
                continue
            given = values[name]
            given = _by_label(given, self.labels, name) if _is_labelled(given) else given
            entries = jnp.asarray(frames.raw_values(given))
            if entries.shape != (len(self), *one.shape):
                raise ValueError(
                    f"`{name}` was given values of shape {entries.shape}. Give one of shape "
                    f"{one.shape} for each of the {len(self)} series."
                )
            leaves[place] = entries.astype(jnp.result_type(entries, one))
        return structure.unflatten(leaves)

    def select(self, model: AnyModel, label: Hashable) -> AnyModel:
        """The ordinary model of one series, from the model for this panel."""
        return model_at(self, conforming(self, model), self.place(label))

    def place(self, label: Hashable) -> int:
        if label not in self.labels:
            raise ValueError(
                f"The panel has no series {label!r}. Give one of its labels: {_few(self.labels)}."
            )
        return self.labels.index(label)

    def tree_flatten(self) -> tuple[tuple[Data], tuple]:
        return (self.stack,), (self.labels, self.per_series)

    @classmethod
    def tree_unflatten(cls, names: tuple, children: Sequence[Data]) -> "Panel":
        panel = object.__new__(cls)
        (panel.labels, panel.per_series), (panel.stack,), panel._members = names, children, None
        return panel

    def __repr__(self) -> str:
        return f"Panel({len(self)} series: {_few(self.labels)}; per_series={self.per_series})"


@contextlib.contextmanager
def naming(label: Hashable) -> Iterator[None]:
    """Say which series an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (in_series(label, str(error)),)
        raise


def in_series(label: Hashable, message: str) -> str:
    return f"In series {label!r}: {message}"


def series_at(panel: Panel, place: Int32[ArrayLike, ""]) -> Data:
    return jax.tree.map(lambda leaf: leaf[place], panel.stack)


def model_at(panel: Panel, model: AnyModel, place: Int32[ArrayLike, ""]) -> AnyModel:
    leaves, structure = jax.tree.flatten(model)
    for position in own_leaves(panel, model).values():
        leaves[position] = jnp.asarray(leaves[position])[place]
    return structure.unflatten(leaves)


def own_leaves(panel: Panel, model: Model) -> dict[str, int]:
    """The places among the model's leaves of the numbers that differ between series, by name."""
    numeric = {
        jax.tree_util.keystr(path).removeprefix("."): place
        for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(model))
        if eqx.is_array_like(leaf) or frames.is_table(leaf)
    }
    for prefix in panel.per_series:
        if not any(within(name, prefix) for name in numeric):
            raise ValueError(
                f"`per_series` names {prefix!r}, which is not a parameter or an array of this "
                f"model. Name some of {list(numeric)}. A field annotated `int`, `bool` or `str` is "
                "static, and can differ between series only if annotated `jax.Array`."
            )
    return {
        name: place
        for name, place in numeric.items()
        if any(within(name, prefix) for prefix in panel.per_series)
    }


def conforming(panel: Panel, model: AnyModel, *, repeats: bool = False) -> AnyModel:
    """The checked model, refused unless it has an entry for each series where it should.

    With `repeats`, a parameter whose shape can only be that of one series is repeated for all.
    """
    leaves, structure = jax.tree.flatten(valid := checked(model))
    constraints = {one.position: one.constraint for one in parameters(valid)}
    for name, place in own_leaves(panel, valid).items():
        shape, constraint = np.shape(leaves[place]), constraints.get(place)
        is_single = not shape or not (constraint is None or constraint.accepts_shape(shape[1:]))
        if is_single and repeats and constraint is not None:
            leaves[place] = _repeated(leaves[place], len(panel))
        elif is_single or shape[0] != len(panel):
            raise ValueError(
                f"`{name}` is in `per_series`, so it must be an array with a leading axis for the "
                f"{len(panel)} series, but it has shape {shape}. From the model of one series, "
                "panel.expand(model) repeats it, and panel.expand(model, name=values) sets it."
            )
    return structure.unflatten(leaves)


def _repeated(value: Array, count: int) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, value.dtype), (count, *value.shape))


def _names(per_series: Any) -> tuple[str, ...]:
    is_many = isinstance(per_series, Iterable) and not isinstance(per_series, str)
    names: tuple = tuple(per_series) if is_many else (per_series,)
    if isinstance(per_series, Mapping) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            '`per_series` must be names of the model\'s fields, as in ("mu", "population"). Their '
            "values go in the model: panel.expand(model, population=...)."
        )
    return names


def _is_labelled(values: Any) -> bool:
    return isinstance(values, Mapping) or frames.index_of(values) is not None


def _by_label(values: Any, labels: tuple[Hashable, ...], name: str) -> list[Any]:
    if absent := [label for label in labels if label not in values]:
        raise ValueError(
            f"`{name}` has no value for the series {_few(absent)}. Give one for each label."
        )
    return [values[label] for label in labels]


def _few(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
