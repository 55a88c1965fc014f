"""A differentiable resampling that the user writes."""

import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from motes.core import laws, options
from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud
from motes.gradients.relaxed import Relaxation
from motes.numerics.keys import Stream, derive
from motes.resamplers.base import Resampler


@final
class Custom(Relaxation):
    """Resample by a function of your own, and differentiate the filter as it then stands.

    The bias of the likelihood and of its gradient is that of your scheme. The gradient reaches a
    proposal's own parameters, and any arrays that `fn` holds, so a resampler can be learnt. It
    cannot see the odds of a discrete draw. Costs O(N T) in memory.

    Args:
        fn: `fn(key, particles, log_weights)` gives new particles and log-weights, of the same
            shapes. The weights come in summing to 1, and must go out doing so in expectation.
    """

    fn: Callable[..., Any]

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = options.function(fn, "fn", "key", "particles", "log_weights")

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        old, size = (cloud.particles, cloud.weights.log_normalized()), len(cloud.weights.log)
        new = self.fn(derive(key, Stream.PART), *old)
        new = tuple(new) if isinstance(new, list) else new
        wanted, got = (jax.tree.map(jnp.shape, one) for one in (old, new))
        if got != wanted:
            raise TypeError(
                f"A custom resampling must return particles and log-weights of the shapes "
                f"{wanted}, but returns {got!r:.200}. Return both, as many as it was given."
            )
        pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
        if any(a.dtype.kind != "f" and jnp.result_type(b).kind == "f" for a, b in pairs):
            raise TypeError(
                "A custom resampling returns real numbers for a part of the state that holds "
                "integers. Copy that part from an ancestor, or make it real in the model."
            )
        parents, log_weights = laws.cast(new, old)
        return Selection(parents, log_weights + math.log(size), lax.iota(jnp.int32, size))
