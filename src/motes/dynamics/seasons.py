"""Periodic cubic B-splines (de Boor 1978), for a rate that varies smoothly with the season.

With d the distance from a basis function's centre, in units of the spacing of the knots:

    B(d) = (max(2 - d, 0)^3 - 4 max(1 - d, 0)^3) / 6
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from motes.core import options
from motes.distributions.marks import seamless
from motes.dynamics.covariates import time_and_error


def _spline(distance: Array) -> Array:
    return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6


@seamless
def seasonal_basis(time: ArrayLike, size: int, *, period: float) -> Float[Array, "... size"]:
    """The values at this time of `size` periodic splines, which sum to 1.

    Function j peaks at the time j * period / size, so `jnp.exp(basis @ b)` is a positive seasonal
    rate whose logarithm is near `b[j]` there.

    Args:
        time: Usually `step.time`. Dates count in days from the first of January 1970.
        size: The number of functions, from 2.
        period: The length of the cycle in the units of the times: 365.25 for a year of dates.
    """
    size = options.whole_number(size, "size", least=2)
    if isinstance(period, int | float):
        options.number(period, "period", "a positive time, as in 365.25", 1e30, 1e-30)
    time, error = time_and_error(time, jnp.result_type(float))
    phase = (jnp.mod(time, period) + error) / period
    distance = jnp.mod(size * phase[..., None] - jnp.arange(size), size)
    return _spline(distance) + _spline(size - distance)
