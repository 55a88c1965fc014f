"""Distributions of which only the sampler, or only the density, is known."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from motes.distributions.base import Distribution, Draw, Scalar
from motes.distributions.validity import with_validity


def require_callable(law: Distribution, fn: object, example: str) -> None:
    if not callable(fn):
        name = type(law).__name__
        raise TypeError(f"{name} takes a function, as in {name}({example}), but got {type(fn)}.")


@final
class Simulator(Distribution):
    """Whatever `fn(key)` returns. The key works with every `jax.random` function.

    Gradients pass through the value, so they miss the effect of a parameter on any discrete draw
    inside `fn`. Write such a draw with the count distributions instead.
    """

    fn: Callable[[PRNGKeyArray], PyTree]

    def __check_init__(self) -> None:
        require_callable(self, self.fn, "lambda key: ...")

    def has_density(self) -> bool:
        return False

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return jax.tree.map(jnp.asarray, self.fn(key))

    def draw(self, key: PRNGKeyArray) -> Draw:
        return Draw(*with_validity(lambda: self.sample(key)), jnp.zeros(()))

    def log_prob(self, value: PyTree) -> Scalar:
        raise TypeError("A Simulator has no density. Use a named distribution or Density(fn).")


@final
class Density(Distribution):
    """The law whose log-density is `fn(value)`, summed if that has several entries."""

    fn: Callable[[PyTree], ArrayLike]

    def __check_init__(self) -> None:
        require_callable(self, self.fn, "lambda value: ...")

    def has_sampler(self) -> bool:
        return False

    def sample(self, key: PRNGKeyArray) -> PyTree:
        raise TypeError("A Density has no sampler. Use a named distribution or Simulator(fn).")

    def log_prob(self, value: PyTree) -> Scalar:
        return jnp.sum(jnp.asarray(self.fn(value)))
