"""The classes that a user subclasses: a Markov chain, with or without potentials."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int32, PyTree

from motes.core import laws
from motes.core.model import declare_fields
from motes.distributions.base import Distribution
from motes.distributions.composed import as_law

Time = Int32[Array, ""]


class Dynamics(eqx.Module):
    """A Markov chain x_0, x_1, ..., whose states are pytrees of float and integer arrays."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declare_fields(cls)

    @abc.abstractmethod
    def initial(self) -> Any:
        """The law of x_0."""

    @abc.abstractmethod
    def transition(self, x: PyTree, t: Time) -> Any:
        """The law of x_t, given that x_{t-1} is `x`. The first `t` is 1."""

    def proposal(self, x: PyTree, t: Time) -> Any:
        """Optional: a law to draw x_t from instead. Both then need densities, for the weights."""
        return None

    def stopped(self, x: PyTree, t: Time) -> ArrayLike | None:
        """Optional: whether the chain ends at x_t. It then keeps that state and its weight."""
        return None


class FeynmanKac(Dynamics):
    """A sequence of targets for `motes.smc` (Del Moral 2004).

    Target t is the law of the chain's path up to t, weighted by the product of its potentials. The
    normalising constant is the expectation of that product. Methods describe one particle. For a
    target that depends on the whole path, keep the path, or what matters of it, in the state.

    Fields are as in `motes.Model`: those annotated `int`, `bool` or `str` are static.
    """

    @abc.abstractmethod
    def log_potential(self, x_prev: PyTree, x: PyTree, t: Time) -> ArrayLike:
        """The log-weight of the step from x_{t-1} to x_t; `-inf` kills the particle."""

    def initial_log_potential(self, x: PyTree) -> ArrayLike:
        """Optional: the log-weight of x_0."""
        return 0.0


def initial(chain: Dynamics) -> Distribution:
    return as_law(chain.initial(), "What `initial` returns")


def transition(chain: Dynamics, x: PyTree, t: Time) -> Distribution:
    return as_law(chain.transition(x, t), "What `transition` returns")


def proposal(chain: Dynamics, x: PyTree, t: Time) -> Distribution | None:
    if (law := chain.proposal(x, t)) is None:
        return None
    law = as_law(law, "What `proposal` returns")
    if not (law.has_density() and transition(chain, x, t).has_density()):
        raise TypeError(
            "To weigh the draws of `proposal`, both it and `transition` need a density. Use named "
            "distributions or a Mixture. Or return the proposal from `transition`, and add the "
            "logarithm of the ratio to `log_potential`."
        )
    return laws.require_sampler(law, "proposal")


def as_boolean(value: Any, name: str) -> Bool[Array, ""]:
    """Check that the user's function `name` returned one boolean, and give it as a scalar."""
    if not (
        eqx.is_array_like(value) and jnp.size(value) == 1 and jnp.result_type(value) == jnp.bool
    ):
        got = jax.typeof(value).str_short() if eqx.is_array_like(value) else type(value).__name__
        raise TypeError(
            f"`{name}` must return one boolean, but returns {got}. Join conditions with & and |, "
            "or with jnp.any and jnp.all."
        )
    return jnp.reshape(value, ())


def has_stopped(chain: Dynamics, x: PyTree, t: Time) -> Bool[Array, ""]:
    answer = chain.stopped(x, t)
    return jnp.array(False) if answer is None else as_boolean(answer, "stopped")


def any_state(chain: Dynamics) -> PyTree:
    """Zeros with the shapes and dtypes of a state."""

    def following(x: PyTree) -> Distribution:
        return proposal(chain, x, jnp.int32(1)) or transition(chain, x, jnp.int32(1))

    return jax.tree.map(jnp.zeros_like, laws.chain_template(initial(chain), following))


def can_stop(chain: Dynamics) -> bool:
    return chain.stopped(any_state(chain), jnp.int32(0)) is not None
