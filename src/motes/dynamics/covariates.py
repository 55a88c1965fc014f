"""Covariates that are known at times of their own."""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from motes.core.data import Data
from motes.core.exact_time import rounded
from motes.core.timeline import error_of
from motes.distributions.base import as_float
from motes.numerics import serial
from motes.numerics.ancestors import take
from motes.runtime.tracing import concrete, is_traced


@final
class Covariates(eqx.Module):
    """A table to interpolate linearly. Keep it as a field of the model, and call it at a time.

    Outside its times it gives NaN, which a run reports as a `motes.ModelError`. Called with
    `step.time`, it uses that time as it was before rounding.

    Args:
        values: In any form that `motes.Data` takes, with nothing missing. A dict gives a dict.
        times: Numbers or dates, on the scale of the data's. A date index serves.
    """

    values: PyTree
    times: Float[Array, " rows"]
    time_errors: Float[Array, " rows"]

    def __init__(self, values: Any, times: Any = None) -> None:
        table = values if isinstance(values, Data) and times is None else Data(values, times)
        if table.times is None or table.time_errors is None or table.num_rows < 2:
            raise ValueError("Covariates needs `times`, or a date index, and at least two rows.")
        self.values, self.times = jax.tree.map(as_float, table.observations), table.times
        self.time_errors = table.time_errors
        _require_resolved(table)
        for path, leaf in jax.tree.leaves_with_path(self.values):
            if (host := concrete(leaf)) is not None and len(gaps := np.argwhere(np.isnan(host))):
                raise ValueError(
                    f"`values{jax.tree_util.keystr(path)}` is missing in row {gaps[0, 0]}, in time "
                    "order. Drop that row, or fill it."
                )

    @classmethod
    def from_frame(cls, frame: Any, values: Any, time: Any = None) -> "Covariates":
        """Pick columns, as `motes.Data.from_frame` does."""
        return cls(Data.from_frame(frame, values, time=time))

    def __call__(self, time: ArrayLike) -> PyTree:
        """A row of the values at this time."""
        time, error = _in_two_words(time, self.times.dtype)
        at = functools.reduce(lambda fn, _: jax.vmap(fn), time.shape, self._at)
        return at(time, jnp.broadcast_to(error, time.shape))

    def _at(self, time: Array, error: Array) -> PyTree:
        times, errors = self.times, self.time_errors

        def since(row: Array) -> Array:
            return ((time - serial.read(times, row)) + error) - serial.read(errors, row)

        # Rounding may give several rows one time. Their errors, which rise, then tell them apart.
        early = _last_reached(lambda row: since(row) >= 0, len(times) - 1)
        passed, left = since(early), -since(early + 1)
        gap = passed + left
        share = jnp.clip(passed / jnp.where(gap > 0, gap, 1), 0, 1)
        # A time that was worked out in the working precision may round to just beyond either end.
        size = jnp.maximum(jnp.abs(times[0]), jnp.abs(times[-1]))
        blur = jnp.minimum(4 * jnp.finfo(times.dtype).eps * size, gap / 2)
        share = jnp.where(jnp.minimum(passed, left) >= -blur, share, jnp.nan)
        # XLA would fuse a dynamic slice into the loop over particles, and a gather it does not.
        ends = take(self.values, early), take(self.values, early + 1)
        return jax.tree.map(lambda a, b: a + share * (b - a), *ends)


def _in_two_words(time: Any, dtype: Any) -> tuple[Array, Array]:
    """A time, and what rounding took from it as far as that can be known."""
    if not isinstance(time, jax.Array) and not is_traced(time):
        exact = np.asarray(time, np.float64)
        high = exact.astype(dtype)
        return jnp.asarray(high), jnp.asarray((exact - high).astype(dtype))
    error, high = error_of(time), rounded(as_float(time))
    # Within a sub-step, arithmetic on a time keeps its error, and this difference gives it.
    return high, lax.stop_gradient(as_float(time) - high if error is None else error)


def _last_reached(is_reached: Callable[[Array], Array], count: int) -> Array:
    """The last of so many rows that a time has reached, or else 0, by bisection.

    The body is kept small enough for XLA on CPU to compile the loop as a whole.
    """

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, row = state
        further = lax.min(row + stride, np.int32(count - 1))
        return stride >> 1, lax.select(is_reached(further), further, row)

    first = jnp.int32(1 << count.bit_length() >> 1), jnp.int32(0)
    return lax.while_loop(lambda state: state[0] > 0, halve, first)[1]


def _require_resolved(table: Data) -> None:
    words: Any = table.times, table.time_errors, table.time_residuals
    if is_traced(words):
        return
    times, errors, residuals = (np.asarray(word, np.float64) for word in words)
    gaps = np.diff(times) + np.diff(errors) + np.diff(residuals)
    if np.abs(residuals).max() > 1e-2 * gaps.min():
        raise ValueError(
            f"The times of the Covariates are as little as {gaps.min():.3g} apart, which is lost "
            f"in rounding so far from zero as {times[-1]:.6g}. Subtract one starting time from "
            "these and from the data's."
        )
