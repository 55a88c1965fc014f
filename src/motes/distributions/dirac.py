"""The point mass."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from motes.distributions.base import Distribution, Draw, Scalar, all_of, is_observed


def _is_list_of_numbers(node: PyTree) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float) or _is_list_of_numbers(item) for item in node
    )


@final
class Dirac(Distribution):
    """Always `value`, which may be a pytree. Its `log_prob` is 0 there and `-inf` elsewhere."""

    value: PyTree

    def __init__(self, value: PyTree) -> None:
        self.value = jax.tree.map(jnp.asarray, value, is_leaf=_is_list_of_numbers)

    def is_singular(self) -> bool:
        return any(map(eqx.is_inexact_array, jax.tree.leaves(self.value)))

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.value

    def draw(self, key: PRNGKeyArray) -> Draw:
        return Draw(self.value, jnp.array(True), jnp.zeros(()))

    def log_prob(self, value: PyTree) -> Scalar:
        complete = all_of(map(is_observed, jax.tree.leaves(value)))
        return jnp.where(complete, self.observed_log_prob(value), jnp.nan)

    def can_marginalize(self, value: PyTree) -> bool:
        return True

    def observed_log_prob(self, value: PyTree) -> Scalar:
        equal = jax.tree.map(lambda own, got: (own == got) | jnp.isnan(got), self.value, value)
        mass = jnp.where(all_of(jax.tree.leaves(equal)), 0.0, -jnp.inf)
        return jnp.where(all_of(map(is_observed, jax.tree.leaves(self.value))), mass, jnp.nan)
