"""The base class of the resampling schemes, which checks and normalises the weights."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray

from motes.core.options import whole_number
from motes.core.verbs import entry_point
from motes.distributions.base import as_float
from motes.numerics.keys import as_key
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete

_BYTES_PER_SAMPLE = 8  # An index, and the mark or the point from which it is found.


class Resampler(eqx.Module):
    """A scheme for choosing ancestors."""

    may_fail: ClassVar[bool] = True
    """Whether the ancestors need checking."""

    @abc.abstractmethod
    def choose(
        self, key: PRNGKeyArray, expected: Float[Array, " particles"], num_samples: int
    ) -> Int32[Array, " samples"]:
        """Draw ancestors, given the expected offspring counts, which sum to `num_samples`."""

    def draw(
        self, key: PRNGKeyArray, expected: Array, num_samples: int
    ) -> Int32[Array, " samples"]:
        """The result of `choose`, or all -1 if an index is out of range or has zero weight."""
        ancestors = self.choose(key, expected, num_samples)
        if not self.may_fail:
            return ancestors
        is_array = eqx.is_array(ancestors)
        if not (is_array and ancestors.shape == (num_samples,) and ancestors.dtype.kind in "iu"):
            got = f"{ancestors.dtype} of shape {ancestors.shape}" if is_array else type(ancestors)
            raise TypeError(
                f"A custom resampler must return a vector of {num_samples:,} integers, but returns "
                f"{got}. Return the index of each new particle's ancestor."
            )
        ancestors = jnp.asarray(ancestors)
        chosen = expected.at[ancestors].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.where(jnp.all(chosen > 0), ancestors.astype(jnp.int32), -1)

    @entry_point
    def __call__(
        self, key: PRNGKeyArray, log_weights: ArrayLike, num_samples: int
    ) -> Int32[Array, " samples"]:
        """Draw ancestor indices from log-weights, which need not be normalised.

        Weights that are all zero, or hold NaN or `+inf`, are refused. Under `jit` or `vmap` they
        give -1 for every index.
        """
        log_weights = lax.stop_gradient(as_float(log_weights))
        if log_weights.ndim != 1 or not log_weights.size:
            raise ValueError(
                f"`log_weights` has shape {log_weights.shape}. Give a vector with an entry for "
                "each particle, and use jax.vmap for several."
            )
        host = concrete(log_weights)
        if host is not None and not np.isfinite(host.max()):
            raise ValueError(
                "`log_weights` are all -inf, or hold NaN or +inf, so there is no law to draw from. "
                "Give at least one finite entry, and -inf for a zero weight."
            )
        chosen = _resample(self, as_key(key), log_weights, whole_number(num_samples, "num_samples"))
        if self.may_fail and (found := concrete(chosen)) is not None and found[0] < 0:
            raise ValueError(
                "The custom resampler gave an index that is out of range, or whose weight is zero. "
                "A running sum in float32 can fall short of 1: divide it by its last entry."
            )
        return chosen


@filter_jit
def _resample(scheme: Resampler, key: PRNGKeyArray, log_weights: Array, num_samples: int) -> Array:
    what, arguments = f"Choosing {num_samples:,} ancestors", (key, log_weights)
    memory.require(
        _BYTES_PER_SAMPLE * num_samples, what, "Lower `num_samples`.", arguments=arguments
    )
    weights = jnp.exp(log_weights - jnp.max(log_weights)).astype(float)
    total = jnp.sum(weights)
    expected = jnp.where(total > 0, weights * (num_samples / total), 0)
    return jnp.where(total > 0, scheme.draw(key, expected, num_samples), -1)
