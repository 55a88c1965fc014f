"""Stochastic volatility."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from motes import distributions as dist
from motes.core.constraints import Interval, Positive
from motes.core.model import Model, param
from motes.core.timeline import Step


class StochasticVolatility(Model):
    """Normal returns whose log-variance is a stationary autoregression (Taylor 1982).

    The log-variance has mean `mu`, persistence `phi` and shocks of standard deviation `sigma`. It
    is the state, unless there is `leverage`: the correlation of each return with the shock that
    follows it (Harvey and Shephard 1996). The state is then a dict of `log_variance` and that
    standardised `shock`.
    """

    mu: Array = param(default=0.0)
    phi: Array = param(Interval(-1, 1), default=0.95)
    sigma: Array = param(Positive(), default=0.2)
    leverage: Array | None = param(Interval(-1, 1), default=None)

    def _state(self, log_variance: Any) -> Any:
        if self.leverage is None:
            return log_variance
        return dist.Joint({"log_variance": log_variance, "shock": dist.Normal(0.0, 1.0)})

    def initial(self, step: Step) -> Any:
        return self._state(dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2)))

    def transition(self, x: Any, step: Step) -> Any:
        if self.leverage is None:
            return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)
        mean = self.mu + self.phi * (x["log_variance"] - self.mu)
        return self._state(dist.Dirac(mean + self.sigma * x["shock"]))

    def observation(self, x: Any, step: Step) -> dist.Normal:
        if self.leverage is None:
            return dist.Normal(0.0, jnp.exp(x / 2))
        scale = jnp.exp(x["log_variance"] / 2)
        return dist.Normal(
            scale * self.leverage * x["shock"], scale * jnp.sqrt(1 - self.leverage**2)
        )

    def sufficient_statistics(self, x_prev: Any, x: Any, y: Array, step: Step) -> Any:
        """None with leverage, which has no closed form."""
        return (x_prev, x, x_prev**2, x_prev * x, x**2) if self.leverage is None else None

    def m_step(self, statistics: Any, fixed: frozenset[str] = frozenset()) -> dict[str, Array]:
        before, after, squares_before, products, squares_after = statistics

        def about(a: Array, b: Array) -> tuple[Array, Array, Array]:
            """The second moments of (x_prev - a, x - b)."""
            cross = products - a * after - b * before + a * b
            return squares_before - a * (2 * before - a), cross, squares_after - b * (2 * after - b)

        spread, cross, _ = about(self.mu, self.mu) if "mu" in fixed else about(before, after)
        phi = self.phi if "phi" in fixed else jnp.clip(cross / spread, -0.9999, 0.9999)
        mu = self.mu if "mu" in fixed else (after - phi * before) / (1 - phi)
        spread, cross, later = about(mu, mu)
        return {"mu": mu, "phi": phi, "sigma": jnp.sqrt(later - 2 * phi * cross + phi**2 * spread)}
