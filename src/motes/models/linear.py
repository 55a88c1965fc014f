"""The linear-Gaussian model."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from motes import distributions as dist
from motes.core.constraints import PositiveDefinite
from motes.core.model import Model, param
from motes.core.timeline import Step
from motes.models.regression import Regression


class LinearGaussian(Model):
    """x_t = A x_{t-1} + N(0, Q) and y_t = C x_t + N(0, R), in any dimension.

    The state is a vector. A number stands for that multiple of the identity, and a vector in place
    of a square matrix for its diagonal. The law of the first state is a constant, by default
    standard normal. The data cannot determine A, Q and C at once: hold some with `fixed=` in `fit`.
    Q and R must be positive definite; for noise of lower rank, write a model with a `Pushforward`.
    """

    initial_mean: Array
    initial_covariance: Array
    transition_matrix: Array = param()
    transition_covariance: Array = param(PositiveDefinite())
    observation_matrix: Array = param()
    observation_covariance: Array = param(PositiveDefinite())

    def __init__(
        self,
        transition_matrix: Any,
        transition_covariance: Any,
        observation_matrix: Any,
        observation_covariance: Any,
        initial_mean: Any = 0.0,
        initial_covariance: Any = 1.0,
    ) -> None:
        a = jnp.asarray(transition_matrix, float)
        c = jnp.asarray(observation_matrix, float)
        others = (transition_covariance, initial_mean, initial_covariance)
        shapes = [a.shape, c.shape, *(jnp.asarray(other).shape for other in others)]
        size = next((shape[-1] for shape in shapes if shape), 1)
        c = jnp.atleast_2d(c) if c.ndim else c * jnp.eye(size)
        if c.shape[1:] != (size,):
            raise ValueError(
                f"`observation_matrix` has shape {c.shape}. Give it {size} columns, one for each "
                "entry of the state."
            )
        self.transition_matrix, self.observation_matrix = _square(a, size, "transition_matrix"), c
        self.transition_covariance = _square(transition_covariance, size, "transition_covariance")
        self.observation_covariance = _square(
            observation_covariance, len(c), "observation_covariance"
        )
        self.initial_mean = jnp.broadcast_to(jnp.asarray(initial_mean, float), (size,))
        self.initial_covariance = _square(initial_covariance, size, "initial_covariance")

    def initial(self, step: Step) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(self.initial_mean, self.initial_covariance)

    def transition(self, x: Array, step: Step) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(self.transition_matrix @ x, self.transition_covariance)

    def observation(self, x: Array, step: Step) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(self.observation_matrix @ x, self.observation_covariance)

    def sufficient_statistics(self, x_prev: Array, x: Array, y: Array, step: Step) -> Any:
        seen = Regression.with_gaps(x, y, self.observation_matrix, self.observation_covariance)
        return Regression.of(x_prev, x, self.transition_matrix), seen

    def m_step(self, statistics: Any, fixed: frozenset[str] = frozenset()) -> dict[str, Array]:
        found = {}
        for law, regression in zip(("transition", "observation"), statistics, strict=True):
            names = (f"{law}_matrix", f"{law}_covariance")
            best = regression.maximum(*(getattr(self, name) for name in names), names[0] in fixed)
            found |= dict(zip(names, best, strict=True))
        return found


def _square(value: ArrayLike, size: int, name: str) -> Array:
    matrix = jnp.asarray(value, float)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(f"`{name}` has shape {matrix.shape}. Give a {size}-by-{size} matrix.")
    return matrix if matrix.ndim == 2 else matrix * jnp.eye(size)
