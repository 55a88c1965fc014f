"""The Dirichlet distribution."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from motes.distributions import gamma_draws
from motes.distributions.base import (
    Distribution,
    Scalar,
    as_float,
    is_observed,
    require_shape,
    shape_error,
)
from motes.distributions.continuous import at_edge
from motes.distributions.marks import seamless
from motes.distributions.saddle_point import log_peak, log_poisson

# Shares count as summing to 1 within this.
_SLACK = 1e-4


def _log_term(concentration: Array, share: Array, total: Array) -> Array:
    """One share's part of the log-density, as a Poisson term that keeps its precision."""
    safe = jnp.where(share > 0, share, 1)
    log_mean = jnp.log(total) + jnp.log(safe)
    inside = log_poisson(concentration, total * safe, log_mean) - jnp.log(safe)
    edge = jnp.where(share == 0, at_edge(concentration, jnp.log(total)), -jnp.inf)
    return jnp.where(share > 0, inside + jnp.log(concentration), edge)


@final
class Dirichlet(Distribution):
    """Shares that sum to 1 along the last axis, with means in proportion to `concentration`."""

    concentration: Float[Array, "... size"] = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        if self.concentration.ndim == 0 or self.concentration.shape[-1] < 2:
            raise ValueError(
                "Dirichlet needs a vector with an entry for each of two or more shares."
            )

    @seamless
    def _in_range(self) -> Array:
        return jnp.all((self.concentration > 0) & (self.concentration < jnp.inf), -1)

    def sample(self, key: PRNGKeyArray) -> Array:
        shares = jax.nn.softmax(gamma_draws.log_gamma(key, self.concentration))
        inside = jnp.maximum(shares, jnp.finfo(shares.dtype).tiny)
        return jnp.where(self._in_range()[..., None], inside, jnp.nan)

    def log_prob(self, value: ArrayLike) -> Scalar:
        value = as_float(value)
        return jnp.where(jnp.isnan(value).any(), jnp.nan, self.observed_log_prob(value))

    def can_marginalize(self, value: ArrayLike) -> bool:
        return True

    @seamless
    def observed_log_prob(self, value: ArrayLike) -> Scalar:
        value, alpha = as_float(value), self.concentration
        if value.shape[-1:] != alpha.shape[-1:]:
            raise shape_error(self, alpha.shape, value)
        require_shape(self, alpha.shape, value)
        observed, total = is_observed(value), alpha.sum(-1)
        terms = _log_term(alpha, jnp.where(observed, value, 0.5), total[..., None])
        # The missing shares act as one, which holds whatever the others leave.
        is_complete, rest = observed.all(-1), 1 - jnp.sum(jnp.where(observed, value, 0), -1)
        pooled = jnp.where(is_complete, 1, jnp.sum(jnp.where(observed, 0, alpha), -1))
        closure = jnp.where(jnp.abs(rest) <= _SLACK, 0, -jnp.inf)
        last = jnp.where(is_complete, closure, _log_term(pooled, rest, total))
        density = jnp.sum(jnp.where(observed, terms, 0), -1) + last
        density = jnp.where(last == -jnp.inf, last, density - log_peak(total) - jnp.log(total))
        return jnp.sum(
            jnp.where(observed.any(-1), jnp.where(self._in_range(), density, jnp.nan), 0)
        )
