"""The M-step in closed form, from a model's own `sufficient_statistics` and `m_step`."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.parameters import Space, parameters
from motes.core.timeline import Row
from motes.estimators.objective import Objective, Theta
from motes.smoothers.sums import term_of

_STATISTICS, _M_STEP = "sufficient_statistics", "m_step"


def statistics(model: Any, parent: PyTree, x: PyTree, row: Row) -> PyTree:
    return term_of(model.sufficient_statistics, model, parent, x, row)


def _values(space: Space, model: Any, mean: PyTree) -> dict[str, Any]:
    """The new parameter values by name, as the model's `m_step` gives them."""
    fixed = {parameter.name for parameter in parameters(model)} - {
        parameter.name for parameter in space.free
    }
    takes_fixed = "fixed" in inspect.signature(model.m_step).parameters
    values = model.m_step(mean, fixed=frozenset(fixed)) if takes_fixed else model.m_step(mean)
    if not isinstance(values, dict):
        raise TypeError(
            f"`m_step` must return a dict of new values by name, but gave {type(values).__name__}."
        )
    return {name: value for name, value in values.items() if not (takes_fixed and name in fixed)}


def m_step(space: Space, point: Theta, mean: PyTree) -> Theta:
    """The maximiser, given the mean statistics. It is not finite if it breaks a constraint."""
    model = space.at(point)
    values, old = _values(space, model, mean), space.values(model)
    new = (
        jnp.asarray(values[name], value.dtype).reshape(value.shape) for name, value in old.items()
    )
    return space.locate(space.holding(new))


def _depth(model: Model, method: str) -> int | None:
    """The place, in the model's method resolution order, of the class that defines this method."""
    return next((n for n, base in enumerate(type(model).__mro__) if method in vars(base)), None)


def is_available(objective: Objective) -> bool:
    """Whether the model has a closed form for just the parameters that are free."""
    model: Any = objective.call.model
    space, timeline = objective.space, objective.call.timeline
    statistics_depth, m_step_depth = _depth(model, _STATISTICS), _depth(model, _M_STEP)
    if (statistics_depth is None) != (m_step_depth is None):
        raise TypeError(f"A model needs both `{_STATISTICS}` and `{_M_STEP}`, or neither.")
    if statistics_depth is None or m_step_depth is None or space.holds_entries():
        return False
    # A subclass that changes a law inherits statistics that were written for another model.
    if any(
        (_depth(model, law) or 0) < min(statistics_depth, m_step_depth)
        for law in ("transition", "observation")
    ):
        return False
    x, row = laws.any_state(model, timeline), timeline.row(0)
    y = laws.conform(row.y, laws.observation(model, x, row.step).template())
    if jax.eval_shape(lambda: model.sufficient_statistics(x, x, y, row.step)) is None:
        return False
    shapes = jax.eval_shape(lambda: _values(space, model, statistics(model, x, x, row)))
    known, free = {parameter.name for parameter in parameters(model)}, space.values(model)
    if unknown := shapes.keys() - known:
        raise ValueError(
            f"`m_step` sets {sorted(unknown)}, but the parameters are {sorted(known)}."
        )
    for name, value in free.items():
        if name not in shapes or getattr(shapes[name], "size", None) != value.size:
            raise ValueError(
                f"`m_step` must give `{name}` a value of shape {value.shape}. Set it there, hold "
                "it with `fixed=`, or pass closed_form=False."
            )
    # A joint maximiser need not be the maximiser once one of its parameters is fixed.
    return shapes.keys() == free.keys()
