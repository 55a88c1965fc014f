"""Covariates that are known at times of their own."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from motes.core.data import Data
from motes.distributions.base import as_float
from motes.kernels.ancestors import take
from motes.runtime.tracing import concrete


@final
class Covariates(eqx.Module):
    """A table to interpolate linearly. Keep it as a field of the model, and call it at a time.

    Outside its times it gives NaN, which a run reports as a `motes.ModelError`.

    Args:
        values: In any form that `motes.Data` takes, with nothing missing. A dict gives a dict.
        times: Numbers or dates, on the scale of the data's. A date index serves.
    """

    values: PyTree
    times: Float[Array, " rows"]

    def __init__(self, values: Any, times: Any = None) -> None:
        table = values if isinstance(values, Data) and times is None else Data(values, times)
        if table.times is None or table.num_rows < 2:
            raise ValueError("Covariates needs `times`, or a date index, and at least two rows.")
        self.values, self.times = jax.tree.map(as_float, table.observations), table.times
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
        times, time = self.times, as_float(time)
        late = jnp.clip(jnp.searchsorted(times, time, side="right"), 1, len(times) - 1)
        start, gap = times[late - 1], times[late] - times[late - 1]
        share = jnp.clip((time - start) / jnp.where(gap > 0, gap, 1), 0, 1)
        # The first sub-step's time is found by subtraction, and may round to before the first row.
        blur = 4 * jnp.finfo(times.dtype).eps * jnp.maximum(jnp.abs(times[0]), jnp.abs(times[-1]))
        share = jnp.where((time >= times[0] - blur) & (time <= times[-1] + blur), share, jnp.nan)
        ends = take(self.values, late - 1), take(self.values, late)
        return jax.tree.map(lambda a, b: a + share * (b - a), *ends)
