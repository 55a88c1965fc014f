"""A resampling scheme that the user writes."""

from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from motes.core import options
from motes.numerics.keys import Stream, derive
from motes.resamplers.base import Resampler


@final
class Custom(Resampler):
    """Resample by a function of your own, in any filter or sampler that takes a `resampler`.

    The likelihood stays unbiased if particle i has `num_samples` W^i offspring in expectation,
    which motes cannot check. It does report an index that is out of range or has zero weight.

    Args:
        fn: `fn(key, log_weights, num_samples)` gives a vector of `num_samples` indices, in any
            order. The weights sum to 1, and `num_samples` is a Python integer.
    """

    fn: Callable[..., Any]

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = options.function(fn, "fn", "key", "log_weights", "num_samples")

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        return self.fn(derive(key, Stream.PART), jnp.log(expected / num_samples), num_samples)
