"""The fits in a batch that the first release ran, from their flat leaves.

That release's `FitResult` had these leaves, in this order:

    model, standard_errors, log_likelihood, log_likelihood_error, trace, state,
    verdict, status, num_steps, starts

The state of an offline fit was a point, a verdict, a status and a history.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from motes.estimators.base import FitState, Used
from motes.estimators.results import FitResult, Trace
from motes.numerics.keys import is_key
from motes.runtime import devices
from motes.storage import stored_leaves
from motes.storage.stored_leaves import Leaves, converted, taken


def _filled(template: Any, count: int, value: float = 0) -> Any:
    """Arrays of the template's shapes that hold one value, for a batch of `count` fits."""

    def filled(leaf: Any) -> np.ndarray:
        if is_key(leaf):
            leaf = jax.eval_shape(jax.random.key_data, leaf)
        return np.full((count, *leaf.shape), value, leaf.dtype)

    return jax.tree.map(filled, template)


@converted.register
def _trace(template: Trace, leaves: Leaves) -> Trace:
    values: Any = leaves.popleft()
    parameters = {}
    for name, like in sorted(template.parameters.items()):
        shape = values.shape + like.shape[values.ndim - 1 :]
        # The trace of a fit of many parameters held none of them.
        is_stored = bool(leaves) and leaves[0].shape == shape
        parameters[name] = leaves.popleft() if is_stored else np.full(shape, np.nan, like.dtype)
    return Trace(values, parameters)


@converted.register
def _state(template: FitState, leaves: Leaves) -> FitState:
    point, _termination, _kind, _step, _values = (leaves.popleft() for _ in range(5))
    if leaves.popleft().dtype.kind == "f":  # The history held points ahead of its length.
        leaves.popleft()
    blank = _filled(template, len(point))
    used = _filled(template.used, len(point), Used.FIRST_RELEASE)
    return dataclasses.replace(blank, point=point, used=used)


@converted.register
def _result(template: FitResult, leaves: Leaves) -> FitResult:
    names = [field.name for field in dataclasses.fields(template)]
    stored = [name for name in names[: names.index("starts") + 1] if name != "_size"]
    fields = {name: taken(getattr(template, name), leaves) for name in stored}
    count, details = len(fields["log_likelihood"]), template._details
    assert details is not None
    details = dataclasses.replace(
        _filled(details, count),
        uncertainty=_filled(details.uncertainty, count, np.nan),
        worst=_filled(details.worst, count, -1),
        used=_filled(details.used, count, Used.FIRST_RELEASE),
    )
    return dataclasses.replace(template, **fields, _details=details)


def members(template: FitResult, pieces: list[list[np.ndarray]]) -> list[FitResult]:
    """Each fit in the pieces of a stored batch. `template` is a current fit, or its shapes."""

    def is_stored(leaf: Any) -> bool:
        return eqx.is_array_like(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)

    arrays, rest = eqx.partition(template, is_stored)

    def member(fits: FitResult, place: int) -> FitResult:
        def row(rows: np.ndarray, like: Any) -> Any:
            is_number = isinstance(like, bool | int | float | complex)
            return like if is_number else devices.from_host(rows[place], like)

        return eqx.combine(jax.tree.map(row, fits, arrays), rest)

    batches = [stored_leaves.from_first_release(arrays, piece) for piece in pieces]
    return [member(fits, place) for fits in batches for place in range(len(fits.log_likelihood))]
