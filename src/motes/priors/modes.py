"""The mode of the hyperparameters given the parameters, which needs no likelihood.

For a posterior mode the hyperparameters η are maximised out, as p*(θ) = max_η p(θ, η). By the
envelope theorem, the gradient of log p* is that of log p with η held at its maximum.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from motes.core.model import Model
from motes.distributions.base import Scalar
from motes.numerics.newton import newton_step
from motes.priors.parameterisation import Parameterisation, Position
from motes.runtime.compiling import filter_jit

_MOST_STEPS, _SMALL_GAIN = 60, 1e-4
_STEP_SIZES = tuple(2.0**-power for power in range(12))


def mode(
    log_density: Callable[[Position], Scalar], start: Position
) -> tuple[Position, Bool[Array, ""]]:
    """The maximiser by Newton's method with backtracking, and whether it converged."""
    first, unravel = ravel_pytree(start)

    def value(point: Array) -> Scalar:
        return log_density(unravel(point))

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, point, _ = state
        gradient = jax.grad(value)(point)
        step = newton_step(gradient, jax.hessian(value)(point))
        gain = jnp.sum(gradient * step) / 2
        step /= jnp.maximum(jnp.max(jnp.abs(step) / (1 + jnp.abs(point))), 1)
        trials = point + jnp.array(_STEP_SIZES)[:, None] * step
        values = jax.vmap(value)(trials)
        best = jnp.argmax(jnp.where(values < jnp.inf, values, -jnp.inf))
        # Near the maximum the values differ only by rounding, and the whole step is right.
        return count + 1, trials[jnp.where(gain < _SMALL_GAIN, 0, best)], gain

    _, point, gain = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[2] >= _SMALL_GAIN),
        iterate,
        (jnp.int32(0), first, jnp.full((), jnp.inf, first.dtype)),
    )
    return unravel(point), gain < _SMALL_GAIN


@filter_jit
def profiled(prior: Parameterisation, model: Model) -> tuple[Scalar, dict[str, Array]]:
    """log p*(θ) on the natural scale, and the maximising η. It is NaN if there is no maximum."""
    values = prior.space.values(model)
    if not prior.medians:
        return prior.log_prob(values, {})[0], {}
    still, held = lax.stop_gradient((values, prior.medians))
    best, converged = mode(lambda at: prior.log_prob(still, at)[0], held)
    log_prior, every = prior.log_prob(values, lax.stop_gradient(best))
    return jnp.where(converged, log_prior, jnp.nan), {name: every[name] for name in best}
