"""What algorithms may ask of a distribution. Users need only `sample` and `log_prob`."""

import abc
import functools
import math
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from motes.distributions.marks import seamless, unscored
from motes.distributions.tails import Tails
from motes.distributions.validity import flagged
from motes.numerics import draws
from motes.runtime.tracing import masked_stop_gradient

Scalar = Float[Array, ""]


def as_float(value: ArrayLike) -> Array:
    """An array of floats, keeping the precision of one that already is."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def all_of(flags: Iterable[ArrayLike]) -> Bool[Array, ""]:
    """Whether every entry of every array is true."""
    return functools.reduce(jnp.logical_and, map(jnp.all, flags), jnp.array(True))


def is_observed(value: Array) -> Bool[Array, "..."]:
    """Which entries are not missing."""
    return ~jnp.isnan(value)


def any_observed(value: PyTree) -> Bool[Array, ""]:
    """Whether anything in this value is not missing."""
    return ~all_of(jnp.isnan(leaf) for leaf in jax.tree.leaves(value))


def log_sum(terms: Array, axis: int = 0) -> Array:
    """`logsumexp`, with finite derivatives where every term is `-inf`."""
    possible = jnp.any(terms != -jnp.inf, axis, keepdims=True)
    total = jax.nn.logsumexp(jnp.where(possible, terms, 0), axis, keepdims=True)
    return jnp.where(possible, total, -jnp.inf).squeeze(axis)


def mark_invalid(value: Array, valid: ArrayLike) -> Array:
    """NaN in place of a real draw from invalid parameters, and -1 in place of a count."""
    if value.dtype == bool:
        return value
    return jnp.where(valid, value, jnp.nan if eqx.is_inexact_array(value) else -1)


def require_shape(law: "Distribution", shape: tuple[int, ...], value: Array) -> None:
    """Refuse a value that would be broadcast. One that holds several draws is in order."""
    trailing = zip(reversed(shape), reversed(value.shape), strict=False)
    if value.ndim < len(shape) or any(size not in (1, got) for size, got in trailing):
        raise shape_error(law, shape, value)


def shape_error(law: "Distribution", shape: tuple[int, ...], value: Array) -> ValueError:
    return ValueError(
        f"This {type(law).__name__} describes values of shape {shape}, but got one of shape "
        f"{value.shape}. Make its parameters and the value agree."
    )


class Draw(NamedTuple):
    """A sampled value. Derivatives pass through it where they can, else through `log_choices`."""

    value: PyTree
    valid: Bool[Array, ""]
    """False if a count came from invalid parameters, which it has no NaN to show."""
    log_choices: Scalar
    """The log-probability of the discrete choices behind the value."""
    is_cut_short: Bool[ArrayLike, ""] = False
    """Whether it is not valid because a jump process reached its limit of events."""


class Distribution(eqx.Module):
    """The law of one value, which may be an array or a pytree."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""

    @abc.abstractmethod
    def log_prob(self, value: PyTree) -> Scalar:
        """The log-density of the whole value: `-inf` off the support, NaN for bad parameters."""

    def proper_log_prob(self, value: PyTree) -> Scalar:
        """The log-density of the draws, for MCMC. An angle's is `-inf` outside their one turn."""
        return self.log_prob(value)

    def has_sampler(self) -> bool:
        return True

    def has_density(self) -> bool:
        return True

    def is_singular(self) -> bool:
        """Whether some real-valued part is a point mass, so that `log_prob` is no density."""
        return False

    def is_degenerate(self) -> Bool[Array, ""]:
        """Whether these values of the parameters leave some direction with no noise at all."""
        return jnp.array(False)

    def bounds(self) -> list[Array]:
        """The parameters that place an edge of the support, where the density jumps."""
        return []

    def count_atoms(self, value: PyTree) -> Array | None:
        """For a law with both point masses and a density, how many entries lie on a point mass."""
        return None

    def given(self, value: PyTree) -> "Distribution":
        """A law with the same density at this value, in which no part is a function of another."""
        return self

    def draw(self, key: PRNGKeyArray) -> Draw:
        """The same as `sample`, with what an algorithm needs to know about it."""
        value = self.sample(key)
        if eqx.is_inexact_array(value) or not self.has_density():
            return Draw(value, jnp.array(True), jnp.zeros(()))
        # A bare `sample` shows its parameters reaching a count, for which a gradient is refused.
        # Here the score stands in for that path.
        value = lax.stop_gradient(value)
        return Draw(value, jnp.all(value >= 0), self.log_prob(value))

    def noise_size(self) -> int:
        """How many standard normals a draw is a smooth function of."""
        return 0

    def draw_with(self, key: PRNGKeyArray, noise: Float[Array, " noise"]) -> Draw:
        """A draw from these normals, with the key for whatever else is random.

        A guided or quasi-random filter chooses the normals. Their law is the same in every model,
        so that needs no density for the value, and serves singular and non-additive noise.
        """
        return self.draw(key)

    def template(self) -> PyTree:
        """The shape and dtype of a value, or None in place of any part that is unknown."""
        if not self.has_sampler():
            return None
        return jax.eval_shape(lambda: self.sample(jax.random.key(0)))

    def can_marginalize(self, value: PyTree) -> bool:
        """Whether `observed_log_prob` can serve this concrete value."""
        return bool(all_of(map(is_observed, jax.tree.leaves(value))) | ~any_observed(value))

    def unmarginalized(self, value: PyTree) -> tuple[str, "Distribution"]:
        """The path to the part that cannot serve this concrete value, and that part."""
        return "", self

    def observed_log_prob(self, value: PyTree) -> Scalar:
        """The log-density of the entries that are not NaN; itself NaN where that is unknown."""
        complete = all_of(map(is_observed, jax.tree.leaves(value)))
        return lax.cond(
            complete,
            lambda: self.log_prob(value).astype(float),
            lambda: jnp.where(any_observed(value), jnp.nan, 0.0).astype(float),
        )


class Entrywise(Distribution):
    """Independent entries, whose parameters broadcast against each other."""

    stand_in: ClassVar[float] = 0.5
    """A harmless value to compute with in place of one that is missing or off the support."""

    def __check_init__(self) -> None:
        shapes = [leaf.shape for leaf in jax.tree.leaves(self)]
        try:
            jnp.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"The parameters of {type(self).__name__} have shapes {shapes}. "
                "Give them the same shape, or scalars."
            ) from None

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.result_type(*jax.tree.leaves(self))

    @abc.abstractmethod
    def _in_range(self) -> Bool[Array, "..."]:
        """Which entries have valid parameters."""

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray) -> Array:
        """A draw, of any value where the parameters are invalid."""

    @abc.abstractmethod
    def _log_density(self, value: Array) -> Array:
        """The log-density of each entry, of any value where the parameters are invalid."""

    def _drawable(self) -> Bool[Array, "..."]:
        return self._in_range()

    def is_whole(self) -> bool:
        """Whether its values are whole numbers."""
        return False

    def value_range(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest value of each entry."""
        return -math.inf, math.inf

    def _log_tails(self, value: Array) -> Tails:
        """Both tails within `value_range`, at a whole number if the law's values are whole."""
        raise TypeError(
            f"A {type(self).__name__} has no distribution function. Use a law on the line, such as "
            "Normal."
        )

    @seamless
    def tails(self, value: Array) -> Tails:
        """Both tails of each entry, at any value."""
        lowest, highest = self.value_range()
        value = jnp.floor(value) if self.is_whole() else value
        has_atoms = self.is_whole() or self.is_singular()
        is_below = (value < lowest if has_atoms else value <= lowest) | (value == -jnp.inf)
        is_inside = ~is_below & (value < highest)
        law, within = masked_stop_gradient((self, value), is_inside)
        outside = (jnp.where(is_below, -jnp.inf, 0), jnp.where(is_below, 0, -jnp.inf))
        valid = self._in_range() & is_observed(value)
        pairs = zip(law._log_tails(within), outside, strict=True)
        return Tails(*(jnp.where(valid, jnp.where(is_inside, *pair), jnp.nan) for pair in pairs))

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(X <= value), for each entry."""
        return self.tails(as_float(value)).lower

    def log_survival(self, value: ArrayLike) -> Array:
        """log P(X > value), for each entry."""
        return self.tails(as_float(value)).upper

    def sample(self, key: PRNGKeyArray) -> Array:
        valid = seamless(self._drawable)()
        value = mark_invalid(self._sample(key), valid)
        if eqx.is_inexact_array(value):
            return value
        return flagged(unscored(value, jax.tree.leaves(self)), valid)

    def _entries(self, value: Array) -> Array:
        valid = seamless(self._in_range)() & is_observed(value)
        return jnp.where(valid, self._log_density(value), jnp.nan)

    def _checked(self, value: ArrayLike) -> Array:
        value = as_float(value)
        require_shape(self, self.value_shape, value)
        return value

    def log_prob(self, value: ArrayLike) -> Scalar:
        return jnp.sum(self._entries(self._checked(value)))

    def can_marginalize(self, value: PyTree) -> bool:
        return True

    def observed_log_prob(self, value: ArrayLike) -> Scalar:
        return jnp.sum(self.observed_entries(value))

    def observed_entries(self, value: ArrayLike) -> Array:
        """The log-density of each entry, which is 0 where that is missing."""
        value = self._checked(value)
        observed = is_observed(value)
        entries = masked_stop_gradient(self, observed)._entries(
            jnp.where(observed, value, self.stand_in)
        )
        return jnp.where(observed, entries, 0)


class FromNormals(Entrywise):
    """Independent entries, each made from one standard normal."""

    @abc.abstractmethod
    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        """The value, which may also draw on keys derived from `key`."""

    def _sample(self, key: PRNGKeyArray) -> Array:
        return self._from_normals(key, draws.normal(key, self.value_shape, self.dtype))

    def noise_size(self) -> int:
        return math.prod(self.value_shape)

    def draw_with(self, key: PRNGKeyArray, noise: Array) -> Draw:
        value = self._from_normals(key, noise.reshape(self.value_shape))
        value = mark_invalid(value, seamless(self._drawable)())
        return Draw(value, jnp.array(True), jnp.zeros(()))
