"""Parameters on the edge of their constraint: naming them, and stopping their derivatives.

The root or the logarithm of a held 0 has no finite derivative. The likelihood's gradient is taken
in whole arrays, and an array with one NaN in its gradient fails the run. So the derivative has to
be stopped inside the model's own methods, before any estimator of the gradient sees it.
"""

import dataclasses
import functools
from typing import Any

import jax

from motes.core.model import Model
from motes.core.parameters import parameters
from motes.runtime.tracing import concrete, masked_stop_gradient


def edge_note(model: Model) -> str:
    """A sentence to follow the message of a failed run, if some parameter lies on an edge."""
    leaves = jax.tree.leaves(model)
    names = [
        f"`{name}`"
        for name, place, constraint in parameters(model)
        if (host := concrete(leaves[place])) is not None and not constraint.contains(host)
    ]
    if not names:
        return ""
    return (
        f" The cause may be that {' and '.join(names)} {'lies' if len(names) == 1 else 'lie'} on "
        "the edge of a constraint. Try a value inside it."
    )


def _recast(model: Model, cls: type) -> Any:
    copy = object.__new__(cls)
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, getattr(model, field.name))
    return copy


def _gated(model: Model) -> Model:
    leaves, structure = jax.tree.flatten(model)
    for _, place, constraint in parameters(model):
        leaves[place] = masked_stop_gradient(leaves[place], ~constraint.on_edge(leaves[place]))
    return structure.unflatten(leaves)


@functools.cache
def _gating_class(cls: Any) -> type:
    def law(name: str) -> Any:
        return lambda self, *arguments: getattr(_gated(_recast(self, cls)), name)(*arguments)

    methods = {name: law(name) for name in ("initial", "transition", "observation")}
    return type(cls)(cls.__name__, (cls,), methods)


def with_constant_edges(model: Model) -> Model:
    """The same model, whose laws have a derivative of 0 in each entry that lies on an edge."""
    return _recast(model, _gating_class(type(model)))
