"""The ensemble Rauch-Tung-Striebel smoother (Raanes 2016).

With x_t^i a member after the analysis, z_t^i the same member before it, and cov over the members:

    s_T^i     = x_T^i
    s_{t-1}^i = x_{t-1}^i + cov(x_{t-1}, z_t) cov(z_t)^+ (s_t^i - z_t^i)

With a localised filter, each entry of x_{t-1} is regressed only on the entries of z_t near it.
"""

from typing import ClassVar, cast, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from motes.core.timeline import Row
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.filters.gaussian.ensemble import EnsembleKalmanFilter
from motes.filters.gaussian.localisation import Neighbours
from motes.gaussian.normal import flatten, unflatten
from motes.numerics.ancestors import take
from motes.numerics.factors import safe_sqrt
from motes.smoothers.base import BackwardSmoother, Marginals
from motes.smoothers.history import Record

Members = Float[Array, "members size"]


def _regressed(earlier: Members, forecast: Members, changes: Members, weights: Array) -> Members:
    """The changes in `earlier` that least squares predicts from these changes in `forecast`."""
    anomalies = forecast - forecast.mean(0)
    spreads = safe_sqrt(jnp.mean(anomalies**2, 0))
    scales = jnp.where(spreads > 0, jnp.sqrt(weights) / jnp.where(spreads > 0, spreads, 1), 0)
    # A direction in which the members differ only by rounding is left out.
    inverse = jnp.linalg.pinv(anomalies * scales, rtol=jnp.finfo(anomalies.dtype).eps ** 0.5)
    return jnp.linalg.multi_dot(
        [changes * scales, inverse, earlier - earlier.mean(0)], precision="highest"
    )


@final
class EnsembleRTS(BackwardSmoother):
    """The smoother of `EnsembleKalmanFilter`. Its paths are the smoothed members."""

    needs_density: ClassVar[bool] = False

    def init_backward(self, call: Call, belief: Cloud) -> PyTree:
        return belief.particles

    def backward_step(
        self, call: Call, estimate: PyTree, record: Record, row: Row
    ) -> tuple[PyTree, bool]:
        earlier, forecast = jax.vmap(flatten)(record.before.particles), record.detail.forecast
        changes = jax.vmap(flatten)(estimate) - forecast

        def of_entry(own: Array, near: Neighbours) -> Array:
            places, weights = near
            return _regressed(own[:, None], forecast[:, places], changes[:, places], weights)[:, 0]

        if (local := cast(EnsembleKalmanFilter, call.algorithm).localization) is None:
            shifts = _regressed(earlier, forecast, changes, jnp.ones(()))
        else:
            shifts = jax.vmap(of_entry, (1, 0), 1)(earlier, local.overlaps)
        return jax.vmap(unflatten, (0, None))(earlier + shifts, take(estimate, 0)), True

    def describe(self, call: Call, estimate: PyTree) -> Marginals:
        count = len(jax.tree.leaves(estimate)[0])
        return Marginals(*Cloud(estimate, Weights.equal(count)).moments(), estimate)
