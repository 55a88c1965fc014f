"""The verb `tune`, which chooses the number of particles (Pitt, Silva, Giordani and Kohn 2012).

The variance of the estimated log-likelihood l falls about as 1 / N. So each round measures it over
independent runs of the filter, and sets

    N <- N var(l) / target

with the change limited to a factor of 16. The search ends when a round of many runs finds the
variance within a factor of 1.3 of the target, or when N can change no further.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from motes.core import options
from motes.core.model import Model
from motes.core.verbs import verb
from motes.engine.status import Status
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.filters.particle.controlled import ControlledFilter
from motes.gradients.likelihood import evaluate
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_traced
from motes.runtime.warning import warn

# A round of few runs finds the scale. Rounds of many measure a variance to about 12%.
_FEW_RUNS, _MANY_RUNS = 16, 128
_NEAR = 1.3
_MOST_ROUNDS = 12
_LARGEST_CHANGE = 16


@verb
def tune(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray,
    variance: float = 1.0,
    max_particles: int = 1_000_000,
) -> FeynmanKacFilter:
    """The same particle filter, with as many particles as give its log-likelihood this variance.

    About 1 is the best trade for particle MCMC (Pitt, Silva, Giordani and Kohn 2012). It holds at
    the model's present values. The search measures the variance over some hundreds of runs, and
    compiles for each size that it tries, so it cannot run under `jit` or `vmap`.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: Any particle filter; `ParticleFilter()` by default. Its size is tried first.
        key: A JAX random key, for the runs.
        variance: The variance to aim at.
        max_particles: The upper limit. If it is too low, the result has this many, with a warning.
    """
    call = Call.of(model, data, algorithm, key)
    algorithm = call.algorithm
    if not isinstance(algorithm, FeynmanKacFilter):
        name = type(algorithm).__name__
        raise TypeError(f"{name} has no particles to tune. Pass a ParticleFilter().")
    if is_traced(call):
        raise TypeError("`tune` chooses a size, so it cannot run under jit or vmap. Call it first.")
    target = options.number(variance, "variance", "a finite number above 0", high=1e6)
    if not target:
        raise ValueError("`variance` must be above 0. Use 1 for particle MCMC.")
    most = options.whole_number(max_particles, "max_particles")
    fewest = min(algorithm.fewest_particles(call.model, call.timeline), most)

    size, count, ratio = min(max(algorithm.num_particles, fewest), most), _FEW_RUNS, math.inf
    tried = size
    for round_ in range(_MOST_ROUNDS):
        tried = size
        ratio = _variance(call._replace(algorithm=algorithm.resized(size)), round_, count) / target
        change = min(max(ratio, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        is_near = 1 / _NEAR < ratio < _NEAR
        size = (
            tried
            if is_near and count == _FEW_RUNS
            else min(max(_rounded_size(size * change), fewest), most)
        )
        if (count == _MANY_RUNS and (is_near or size == tried)) or (tried == most and ratio > 4):
            break
        count = _MANY_RUNS if size == tried or 1 / 4 < ratio < 4 or count == _MANY_RUNS else count
    if size == most and ratio * tried / size > _NEAR:
        steered = ", or use a proposal from motes.proposals or ControlledFilter()"
        warn(
            f"With {tried:,} particles the log-likelihood's variance is {ratio * target:.3g}. "
            f"Raise `max_particles`{steered * ControlledFilter.serves(call.model, call.timeline)}. "
            "motes.check finds data that the model cannot explain.",
            RuntimeWarning,
        )
    return algorithm.resized(size)


def _rounded_size(size: float) -> int:
    """Round a size by at most 7%: if it is large, to a multiple of 8 that cores can share."""
    grain = 2 ** max(math.floor(math.log2(max(size, 1))) - 3, 0)
    return max(round(size / grain), 1) * grain


def _variance(call: Call, round_: int, count: int) -> float:
    """The variance of the log-likelihood over fresh runs. It is infinite if any run collapsed."""
    values, status = _replicates(call, jnp.int32(round_), jnp.int32(count))
    if status.is_error().any():
        call.report(take(status, jnp.argmax(status.kind)))
    values = np.asarray(values, float)[:count]
    return float(values.var(ddof=1)) if np.isfinite(values).all() else math.inf


@filter_jit
def _replicates(call: Call, round_: Array, count: Array) -> tuple[Float[Array, " runs"], Status]:
    def replicate(number: Array) -> tuple[Array, Status]:
        key = derive(call.key, Stream.PILOT, round_ * _MANY_RUNS + number)
        return lax.cond(
            number < count,
            lambda: evaluate(call._replace(key=key), None),
            lambda: (jnp.zeros(()), Status.clean()),
        )

    return lax.map(replicate, jnp.arange(_MANY_RUNS))
