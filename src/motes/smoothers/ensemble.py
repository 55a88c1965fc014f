"""The ensemble Rauch-Tung-Striebel smoother (Raanes 2016).

With x_t^i a member after the analysis, z_t^i the same member before it, and cov over the members:

    s_T^i     = x_T^i
    s_{t-1}^i = x_{t-1}^i + cov(x_{t-1}, z_t) cov(z_t)^+ (s_t^i - z_t^i)

With a localised filter, each entry of x_{t-1} is regressed only on the entries j of z_t near it.
Their changes then leave the span of the N members, and the errors of least squares would compound
backwards. So, with w_j their weights, the correlation matrix takes a ridge that falls as N grows:

    λ_j = (1 / w_j^2 - 0.9) sum(w) / N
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


# With this constant at 1, the smoothed members of Lorenz's ring spread far less than their error.
_RELIEF = 0.9


def _standardised(forecast: Members, changes: Members) -> tuple[Members, Members]:
    """The anomalies and the changes, in units that give each entry's anomalies a length of 1."""
    anomalies = forecast - forecast.mean(0)
    lengths = safe_sqrt(jnp.sum(anomalies**2, 0))
    scales = jnp.where(lengths > 0, 1 / jnp.where(lengths > 0, lengths, 1), 0)
    return anomalies * scales, changes * scales


def _regressed(earlier: Members, anomalies: Members, changes: Members) -> Members:
    """The changes in the anomalies `earlier` that least squares predicts."""
    # A direction in which the members differ only by rounding is left out.
    inverse = jnp.linalg.pinv(anomalies, rtol=jnp.finfo(anomalies.dtype).eps ** 0.5)
    return jnp.linalg.multi_dot([changes, inverse, earlier])


def _regressed_locally(
    earlier: Float[Array, " members"], anomalies: Members, changes: Members, near: Neighbours
) -> Float[Array, " members"]:
    """The same for one entry, by ridge regression on its neighbours."""
    anomalies, changes = (part[:, near.places] * near.weights for part in (anomalies, changes))
    ridge = (1 - _RELIEF * near.weights**2) * near.weights.sum() / len(earlier)
    slopes = jnp.linalg.solve(anomalies.T @ anomalies + jnp.diag(ridge), earlier @ anomalies)
    return changes @ slopes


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
        regressors = _standardised(forecast, jax.vmap(flatten)(estimate) - forecast)
        centred = earlier - earlier.mean(0)
        with jax.default_matmul_precision("highest"):
            if (local := cast(EnsembleKalmanFilter, call.algorithm).localization) is None:
                shifts = _regressed(centred, *regressors)
            else:
                each_entry = jax.vmap(_regressed_locally, (1, None, None, 0), 1)
                shifts = each_entry(centred, *regressors, local.overlaps)
        return jax.vmap(unflatten, (0, None))(earlier + shifts, take(estimate, 0)), True

    def describe(self, call: Call, estimate: PyTree) -> Marginals:
        count = len(jax.tree.leaves(estimate)[0])
        return Marginals(*Cloud(estimate, Weights.equal(count)).moments(), estimate)
