"""Distributions of NumPyro, distreqx, distrax, TFP or the user, through our own interface."""

import functools
import inspect
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.distributions.base import Distribution, Draw, Scalar, is_observed
from motes.distributions.continuous import Beta, Gamma, Normal, Uniform
from motes.distributions.counts import Binomial, Categorical
from motes.distributions.dirac import Dirac
from motes.distributions.multivariate import ScaledNormal
from motes.distributions.validity import with_validity
from motes.runtime.tracing import is_traced


def looks_like_distribution(candidate: Any) -> bool:
    return hasattr(candidate, "sample") or hasattr(candidate, "log_prob")


def adopt(law: Any, what: str) -> Distribution:
    """This distribution as one of ours. `what` names it in the error if it is none."""
    if isinstance(law, Distribution):
        return Adapter(law) if _overrides(type(law)) else law
    if isinstance(law, type) or not looks_like_distribution(law):
        got = "an array" if eqx.is_array(law) else type(law).__name__
        raise TypeError(
            f"{what} must be a distribution, but is {got}. Use one from motes.distributions, such "
            "as Normal(loc, scale); Dirac(value) for a known value; Joint({...}) for several."
        )
    return _translate(law) or Adapter(law)


@functools.lru_cache(maxsize=256)
def _overrides(cls: type) -> bool:
    """Whether a user's subclass of one of our laws replaces a method that algorithms go around."""

    def is_ours(base: type) -> bool:
        return base.__module__.startswith("motes.")

    owners = [
        [base for base in cls.__mro__ if name in vars(base) and base is not Distribution]
        for name in ("sample", "log_prob")
    ]
    return any(bases and not is_ours(bases[0]) and any(map(is_ours, bases)) for bases in owners)


def _translate(law: Any) -> Distribution | None:
    """Our own form of a law whose structure an algorithm may need to see."""
    match type(law).__module__.partition(".")[0], type(law).__name__:
        case "numpyro", "Independent":
            return adopt(law.base_dist, "")
        case "distreqx" | "distrax" | "tensorflow_probability", "Independent":
            return adopt(law.distribution, "")
        case "numpyro", "ExpandedDistribution" if isinstance(
            base := _translate(law.base_dist), Normal | Uniform
        ):
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, law.shape()), base)
        case "numpyro" | "distreqx" | "distrax" | "tensorflow_probability", "Normal":
            return Normal(law.loc, law.scale)
        case "numpyro" | "distreqx" | "distrax" | "tensorflow_probability", "Uniform":
            return Uniform(law.low, law.high)
        # These libraries give these laws a finite density off their support.
        case "distreqx" | "distrax" | "tensorflow_probability", "Bernoulli":
            return Binomial(1, logits=_logits(law))
        case "distreqx" | "distrax" | "tensorflow_probability", "Categorical":
            return Categorical(logits=_logits(law))
        case "distreqx" | "distrax", "Gamma":
            return Gamma(law.concentration, law.rate)
        case "distreqx" | "distrax", "Beta":
            return Beta(law.alpha, law.beta)
        case "numpyro", "Delta" if not is_traced(law.log_density) and not np.any(law.log_density):
            return Dirac(law.v)
        case "distreqx" | "distrax", "Deterministic":
            return Dirac(law.loc)
        case "numpyro", "MultivariateNormal" if not law.batch_shape:
            return ScaledNormal(law.loc, law.scale_tril)
        case "distreqx" | "distrax", name if "MultivariateNormal" in name and law.loc.ndim == 1:
            return ScaledNormal(law.loc, law.scale.matrix)
        case "tensorflow_probability", name if "MultivariateNormal" in name and not law.batch_shape:
            return ScaledNormal(law.mean(), law.scale.to_dense())
    return None


def _takes_seed(sample: Any) -> bool:
    """Whether the key goes by the name `seed`, as in distrax and TFP, and not by position."""
    try:
        seed = inspect.signature(sample).parameters.get("seed")
    except ValueError:
        return False
    return seed is not None and seed.kind != seed.POSITIONAL_ONLY


def _logits(law: Any) -> Array:
    return law.logits_parameter() if hasattr(law, "logits_parameter") else law.logits


def _unmasked(law: Any) -> tuple[Any, Any] | None:
    """For a masked NumPyro law, the law within and the entries that count."""
    kind = type(law).__name__
    if kind == "ExpandedDistribution":
        return _unmasked(law.base_dist)
    return (law.base_dist, law._mask) if kind == "MaskedDistribution" else None


@final
class Adapter(Distribution):
    """Any object with `sample(key)` or `log_prob(value)`, whose entries are summed."""

    law: Any

    def has_sampler(self) -> bool:
        return hasattr(self.law, "sample")

    def has_density(self) -> bool:
        return hasattr(self.law, "log_prob")

    def is_singular(self) -> bool:
        return type(self.law).__name__ == "Delta" and eqx.is_inexact_array(jnp.asarray(self.law.v))

    def bounds(self) -> list[Array]:
        if getattr(self.law, "is_discrete", False):
            return []
        return jax.tree.leaves(eqx.filter(getattr(self.law, "support", None), eqx.is_inexact_array))

    def sample(self, key: PRNGKeyArray) -> PyTree:
        sample = self.law.sample
        return jax.tree.map(jnp.asarray, sample(seed=key) if _takes_seed(sample) else sample(key))

    def _is_reparameterized(self) -> bool:
        is_refused = "NOT_REPARAMETERIZED" in str(getattr(self.law, "reparameterization_type", ""))
        return getattr(self.law, "has_rsample", True) and not is_refused

    def draw(self, key: PRNGKeyArray) -> Draw:
        value, valid = with_validity(lambda: self.sample(key))
        real = all(map(eqx.is_inexact_array, jax.tree.leaves(value)))
        if not self.has_density() or (real and self._is_reparameterized()):
            return Draw(value, valid, jnp.zeros(()))
        value = lax.stop_gradient(value)
        log_choices = self.log_prob(value)
        return Draw(value, valid & ~jnp.isnan(log_choices), log_choices)

    def _entries(self, value: PyTree) -> Array:
        if (masked := _unmasked(self.law)) is not None:
            inner, mask = Adapter(masked[0]), jnp.asarray(masked[1])
            counts = mask.reshape(mask.shape + (1,) * self.law.event_dim)
            stand_in = lax.stop_gradient(inner.sample(jax.random.key(0)))
            return jnp.where(mask, inner._entries(jnp.where(counts, value, stand_in)), 0)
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

    def is_entrywise(self, value: PyTree) -> bool:
        if not eqx.is_array(value) or value.size == 1 or not self.has_sampler():
            return False
        return jax.eval_shape(lambda: self._entries(value)).shape == value.shape

    def can_marginalize(self, value: PyTree) -> bool:
        return self.is_entrywise(value) or super().can_marginalize(value)

    def observed_log_prob(self, value: PyTree) -> Scalar:
        if not self.is_entrywise(value):
            return super().observed_log_prob(value)
        return lax.cond(
            is_observed(value).all(),
            lambda: self.log_prob(value),
            lambda: jnp.sum(self.observed_entries(value)),
        )

    def observed_entries(self, value: Array) -> Array:
        """For a law that `is_entrywise`, each entry's log-density, or 0 where it is missing."""
        observed, stand_in = is_observed(value), lax.stop_gradient(self.sample(jax.random.key(0)))
        return jnp.where(observed, self._entries(jnp.where(observed, value, stand_in)), 0)
