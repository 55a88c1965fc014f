"""The Euler-Maruyama scheme for stochastic differential equations (Maruyama 1955).

For dx = a(x, t) dt + b(x, t) dW, a sub-step of length dt from the time t is

    x' = x + a(x, t) dt + b(x, t) sqrt(dt) ξ,    ξ ~ N(0, I)

The diffusion b is diagonal, or with `num_noises` a matrix with that many columns.
"""

from collections.abc import Callable, Iterable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core import options
from motes.core.timeline import Step
from motes.distributions import Joint, Normal, Pushforward
from motes.distributions.base import Distribution
from motes.dynamics.base import like_state
from motes.dynamics.stepping import Stepped

Field = Callable[[PyTree, Step], PyTree]


@final
class EulerMaruyama(Stepped):
    """The Itô equation dx = drift dt + diffusion dW, with an error in law of order `step_size`.

    Gradients are pathwise. The other arguments are those of `SubSteps`.

    Args:
        drift: `drift(x, step)` has the structure and shapes of the state; a scalar serves for all
            the entries of an array.
        diffusion: `diffusion(x, step)` likewise. Each entry has a Brownian motion of its own.
        num_noises: If given, all entries share so many Brownian motions, and each array of
            `diffusion` has a last axis of this length.
    """

    drift: Field
    diffusion: Field
    num_noises: int | None

    def __init__(
        self,
        drift: Field,
        diffusion: Field,
        x: PyTree,
        step: Step,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        reset: str | Iterable[str] = (),
        num_noises: int | None = None,
    ) -> None:
        self.drift = options.function(drift, "drift", "x", "step")
        self.diffusion = options.function(diffusion, "diffusion", "x", "step")
        self.num_noises = (
            None if num_noises is None else options.whole_number(num_noises, "num_noises")
        )
        self._set_sub_steps(x, step, step_size, num_steps, reset)

    def sub_law(self, x: PyTree, step: Step) -> Distribution:
        noise_shape = () if self.num_noises is None else (self.num_noises,)
        drift = like_state(self.drift(x, step), x, (), "drift")
        diffusion = like_state(self.diffusion(x, step), x, noise_shape, "diffusion")

        def euler_step(noise: PyTree) -> PyTree:
            if noise_shape:
                shocks = jax.tree.map(lambda rows: _matvec(rows, noise), diffusion)
            else:
                shocks = jax.tree.map(jnp.multiply, diffusion, noise)
            sqrt_dt = jnp.sqrt(step.dt)
            return jax.tree.map(lambda x, a, b: x + (a * step.dt + b * sqrt_dt), x, drift, shocks)

        if noise_shape:
            return Pushforward(euler_step, Normal(jnp.zeros(noise_shape), 1.0))
        standard = jax.tree.map(lambda leaf: Normal(jnp.zeros(leaf.shape), 1.0), x)
        return Pushforward(
            euler_step, standard if isinstance(standard, Normal) else Joint(standard)
        )


def _matvec(rows: Array, noise: Array) -> Array:
    return jnp.sum(rows * noise, -1)
