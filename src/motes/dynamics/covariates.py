"""Covariates that are known at times of their own, and interpolated linearly between them."""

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
        values: The table, in any form that `motes.Data` takes, with nothing missing. If it is a
            dict, a call returns a dict.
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
        """The values at this time, interpolated between the two rows around it."""
        time, error = time_and_error(time, self.times.dtype)
        at = functools.reduce(lambda fn, _: jax.vmap(fn), time.shape, self._at)
        return at(time, jnp.broadcast_to(error, time.shape))

    def _at(self, time: Array, error: Array) -> PyTree:
        times, errors = self.times, self.time_errors

        def time_since(row: Array) -> Array:
            return ((time - serial.read(times, row)) + error) - serial.read(errors, row)

        # Rounding may give several rows one time. Their rounding errors then tell them apart.
        row_before = _last_reached(lambda row: time_since(row) >= 0, len(times) - 1)
        elapsed, remaining = time_since(row_before), -time_since(row_before + 1)
        gap = elapsed + remaining
        fraction = jnp.clip(elapsed / jnp.where(gap > 0, gap, 1), 0, 1)
        # A time that was worked out in the working precision may round to just beyond either end.
        magnitude = jnp.maximum(jnp.abs(times[0]), jnp.abs(times[-1]))
        tolerance = jnp.minimum(4 * jnp.finfo(times.dtype).eps * magnitude, gap / 2)
        fraction = jnp.where(jnp.minimum(elapsed, remaining) >= -tolerance, fraction, jnp.nan)
        # XLA would fuse a dynamic slice into the loop over particles, but does not fuse a gather.
        ends = take(self.values, row_before), take(self.values, row_before + 1)
        return jax.tree.map(lambda a, b: a + fraction * (b - a), *ends)


def time_and_error(time: Any, dtype: Any) -> tuple[Array, Array]:
    """A time in the working precision, and its rounding error as far as that can be known."""
    if not isinstance(time, jax.Array) and not is_traced(time):
        exact = np.asarray(time, np.float64)
        high = exact.astype(dtype)
        return jnp.asarray(high), jnp.asarray((exact - high).astype(dtype))
    error, high = error_of(time), rounded(as_float(time))
    # Within a sub-step, arithmetic on a time keeps its error, and this difference gives it.
    return high, lax.stop_gradient(as_float(time) - high if error is None else error)


def _last_reached(is_reached: Callable[[Array], Array], count: int) -> Array:
    """The last of `count` rows that a time has reached, or else 0, found by bisection.

    The body is kept small enough for XLA on CPU to compile the loop as a whole.
    """

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, row = state
        further = lax.min(row + stride, np.int32(count - 1))
        return stride >> 1, lax.select(is_reached(further), further, row)

    first = jnp.int32(1 << count.bit_length() >> 1), jnp.int32(0)
    return lax.while_loop(lambda state: state[0] > 0, halve, first)[1]


def _require_resolved(table: Data) -> None:
    """Refuse times so close together that a float and its rounding error cannot separate them."""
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
