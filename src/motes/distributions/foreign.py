"""Distributions from NumPyro, distreqx or the user, seen through our own interface."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.distributions.base import Distribution, Draw, Scalar, is_observed
from motes.distributions.continuous import Beta, Gamma, Normal, Uniform
from motes.distributions.counts import Binomial, Categorical
from motes.distributions.dirac import Dirac
from motes.distributions.multivariate import MultivariateNormal


def looks_like_distribution(candidate: Any) -> bool:
    return hasattr(candidate, "sample") or hasattr(candidate, "log_prob")


def adopt(law: Any, what: str) -> Distribution:
    """This distribution as one of ours. `what` names it in the error if it is none."""
    if isinstance(law, Distribution):
        return law
    if isinstance(law, type) or not looks_like_distribution(law):
        got = "an array" if eqx.is_array(law) else type(law).__name__
        raise TypeError(
            f"{what} must be a distribution, but is {got}. Use one from motes.distributions, such "
            "as Normal(loc, scale); Dirac(value) for a known value; Joint({...}) for several."
        )
    return _translate(law) or Foreign(law)


def _translate(law: Any) -> Distribution | None:
    """Our own form of a law whose structure an algorithm may need to see."""
    match type(law).__module__.partition(".")[0], type(law).__name__:
        case "numpyro", "Independent":
            return adopt(law.base_dist, "")
        case "distreqx", "Independent":
            return adopt(law.distribution, "")
        case "numpyro", "ExpandedDistribution" if isinstance(
            base := _translate(law.base_dist), Normal | Uniform
        ):
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, law.shape()), base)
        case "numpyro" | "distreqx", "Normal":
            return Normal(law.loc, law.scale)
        case "numpyro" | "distreqx", "Uniform":
            return Uniform(law.low, law.high)
        # distreqx gives these a finite density off their support.
        case "distreqx", "Bernoulli":
            return Binomial(1, logits=law.logits)
        case "distreqx", "Categorical":
            return Categorical(logits=law.logits)
        case "distreqx", "Gamma":
            return Gamma(law.concentration, law.rate)
        case "distreqx", "Beta":
            return Beta(law.alpha, law.beta)
        case "numpyro", "Delta":
            return Dirac(law.v)
        case "distreqx", "Deterministic":
            return Dirac(law.loc)
        case "numpyro", "MultivariateNormal" if not law.batch_shape:
            return MultivariateNormal(law.loc, law.covariance_matrix)
        case "distreqx", name if name.startswith("MultivariateNormal") and law.loc.ndim == 1:
            return MultivariateNormal(law.loc, law.covariance())
    return None


@final
class Foreign(Distribution):
    """Any object with `sample(key)` or `log_prob(value)`, whose entries are summed."""

    law: Any

    def has_sampler(self) -> bool:
        return hasattr(self.law, "sample")

    def has_density(self) -> bool:
        return hasattr(self.law, "log_prob")

    def bounds(self) -> list[Array]:
        if getattr(self.law, "is_discrete", False):
            return []
        return jax.tree.leaves(eqx.filter(getattr(self.law, "support", None), eqx.is_inexact_array))

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return jax.tree.map(jnp.asarray, self.law.sample(key))

    def draw(self, key: PRNGKeyArray) -> Draw:
        value = self.sample(key)
        real = all(map(eqx.is_inexact_array, jax.tree.leaves(value)))
        if not self.has_density() or (real and getattr(self.law, "has_rsample", True)):
            return Draw(value, jnp.array(True), jnp.zeros(()))
        value = lax.stop_gradient(value)
        log_choices = self.log_prob(value)
        return Draw(value, ~jnp.isnan(log_choices), log_choices)

    def _entries(self, value: PyTree) -> Array:
        dtype = getattr(self.template(), "dtype", float)
        if eqx.is_inexact_array(value) and jnp.issubdtype(dtype, jnp.integer):
            # Gaps make a column of counts floating, and some laws index with their value.
            entries = self._entries(value.astype(int))
            return jnp.where(jnp.all(value == jnp.floor(value)), entries, -jnp.inf)
        support: Any = getattr(self.law, "support", None)
        if not hasattr(support, "feasible_like"):
            return jnp.asarray(self.law.log_prob(value))
        # NumPyro checks the support only when its validation is on, and off it has NaN gradients.
        inside = jnp.asarray(support(value))
        usable = inside.reshape(inside.shape + (1,) * support.event_dim)
        stand_in = lax.stop_gradient(support.feasible_like(value))
        return jnp.where(inside, self.law.log_prob(jnp.where(usable, value, stand_in)), -jnp.inf)

    def log_prob(self, value: PyTree) -> Scalar:
        return jnp.sum(self._entries(value))

    def _is_entrywise(self, value: PyTree) -> bool:
        if not eqx.is_array(value) or value.size == 1 or not self.has_sampler():
            return False
        return jax.eval_shape(lambda: self._entries(value)).shape == value.shape

    def can_marginalize(self, value: PyTree) -> bool:
        return self._is_entrywise(value) or super().can_marginalize(value)

    def observed_log_prob(self, value: PyTree) -> Scalar:
        if not self._is_entrywise(value):
            return super().observed_log_prob(value)
        observed = is_observed(value)

        def partly() -> Scalar:
            stand_in = lax.stop_gradient(self.sample(jax.random.key(0)))
            entries = self._entries(jnp.where(observed, value, stand_in))
            return jnp.sum(jnp.where(observed, entries, 0))

        return lax.cond(observed.all(), lambda: self.log_prob(value), partly)
